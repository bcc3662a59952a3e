"""The primitive, and the conditions of Goodfellow's paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from tests import reference
from tests.reference import assert_close, check, normal, weight

X, Y = normal(0, 5, 6), normal(1, 5, 3)
PARAMS = {"w1": weight(2, 6, 7), "b1": normal(3, 7), "w2": weight(4, 7, 3)}


def network(p, x, y, probes=(None, None)):
    hidden = pergrad.dense(x, p["w1"], p["b1"], probe=probes[0])
    # Softmax is not element-wise, and the loss reads the hidden layer too.
    out = pergrad.dense(jax.nn.softmax(hidden), p["w2"], probe=probes[1])
    return ((out - y) ** 2).sum() + jnp.sin(hidden).sum()


def plain_network(p, x, y):
    hidden = x @ p["w1"] + p["b1"]
    return ((jax.nn.softmax(hidden) @ p["w2"] - y) ** 2).sum() + jnp.sin(hidden).sum()


def test_value_and_gradients_are_the_ordinary_ones():
    probes = (pergrad.probe(5), pergrad.probe(5))
    ours = jax.value_and_grad(network, (0, 1))(PARAMS, X, Y, probes)
    assert_close(ours, jax.value_and_grad(plain_network, (0, 1))(PARAMS, X, Y), 1e-6)
    assert "custom_vjp" in str(jax.make_jaxpr(pergrad.dense)(X, PARAMS["w1"]))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_probes_give_s_for_each_layer(wrap):
    first, second = wrap(jax.grad(network, 3))(PARAMS, X, Y, (pergrad.probe(5), pergrad.probe(5)))
    s = {
        "w1": first.activation * first.cotangent,
        "b1": first.cotangent,
        "w2": second.activation * second.cotangent,
    }
    assert_close(s, reference.squared(reference.example_grads(plain_network, PARAMS, X, Y)))
    assert_close(first.activation, (X**2).sum(1))


@pytest.mark.parametrize("loss", [network, plain_network])
def test_transforms_take_the_papers_formula(loss):
    check(loss, PARAMS, X, Y, expect={"w1": "outer", "w2": "outer", "b1": "direct"})
    stats = pergrad.grad_norms(loss)(PARAMS, X, Y)
    probes = jax.grad(network, 3)(PARAMS, X, Y, (pergrad.probe(5), pergrad.probe(5)))
    assert list(stats.dense) == ["['w1']", "['w2']"]
    assert_close(list(stats.dense.values()), probes)


def test_bias_is_an_extra_column():
    def loss(p, x, y):
        ones = jnp.concatenate([x, jnp.ones((len(x), 1))], 1)
        return plain_network({"w1": p["w"], "b1": 0, "w2": PARAMS["w2"]}, ones, y)

    joined = {"w": jnp.concatenate([PARAMS["w1"], PARAMS["b1"][None]])}
    apart = pergrad.grad_norms(plain_network)(PARAMS, X, Y).squared
    assert_close(pergrad.grad_norms(loss)(joined, X, Y).squared["w"], apart["w1"] + apart["b1"])


def test_rescaled_sum_redoes_only_the_last_product():
    w, c = PARAMS["w1"], normal(5, 5)
    cotangent = jax.grad(lambda z: jnp.sin(z).sum())(X @ w)
    grads, _ = pergrad.per_example_grads(lambda w, x: jnp.sin(x @ w).sum())(w, X)
    assert_close(pergrad.weighted_sum(grads, c), X.T @ (c[:, None] * cotangent))


def test_norms_take_one_backward_pass_and_no_weight_gradient():
    def products(function):
        return jax.jit(function).lower(PARAMS, X, Y).as_text().count("dot_general")

    assert products(lambda *a: pergrad.grad_norms(network)(*a).norm) == 3
    assert products(pergrad.grad(network, pergrad.clip(1.0))) == products(jax.grad(network)) == 5


def test_half_precision_probe_accumulates_in_float32():
    h, w = jnp.full((2, 64), 100, jnp.float16), jnp.zeros((64, 3), jnp.float16)
    norms = jax.grad(lambda p: pergrad.dense(h, w, probe=p).sum())(pergrad.probe(2))
    np.testing.assert_array_equal(norms.activation, [640_000, 640_000])


@pytest.mark.parametrize(
    ("h", "probe", "message"),
    [
        (X, pergrad.probe(4), r"probe\(5\)"),
        (X[None], pergrad.probe(1), "grad_norms"),
        (X, jnp.zeros(5), "probe"),
    ],
)
def test_a_probe_that_cannot_be_right_is_refused(h, probe, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pergrad.dense(h, PARAMS["w1"], probe=probe)


def test_forward_mode_without_a_probe():
    assert_close(
        jax.jvp(lambda w: pergrad.dense(X, w), (PARAMS["w1"],), (PARAMS["w1"],))[1], X @ PARAMS["w1"]
    )
