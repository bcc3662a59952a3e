"""The direct method: hold each example's gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from pergrad._core import compat
from pergrad._core.numerics import all_zero, widen
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formed:
    """`values` is `[m, *box.shape]`."""

    values: jax.Array
    box: Box = field(metadata={"static": True})

    def total(self, weights: Weights) -> jax.Array:
        if self.values.ndim <= 2 or compat.SUMS_ROWS_FAST or not weights.arithmetic.on_cpu:
            return weights.scale(self.values).sum(0)
        values = widen(weights.mask(self.values))
        return jnp.tensordot(weights.coefficient.astype(values.dtype), values, 1, precision="highest")

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return self.values

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Formed":
        return Formed(function(self.values), self.box)

    def is_zero(self) -> jax.Array:
        return all_zero(self.values)
