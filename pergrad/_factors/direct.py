"""The direct method: hold each example's gradient."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from pergrad._core import compat
from pergrad._core.numerics import EXACT
from pergrad._factors.boxes import Box
from pergrad._factors.weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formed:
    """`values` is `[m, *box.shape]`."""

    values: jax.Array
    box: Box = field(metadata={"static": True})

    def total(self, weights: Weights) -> jax.Array:
        if self.values.ndim <= 2 or compat.SUMS_ROWS_FAST:
            return weights.scale(self.values).sum(0)
        values = weights.mask(self.values)
        return jnp.tensordot(weights.coefficient.astype(values.dtype), values, 1, precision=EXACT)

    def gradients(self) -> jax.Array:
        return self.values
