"""A small model with a blank and a large example."""

import jax.numpy as jnp

from tests.reference import normal, weight

PARAMS = {"w": weight(0, 6, 8), "v": weight(1, 8, 3), "b": jnp.zeros(3)}

X = normal(2, 4, 6).at[1].set(0).at[2].multiply(1e3)


def loss_fn(p, x):
    return jnp.sin(jnp.tanh(x @ p["w"]) @ p["v"] + p["b"] * x.mean()).mean()
