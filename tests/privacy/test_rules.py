import collections

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import pergrad
from tests import reference
from tests.reference import assert_close, normal, total_norm, weight

PARAMS = {"first": {"w": weight(0, 16, 16), "b": normal(1, 16)}, "second": weight(2, 16, 3)}
X = normal(3, 6, 2, 16)


def loss(p, x):
    return jnp.sin(jnp.tanh(x @ p["first"]["w"] + p["first"]["b"]).mean(1) @ p["second"]).sum()


TRUTH = reference.example_grads(loss, PARAMS, X)


class Smooth:
    """A user's own rule, with a sensitivity."""

    def __call__(self, squared):
        return 1 / jnp.sqrt(1 + sum(jax.tree.leaves(squared)))

    def sensitivity(self, params):
        return 1.0


RULES = {
    "clip": (pergrad.clip(2.0), reference.clipped(TRUTH, 2.0)),
    "no bound": (pergrad.clip(np.inf), reference.weighted(TRUTH, np.ones(6))),
    "normalize": (pergrad.normalize(0.1), reference.weighted(TRUTH, 1 / (reference.norms(TRUTH) + 0.1))),
    "per subtree": (
        pergrad.clip_per_layer({"first": 0.3, "second": 0.4}),
        {"first": reference.clipped(TRUTH["first"], 0.3), "second": reference.clipped(TRUTH["second"], 0.4)},
    ),
    "per leaf": (
        pergrad.clip_per_layer(jax.tree.map(lambda _: 0.5, PARAMS)),
        jax.tree.map(lambda g: reference.clipped(g, 0.5), TRUTH),
    ),
    "own": (Smooth(), reference.weighted(TRUTH, 1 / np.sqrt(1 + reference.norms(TRUTH) ** 2))),
    "own per leaf": (
        lambda s: jax.tree.map(jax.lax.rsqrt, s),
        jax.tree.map(lambda g: reference.weighted(g, 1 / reference.norms(g)), TRUTH),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_through_grad_and_optax(name):
    rule, expected = RULES[name]
    tx = optax.chain(pergrad.scale_by_example_norm(rule), optax.scale(7))
    x = jnp.concatenate([X, jnp.full((1, 2, 16), np.nan)])
    plain = jax.vmap(jax.grad(loss), (None, 0))(PARAMS, x[:, None])
    for grads in (pergrad.per_example_grads(loss)(PARAMS, x)[0], plain):
        assert_close(tx.update(grads, tx.init(PARAMS))[0], expected)
    for recompute in (False, True):
        assert_close(pergrad.grad(loss, rule, recompute=recompute)(PARAMS, x)[0], expected)


@pytest.mark.parametrize("name", ["clip", "normalize", "per subtree", "per leaf", "own"])
def test_sensitivity_is_the_largest_contribution(name):
    rule, _ = RULES[name]
    summed, _ = pergrad.grad(loss, rule)(PARAMS, X[:1], example_weights=np.array([-1e10]))
    assert total_norm(summed) == pytest.approx(float(rule.sensitivity(PARAMS)), rel=1e-5)


def test_bounds_may_be_traced():
    clipped = jax.jit(lambda bound: pergrad.grad(loss, pergrad.clip(bound))(PARAMS, X)[0])
    assert_close(clipped(0.7), reference.clipped(TRUTH, 0.7))
    assert np.isnan(total_norm(clipped(-0.7)))


def test_a_dict_of_bounds_describes_an_nnx_module():
    model = nnx.Linear(16, 3, rngs=nnx.Rngs(0))
    rule = pergrad.clip_per_layer({"kernel": 0.3, "bias": 0.4})
    summed, _ = pergrad.grad(lambda m, x: m(x).sum(), rule)(model, X[:1])
    np.testing.assert_allclose(
        [total_norm(summed["kernel"]), total_norm(summed["bias"])], [0.3, 0.4], rtol=1e-5
    )
    assert rule.sensitivity(model) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pergrad.clip(-2.5), "max_norm is -2.5"),
        (lambda: pergrad.clip(jnp.nan), "max_norm is nan"),
        (lambda: pergrad.clip(np.ones(2)), r"shape \(2,\)"),
        (lambda: pergrad.clip("1"), "real number"),
        (lambda: pergrad.normalize(-1), "eps is -1"),
        (lambda: pergrad.clip_per_layer({"first": -1.0}), r"bounds\['first'\] is -1.0"),
        (lambda: pergrad.clip_per_layer({"first": 1.0}), r"no entry for params\['second'\]"),
        (lambda: pergrad.clip_per_layer({"first": 1, "second": 1, "third": 1}), "third.*matches no"),
        (lambda: lambda squared: jnp.ones(()), r"shape \(\) for 6 examples"),
    ],
)
def test_bad_rules(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(pergrad.grad(loss, make()), PARAMS, X)


def test_bounds_for_a_field_named_value():
    attention = collections.namedtuple("Attention", ["key", "value"])
    rule = pergrad.clip_per_layer(attention(1.0, 2.0))
    np.testing.assert_allclose(rule(attention(jnp.array([16.0]), jnp.array([16.0]))), [[0.25], [0.5]])
