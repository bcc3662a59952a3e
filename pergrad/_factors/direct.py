"""The direct method: hold each example's gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import compat
from pergrad._core.numerics import all_zero, widen
from pergrad._devices import sharding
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
        slow = weights.arithmetic.on_cpu and not compat.SUMS_ROWS_FAST
        if self.values.ndim <= 2 or not (slow and sharding.one_device(self.values)):
            return weights.scale(self.values).sum(0)

        def add(done: jax.Array, example: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            values, coefficient, keep = example
            return done + weights._replace(coefficient=coefficient, keep=keep).scale(values), None

        start = widen(jnp.zeros_like(self.values[0]))
        return lax.scan(add, start, (self.values, weights.coefficient, weights.keep))[0]

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return self.values

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Formed":
        return Formed(function(self.values), self.box)

    def is_zero(self) -> jax.Array:
        return all_zero(self.values)
