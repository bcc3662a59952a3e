"""Sparse mixtures of experts."""

import jax.numpy as jnp
import pytest
from jax import lax

from tests.reference import check, ids, normal, weight


def sorted_and_ragged(w, x, choice):
    order = jnp.argsort(choice[:, 0])
    return lax.ragged_dot(x[order], w, jnp.bincount(choice[:, 0], length=len(w)))[jnp.argsort(order)]


ROUTES = {
    "ragged": (sorted_and_ragged, "gram"),
    "ragged, with rows left over": (
        lambda w, x, c: lax.ragged_dot(x, w, jnp.array([1, 0, c[0, 0] % 2, 0])),
        "gram",
    ),
    "gathered": (lambda w, x, c: jnp.einsum("tp,tpq->tq", x, w[c[:, 0]]), "gram"),
    "gathered on the left": (lambda w, x, c: jnp.einsum("tqp,tp->tq", w.mT[c[:, 0] - 2], x), "gram"),
    "two for each token": (lambda w, x, c: jnp.einsum("tp,tkpq->tkq", x, w[c]), "gram"),
    "two, summed": (lambda w, x, c: jnp.einsum("tkp,tkpq->tq", jnp.stack([x, x**2], 1), w[c]), "gram"),
    "one for the example": (lambda w, x, c: x @ jnp.take(w, c[0, 0], axis=0), "gram"),
    "indexed for the example": (lambda w, x, c: x @ w[c[0, 0]], "embedding"),
    "read twice": (
        lambda w, x, c: jnp.einsum("tp,tpq->tq", x, picked := w[c[:, 0]]) + picked[:, 0],
        "embedding",
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_routing(name):
    def loss(p, x, choice):
        return jnp.sin(ROUTES[name][0](p["experts"], x @ p["first"], choice)).sum()

    params = {"first": weight(0, 32, 32), "experts": weight(1, 4, 32, 48)}
    expect = {"first": "gram", "experts": ROUTES[name][1]}
    check(loss, params, normal(2, 4, 3, 32), ids(3, 4, 4, 3, 2), expect=expect, keep_batch_dim=False)
