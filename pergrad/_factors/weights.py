"""Multiplying each example's factors by its coefficient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._numerics import leading, widen


class Weights(NamedTuple):
    """A coefficient `[m]` for each example, and a mask `[m]` of those whose factors may be read."""

    coefficient: jax.Array
    keep: jax.Array

    def scale(self, x: jax.Array) -> jax.Array:
        return _scale(x, self.coefficient, self.keep)

    def scale_pair(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Scale a product of two factors.

        Each takes about the root of the coefficient, so that neither leaves the floating-point range.
        """
        _, exponent = jnp.frexp(lax.stop_gradient(self.coefficient))
        root = jnp.ldexp(jnp.ones_like(self.coefficient), exponent // 2)
        return _scale(x, root, self.keep), _scale(y, self.coefficient / root, self.keep)


def _scale(x: jax.Array, by: jax.Array, keep: jax.Array) -> jax.Array:
    # 0 · NaN is NaN, so dropping an example takes a `where`.
    x = jnp.where(leading(keep, x.ndim), widen(x), 0)
    return x * leading(by, x.ndim).astype(x.dtype)
