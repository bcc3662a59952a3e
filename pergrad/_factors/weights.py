"""Multiplying each example's factors by its coefficient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pergrad._numerics import leading, widen


class Weights(NamedTuple):
    """A coefficient `[m]` for each example, and a mask `[m]` of those whose factors may be read."""

    coefficient: jax.Array
    keep: jax.Array

    def mask(self, x: jax.Array) -> jax.Array:
        # 0 · NaN is NaN, so dropping an example takes a `where` on every factor.
        return jnp.where(leading(self.keep, x.ndim), widen(x), 0)

    def scale(self, x: jax.Array) -> jax.Array:
        x = self.mask(x)
        return x * leading(self.coefficient, x.ndim).astype(x.dtype)

    def repeat(self, count: int) -> "Weights":
        """For factors whose example axis is merged with `count` positions."""
        return Weights(*(jnp.broadcast_to(x[:, None], (len(x), count)).ravel() for x in self))
