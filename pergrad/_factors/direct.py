"""The direct method: hold each example's gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax

from pergrad._core import compat
from pergrad._core.numerics import all_zero
from pergrad._devices import sharding
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.chunked import add_up, chunk
from pergrad._factors.weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formed:
    """`values` is `[m, *box.shape]`."""

    values: jax.Array
    box: Box = field(metadata={"static": True})

    def total(self, weights: Weights) -> jax.Array:
        slow = weights.arithmetic.on_cpu and not compat.SUMS_ROWS_FAST
        if self.values.ndim <= 2 or not (slow and sharding.one_device(self.values)):
            return weights.scale(self.values).sum(0)

        def part(k: jax.Array) -> jax.Array:
            values, c, keep = chunk((self.values, weights.coefficient, weights.keep), k, len(self.values))
            return weights._replace(coefficient=c, keep=keep).scale(values)[0]

        return add_up(part, len(self.values))

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return self.values

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Formed":
        return Formed(function(self.values), self.box)

    def is_zero(self) -> jax.Array:
        return all_zero(self.values)
