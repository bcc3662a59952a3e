"""The direct method: hold each example's gradient."""

from dataclasses import dataclass, field

import jax

from pergrad._factors.frame import Box
from pergrad._factors.weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formed:
    """`values` is `[m, *box.shape]`."""

    values: jax.Array
    box: Box = field(metadata={"static": True})

    def total(self, weights: Weights) -> jax.Array:
        return weights.scale(self.values).sum(0)

    def gradients(self) -> jax.Array:
        return self.values
