"""The `c ⊙ Z̄` of a weighted sum `Hᵀ(c ⊙ Z̄)`: scaling each example's factors, and dropping examples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import leading, times_rows, widen
from pergrad._devices.arithmetic import Arithmetic


class Coefficients(NamedTuple):
    """What a weighted sum does to each example.

    Attributes:
      arithmetic: how it multiplies.
      values: `[m]`, the coefficients c.
      keep: `[m]`, the examples to read.
      finite: no factor holds a NaN, so nothing has to be masked.
      factor_norms: None, or for an outer product the norms of its factors, to balance them by.
      only_error: a scaled factor is replaced by the error of rounding it.
    """

    arithmetic: Arithmetic
    values: jax.Array
    keep: jax.Array
    finite: bool = False
    factor_norms: tuple[jax.Array, jax.Array] | None = None
    only_error: bool = False

    @staticmethod
    def of(arithmetic: Arithmetic, values: jax.Array, norm: jax.Array) -> "Coefficients":
        """Drop the examples of norm 0 too. A factor of theirs can be so large that scaling overflows it."""
        values = jnp.where((norm == 0) & jnp.isfinite(values), 0, values)
        return Coefficients(arithmetic, values, values != 0)

    def mask(self, x: jax.Array) -> jax.Array:
        """Zero the dropped examples. 0 · NaN is NaN, so every factor of a product needs this."""
        if self.finite:
            return x
        return jnp.where(leading(self.keep, x.ndim), x, 0)

    def scale(self, x: jax.Array) -> jax.Array:
        """`c ⊙ x` in float32 or wider, for a term that rounds nothing afterwards."""
        scaled = self._times(x, self.values)
        return jnp.zeros_like(scaled) if self.only_error else scaled

    def scale_product(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Operands for the hardware whose product is `c · x · y`. The smaller takes the coefficient."""
        if x.size < y.size:
            swapped = self._replace(factor_norms=self.factor_norms and self.factor_norms[::-1])
            return swapped.scale_product(y, x)[::-1]
        rounded = self.arithmetic.round_scaled
        if self.factor_norms is None:
            x, y = self.mask(x), self._times(y, self.values)
        else:
            power_of_two = self._balance(*self.factor_norms)
            x, y = rounded(self._times(x, power_of_two)), self._times(y, self.values / power_of_two)
        if self.only_error:
            y = widen(rounded(y)) - y
        return x, rounded(y)

    def for_each_position(self, positions: int) -> "Coefficients":
        """For factors whose example axis is merged with their positions."""

        def repeat(x: jax.Array) -> jax.Array:
            return jnp.broadcast_to(x[:, None], (len(x), positions)).ravel()

        values, keep, norms = jax.tree.map(repeat, (self.values, self.keep, self.factor_norms))
        return self._replace(values=values, keep=keep, factor_norms=norms)

    def _times(self, x: jax.Array, values: jax.Array) -> jax.Array:
        return times_rows(widen(self.mask(x)), values)

    def _balance(self, x_norm: jax.Array, y_norm: jax.Array) -> jax.Array:
        """A power of two p for which `p·x` and `(c / p)·y` are about as large, so that both stay in range."""
        info = jnp.finfo(self.values.dtype)

        def root(size: jax.Array) -> jax.Array:
            usable = self.keep & (size != 0)
            return jnp.sqrt(jnp.where(usable, abs(lax.stop_gradient(size)), 1).astype(info.dtype))

        share = root(self.values) * root(y_norm) / root(x_norm)
        return lax.reduce_precision(jnp.clip(share, 2 * info.tiny, 0.25 / info.tiny), info.nexp, 0)
