"""The term of the direct method: each example's gradient, formed. It is the shortest kind to learn from."""

from collections.abc import Callable
from dataclasses import dataclass

import jax

from pergrad._core import compat
from pergrad._core.numerics import all_zero, widen
from pergrad._devices import sharding
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.chunks import add_up, chunk
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.term import Norm, Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formed(Term):
    """`values` is `[m, *box.shape]`, and fills its whole block."""

    values: jax.Array

    @property
    def box(self) -> Box:
        return Box.whole(self.values.shape[1:])

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return widen(self.values)

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        slow_on_this_cpu = coefficients.arithmetic.platform == "cpu" and not compat.SUMS_ROWS_FAST
        if self.values.ndim > 2 and slow_on_this_cpu and sharding.one_device(self.values):
            return self._sum_in_a_loop(coefficients)
        return coefficients.scale(self.values).sum(0)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Formed":
        return Formed(function(self.values))

    def is_zero(self) -> jax.Array:
        return all_zero(self.values)

    def norm(self, arithmetic: Arithmetic) -> Norm:
        return Norm(arithmetic.norm(self.values))

    @property
    def method(self) -> str:
        return "direct"

    def _sum_in_a_loop(self, coefficients: Coefficients) -> jax.Array:
        m = len(self.values)

        def one_example(j: jax.Array) -> jax.Array:
            gradient, value, keep = chunk((self.values, coefficients.values, coefficients.keep), j, m)
            return coefficients._replace(values=value, keep=keep).scale(gradient)[0]

        return add_up(one_example, m)
