"""Gram sums that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pergrad
from tests import reference
from tests.factors.cancelling import SCORES, WIDTH, V, W, pairs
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
    assert grads.grads.blocks[0].repaired.tolist() == [False, True, False]


def test_repair_needs_memory_for_one_example():
    x, _ = pairs([1e-4] * 64)
    assert memory(pergrad.grad(SCORES["one site"], pergrad.clip(1.0)), W, x) < 8 * W.nbytes


def test_a_repaired_norm_has_a_derivative():
    x, _ = pairs([1e-2, 1.0])
    derivative = jax.grad(lambda x: pergrad.grad_norms(SCORES["one site"])(W, x).norm.sum())(x)
    gap = wide(x[:, 1]) - wide(x[:, 0])
    expected = total_norm(V) * gap / np.linalg.norm(gap, axis=1, keepdims=True)
    reference.assert_close(derivative, np.stack([-expected, expected], 1), 1e-4)


def test_a_long_gram_is_summed_in_bands(monkeypatch):
    def loss(table, tokens):
        return jnp.sin(table[tokens] @ table.T).sum()

    monkeypatch.setattr("pergrad._factors.gram.MOST_ELEMENTS", 14)
    reference.check(loss, weight(0, 61, 59), reference.ids(1, 9, 3, 7), expect="gram")
