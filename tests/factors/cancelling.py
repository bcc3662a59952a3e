"""Losses and examples whose Gram sums cancel."""

import jax.numpy as jnp
from jax import lax

from tests.reference import normal, weight, wide

WIDTH = 256

W, V = weight(0, WIDTH, WIDTH), normal(1, WIDTH)

SCORES = {
    "one site": lambda w, x: jnp.diff(x @ w @ V).sum(),
    "tied sites": lambda w, x: (x[:, 1] @ w @ V - V @ (w.T @ x[:, 0].T)).sum(),
    "convolution": lambda w, x: jnp.diff(V @ lax.conv(x.mT, w.T[..., None], (1,), "VALID")).sum(),
    "shared in a scan": lambda w, x: jnp.diff(lax.map(lambda row: row @ w @ V, x[0])).sum(),
    "stack": lambda w, x: (
        jnp.diff(lax.map(lambda w: x @ w, w.reshape(WIDTH, 2, -1).swapaxes(0, 1)), axis=2)[:, 0, 0].ravel()
        @ V
    ),
}


def pairs(gaps):
    """Example j's gradient is `(x[j, 1] - x[j, 0]) ⊗ V`."""
    first = 100 * normal(2, len(gaps), WIDTH)
    second = first + 100 * jnp.array(gaps)[:, None] * normal(3, len(gaps), WIDTH)
    return jnp.stack([first, second], 1), (wide(second) - wide(first))[:, :, None] * wide(V)
