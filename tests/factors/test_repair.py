"""Gram sums that cancel."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.interpreters import partial_eval

import pergrad
from tests import hardware, reference
from tests.factors.cancelling import SCORES, WIDTH, V, W, pairs
from tests.models import in_type
from tests.reference import memory, methods, normal, total_norm, weight, wide


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("name", SCORES)
def test_the_norm_is_right_and_the_bound_holds(name, recompute):
    x, truth = pairs([1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1.0, 1e-7, 0.0])
    assert methods(SCORES[name], W, x) == {"": "gram"}
    step = jax.jit(pergrad.grad(SCORES[name], pergrad.clip(1e-3), recompute=recompute))
    summed, stats = step(W, x, example_weights=np.arange(8) < 6)
    np.testing.assert_allclose(stats.norm[:6], reference.norms(truth)[:6], rtol=1e-3)
    reference.assert_close(summed, reference.clipped(truth[:6], 1e-3), 2e-3)
    for j in range(8):
        assert total_norm(step(W, x, example_weights=np.arange(8) == j)[0]) <= 1.0001e-3


def test_the_bound_holds_through_optax_and_per_layer():
    x, _ = pairs([1e-4, 1e-6])

    def loss(p, x):
        return SCORES["one site"](p["w"], x) + 1e9 * p["large"]

    params = {"w": W, "large": jnp.asarray(0.0)}
    tx = pergrad.scale_by_example_norm(pergrad.clip_per_layer({"w": 1e-3, "large": 1.0}))
    for j in range(2):
        grads, _ = pergrad.per_example_grads(loss)(params, x[j : j + 1])
        assert total_norm(tx.update(grads, optax.EmptyState())[0]["w"]) == pytest.approx(1e-3, rel=1e-4)


def test_an_embedding_that_cancels_against_its_head():
    def loss(table, tokens, x):
        return (table[tokens] * x).sum() - ((x[:, 0] * (1 + 1e-4)) @ table.T)[:, 3].sum()

    x = 100 * normal(0, 2, 1, WIDTH)
    truth = reference.norms(wide(x[:, 0] * (1 + 1e-4)) - wide(x[:, 0]))
    assert methods(loss, W, jnp.full((2, 1), 3), x) == {"": "gram"}
    np.testing.assert_allclose(pergrad.grad_norms(loss)(W, jnp.full((2, 1), 3), x).norm, truth, rtol=1e-3)


def test_ordinary_and_zero_gradients_are_not_repaired():
    x, _ = pairs([1.0, 1e-3, 1.0])
    grads, _ = pergrad.per_example_grads(lambda w, x, on: SCORES["one site"](w, x * on[:, None, None]))(
        W, x, jnp.array([1, 1, 0])
    )
    assert grads.grads.blocks[0].doubted.tolist() == [False, True, False]


def test_repair_needs_memory_for_one_example():
    x, _ = pairs([1e-4] * 64)
    assert memory(pergrad.grad(SCORES["one site"], pergrad.clip(1.0)), W, x) < 8 * W.nbytes


def test_a_repaired_norm_has_a_derivative():
    x, _ = pairs([1e-2, 1.0])
    derivative = jax.grad(lambda x: pergrad.grad_norms(SCORES["one site"])(W, x).norm.sum())(x)
    gap = wide(x[:, 1]) - wide(x[:, 0])
    expected = total_norm(V) * gap / np.linalg.norm(gap, axis=1, keepdims=True)
    reference.assert_close(derivative, np.stack([-expected, expected], 1), 1e-4)


@pytest.mark.parametrize("gap", [0.1, 0.01])
def test_a_repaired_norm_has_a_second_derivative(gap):
    x, _ = pairs([1.0])

    def squared(t):
        """It is `t²` times the value at 1."""
        moved = x.at[:, 1].set(x[:, 0] + t * (x[:, 1] - x[:, 0]))
        return pergrad.grad_norms(SCORES["one site"])(W, moved).norm[0] ** 2

    np.testing.assert_allclose(jax.grad(jax.grad(squared))(gap), 2 * squared(1.0), 1e-3)


def test_a_long_gram_is_summed_in_bands(monkeypatch):
    def loss(table, tokens):
        return jnp.sin(table[tokens] @ table.T).sum()

    monkeypatch.setattr("pergrad._factors.gram.MOST_ELEMENTS", 14)
    reference.check(loss, weight(0, 61, 59), reference.ids(1, 9, 3, 7), expect="gram")


def branches(function, *args):
    """The branches and open-ended loops in the program that is lowered."""

    def count(jaxpr):
        inner = [body for eqn in jaxpr.eqns for body in jax.extend.core.jaxprs_in_params(eqn.params)]
        return sum(eqn.primitive.name in ("cond", "while") for eqn in jaxpr.eqns) + sum(map(count, inner))

    jaxpr = jax.make_jaxpr(function)(*args)
    return count(partial_eval.dce_jaxpr(jaxpr.jaxpr, [True] * len(jaxpr.out_avals))[0])


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("bounds", ["one", "each leaf", "each layer"])
def test_a_program_has_at_most_four_branches_and_loops(bounds, platform):
    def loss(p, x):
        h = lax.scan(lambda h, w: (jnp.tanh(h @ w), None), x, p["stack"])[0]
        for w in p["layers"]:
            h = jnp.tanh(h @ w)
        return jnp.sin(h.mean(1) @ p["head"]).sum()

    params = {"stack": weight(0, 3, 32, 32), "layers": list(weight(1, 8, 32, 32)), "head": weight(2, 32, 32)}
    each, stacks = jax.tree.map(lambda _: 1.0, params), {"stack": 0, "layers": None, "head": None}
    step = {
        "one": pergrad.grad(in_type(loss, "bfloat16"), pergrad.clip(1.0)),
        "each leaf": pergrad.grad(in_type(loss, "bfloat16"), pergrad.clip_per_layer(each)),
        "each layer": pergrad.grad(loss, pergrad.clip_per_layer(each | {"stack": np.ones(3)}), stacks=stacks),
    }[bounds]
    with hardware.tracing_for(platform):
        assert methods(loss, params, normal(3, 4, 2, 32))["stack"] == "gram"
        assert 1 <= branches(step, params, normal(3, 4, 2, 32)) <= 4


def two_layers(p, x):
    """The second weight is a stack, which is clipped after the backward pass."""
    stacked = lax.map(lambda w: SCORES["one site"](w, x["late"]), p["late"])
    return (
        SCORES["one site"](p["early"], x["early"])
        + SCORES["one site"](p["other"], x["other"])
        + stacked.sum()
    )


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_each_layer_takes_the_exit_for_its_own_examples(platform):
    gaps = {"early": [1, 1e-4, 1, 1e-4, 1e-3], "other": [1, 1, 1, 1e-3, 1], "late": [1, 1, 1e-4, 1e-3, 1]}
    (x, truth), params = (
        zip(*map(pairs, gaps.values()), strict=True),
        {"early": W, "other": W, "late": W[None]},
    )
    x = dict(zip(gaps, x, strict=True))
    x["other"] = x["other"].at[4, 0, 0].set(np.nan)
    with hardware.tracing_for(platform), jax.default_matmul_precision("highest"):
        step = jax.jit(pergrad.grad(two_layers, pergrad.clip_per_layer(dict.fromkeys(gaps, 1e-3))))
        summed, stats = step(params, x)
    assert np.isnan(stats.norm[4])
    for name, own in zip(gaps, truth, strict=True):
        np.testing.assert_allclose(stats.squared[name][:4], reference.norms(own[:4]) ** 2, rtol=2e-3)
        reference.assert_close(summed[name].reshape(W.shape), reference.clipped(own[:4], 1e-3), 2e-3)


@pytest.mark.slow
def test_the_exit_of_a_bound_for_each_layer_has_a_derivative():
    x, _ = pairs([1e-2, 1.0])

    def result(rule, x):
        summed, stats = pergrad.grad(lambda p, x: SCORES["one site"](p[0], x) + p[1], rule)(
            [W, 0.0 * V[0]], x
        )
        return (summed[0] * W).sum() + stats.norm.sum()

    by_layer = jax.grad(partial(result, pergrad.clip_per_layer([1e-3, 1.0])))(x)
    at_the_end = jax.grad(partial(result, lambda squared: [1e-3 / jnp.sqrt(squared[0]), squared[1]]))(x)
    reference.assert_close(by_layer, at_the_end, 1e-3)
