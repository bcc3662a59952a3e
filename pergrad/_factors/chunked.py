"""Gradients with no closed form, which are formed a few examples at a time and never kept."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import shrink, widen
from pergrad._core.shared import map_rows
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.weights import Weights

_ELEMENTS = 2**18
"""The most that a chunk of more than one example forms."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunked:
    """`form(data)` is `[m, *box.shape]`, by way of arrays of up to `width` elements for each example.

    `form` need not be linear, so the sum forms the gradients again. `norm` is None until it is measured.
    """

    data: Any
    norm: jax.Array | None
    form: Callable[[Any], jax.Array] = field(metadata={"static": True})
    box: Box = field(metadata={"static": True})
    width: int = field(metadata={"static": True})

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return widen(self.form(self.data))

    def measured(self, arithmetic: Arithmetic, m: int) -> "Chunked":
        count = self._count(m)
        norms = lax.map(
            lambda k: arithmetic.norm(_chunk(self, k, count).gradients(arithmetic)), jnp.arange(count)
        )
        return replace(self, norm=norms.T.reshape(m))

    def total(self, weights: Weights) -> jax.Array:
        count, own = self._count(len(weights.coefficient)), weights.arithmetic

        def part(k: jax.Array) -> jax.Array:
            term, c, keep = _chunk((self, weights.coefficient, weights.keep), k, count)
            formed = term.gradients(own)
            return (
                Weights(own, c * shrink(own.norm(formed), term.norm).astype(c.dtype), keep)
                .scale(formed)
                .sum(0)
            )

        part, steps = jax.jit(part), jnp.arange(count)
        return lax.scan(lambda done, k: (done + part(k), None), jnp.zeros_like(part(steps[0])), steps)[0]

    def _count(self, m: int) -> int:
        most = max(1, min(_ELEMENTS // max(self.width, prod(self.box.shape)), m // 8))
        return m // next(size for size in range(most, 0, -1) if m % size == 0)


def _chunk(tree: Any, k: jax.Array, count: int) -> Any:
    """The examples k, k + count, and so on."""
    return map_rows(
        lambda x: lax.dynamic_index_in_dim(x.reshape(len(x) // count, count, *x.shape[1:]), k, 1, False), tree
    )
