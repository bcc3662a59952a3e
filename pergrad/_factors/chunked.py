"""Gradients with no closed form, which are formed a few examples at a time and never kept."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad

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
        return replace(
            self, norm=map_chunks(lambda x: arithmetic.norm(x.gradients(arithmetic)), self, self._count(m))
        )

    def total(self, weights: Weights) -> jax.Array:
        count, own = self._count(len(weights.coefficient)), weights.arithmetic

        def part(k: jax.Array) -> jax.Array:
            term, c, keep = chunk((self, weights.coefficient, weights.keep), k, count)
            formed = term.gradients(own)
            return (
                Weights(own, c * shrink(own.norm(formed), term.norm).astype(c.dtype), keep)
                .scale(formed)
                .sum(0)
            )

        return add_up(part, count)

    def _count(self, m: int) -> int:
        return chunk_count(m, min(_ELEMENTS // max(self.width, prod(self.box.shape)), m // 8))


def chunk_count(total: int, most: int) -> int:
    """The fewest equal chunks of `total` things with up to `most` in each, or else one."""
    return total // next(size for size in range(max(min(most, total), 1), 0, -1) if total % size == 0)


def add_up(part: Callable[[jax.Array], jax.Array], count: int) -> jax.Array:
    """`Σ_k part(k)`, one at a time. Its derivative keeps no part's intermediates either."""
    part, steps = jax.checkpoint(part, prevent_cse=False), jnp.arange(count, dtype=jnp.int32)
    return lax.scan(
        lambda done, k: (done + part(k), None),
        ad.zeros_like_aval(*jax.make_jaxpr(part)(steps[0]).out_avals),
        steps,
    )[0]


def map_chunks(function: Callable[[Any], jax.Array], tree: Any, count: int) -> jax.Array:
    """`function(tree)`, where that treats each example apart, in `count` chunks."""
    if count == 1:
        return function(tree)
    rows = lax.map(lambda k: function(chunk(tree, k, count)), jnp.arange(count, dtype=jnp.int32))
    return jnp.moveaxis(rows, 0, 1).reshape(-1, *rows.shape[2:])


def chunk(tree: Any, k: jax.Array, count: int) -> Any:
    """The examples k, k + count, and so on. Each device of a sharded batch then has a share."""
    return map_rows(
        lambda x: lax.dynamic_index_in_dim(x.reshape(len(x) // count, count, *x.shape[1:]), k, 1, False), tree
    )
