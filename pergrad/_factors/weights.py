"""Multiplying each example's factors by its coefficient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.numerics import leading, widen


class Weights(NamedTuple):
    """A coefficient `[m]` for each example, and a mask `[m]` of those to read; None reads all."""

    coefficient: jax.Array
    keep: jax.Array | None

    def mask(self, x: jax.Array) -> jax.Array:
        # 0 · NaN is NaN, so dropping an example takes a `where` on every factor.
        return widen(x) if self.keep is None else jnp.where(leading(self.keep, x.ndim), widen(x), 0)

    def scale(self, x: jax.Array) -> jax.Array:
        x = self.mask(x)
        return x * leading(self.coefficient, x.ndim).astype(x.dtype)

    def repeat(self, count: int) -> "Weights":
        """For factors whose example axis is merged with `count` positions."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], (len(x), count)).ravel(), self)

    def scale_smaller(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Scale the product of two factors."""
        return (self.scale(x), self.mask(y)) if x.size < y.size else (self.mask(x), self.scale(y))
