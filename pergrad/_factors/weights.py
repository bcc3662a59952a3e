"""Multiplying each example's factors by its coefficient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import leading, widen
from pergrad._devices.arithmetic import Arithmetic


class Weights(NamedTuple):
    """What a sum does to each example.

    Attributes:
      arithmetic: how it multiplies.
      coefficient: `[m]`.
      keep: `[m]`, the examples to read.
      finite: no factor holds a NaN, so one that is not scaled need not be masked.
      other: `[m]` or None, a power of two for the factor that `coefficient` does not multiply.
      low: take what rounding `c ⊙ Z̄` leaves over, and not the rounded value.
    """

    arithmetic: Arithmetic
    coefficient: jax.Array
    keep: jax.Array
    finite: bool = False
    other: jax.Array | None = None
    low: bool = False

    @staticmethod
    def of(arithmetic: Arithmetic, coefficient: jax.Array, norm: jax.Array) -> "Weights":
        """Drop the examples of norm 0 too. A factor of theirs can be 0, or so large that it overflows."""
        coefficient = leading(coefficient, norm.ndim)
        coefficient = jnp.where((norm == 0) & jnp.isfinite(coefficient), 0, coefficient)
        return Weights(arithmetic, coefficient, coefficient != 0)

    def mask(self, x: jax.Array) -> jax.Array:
        # 0 · NaN is NaN, so dropping an example takes a `where` on every factor.
        return x if self.finite else jnp.where(leading(self.keep, x.ndim), x, 0)

    def scale(self, x: jax.Array) -> jax.Array:
        x = widen(self.mask(x))
        return x * leading(self.coefficient, x.ndim).astype(x.dtype)

    def operands(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Two factors whose product is scaled. The smaller takes the coefficient."""
        if x.size < y.size:
            return self.operands(y, x)[::-1]
        rounded, scaled = self.arithmetic.multiple, self.scale(y)
        y = rounded(scaled - widen(rounded(scaled))) if self.low else rounded(scaled)
        if self.other is None:
            return self.mask(x), y
        return rounded(self._replace(coefficient=self.other).scale(x)), y

    def balanced(self, scaled: jax.Array, unscaled: jax.Array) -> "Weights":
        """Share the coefficient between two factors with these norms, so that neither leaves the range."""
        c, info = self.coefficient, jnp.finfo(self.coefficient.dtype)
        size, scaled, unscaled = (
            jnp.sqrt(jnp.where(self.keep, abs(x), 1).astype(c.dtype)) for x in (c, scaled, unscaled)
        )
        share = jnp.clip(size * scaled / unscaled, 2 * info.tiny, 0.25 / info.tiny)
        other = lax.reduce_precision(lax.stop_gradient(share), info.nexp, 0)
        return self._replace(coefficient=c / other, other=other)

    def repeat(self, count: int) -> "Weights":
        """For factors whose example axis is merged with `count` positions."""
        rows = jax.tree.map(
            lambda x: jnp.broadcast_to(x[:, None], (len(x), count)).ravel(),
            {"coefficient": self.coefficient, "keep": self.keep, "other": self.other},
        )
        return self._replace(**rows)
