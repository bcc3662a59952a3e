"""Table look-ups: add up the cotangent rows of equal indices, then square."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.numerics import all_zero, widen
from pergrad._core.uses import Gather
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box, Dims, PlacedUse, bounding, extend, to_dims, trim
from pergrad._factors.weights import Weights

_SORT_ABOVE = 128
"""Up to this many positions, comparing every pair of indices is faster than sorting them."""


class Table(NamedTuple):
    """A box seen as a table: the dims that select a row, and the dims within one."""

    indexed: Dims
    features: Dims
    box: Box

    @property
    def height(self) -> int:
        return self.box.size(self.indexed)

    @property
    def row_shape(self) -> list[int]:
        return [self.box.shape[dim] for dim in self.features]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lookup:
    """Row `index[j, t]` of example j's gradient is `rows[j, t]`.

    An index occurs once in an example. Spare positions hold zeros and the index `table.height`.
    """

    index: jax.Array
    rows: jax.Array
    table: Table = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return self.table.box

    def total(self, weights: Weights) -> jax.Array:
        return self._scatter(self.index, weights.scale(self.rows))

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return jax.vmap(self._scatter)(self.index, widen(self.rows))

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Lookup":
        return Lookup(self.index, function(self.rows), self.table)

    def is_zero(self) -> jax.Array:
        return all_zero(self.rows)

    def _scatter(self, index: jax.Array, rows: jax.Array) -> jax.Array:
        table = self.table
        zeros = jnp.zeros_like(rows, shape=(table.height, *table.row_shape))
        dims = table.indexed + table.features
        summed = zeros.at[index].add(rows, mode="drop").reshape([table.box.shape[a] for a in dims])
        return summed.transpose(np.argsort(dims).tolist())


def _indexed_axes(placed: PlacedUse) -> list[int]:
    assert isinstance(placed.use.op, Gather)
    return list(placed.with_loops(placed.use.op.indexed))


def describe(uses: Sequence[PlacedUse]) -> tuple[Table, int]:
    """The one table that serves all the look-ups of a block, and their number of positions."""
    box = bounding([placed.box for placed in uses])
    indexed = {dim for placed in uses for dim in placed.dims(_indexed_axes(placed))}
    indexed |= {a for placed in uses for a, n in enumerate(placed.box.shape) if n == 1 < box.shape[a]}
    features = tuple(dim for dim in range(len(box.shape)) if dim not in indexed)
    table = Table(tuple(sorted(indexed)), features, box)
    positions = sum(
        placed.use.positions
        * prod(placed.use.layout.shape[: placed.use.loops])
        * placed.box.size(_spread(placed, table))
        for placed in uses
    )
    return table, positions


def _spread(placed: PlacedUse, table: Table) -> list[int]:
    """The dims that the table indexes but this use reads whole. They become more positions."""
    own = placed.dims(_indexed_axes(placed))
    return [dim for dim in table.indexed if dim not in own]


def from_factors(uses: Sequence[PlacedUse], factors: Sequence[tuple[jax.Array, jax.Array]]) -> Lookup:
    """Join the look-ups of a block, from the coordinates and the cotangent of each."""
    table, _ = describe(uses)
    indices, rows = zip(*(_rows(t, table, *f) for t, f in zip(uses, factors, strict=True)), strict=True)
    merge = jax.vmap(partial(_merge_equal, spare=table.height))
    return Lookup(*merge(jnp.concatenate(indices, 1), jnp.concatenate(rows, 1)), table)


def _rows(
    placed: PlacedUse, table: Table, coordinates: jax.Array, cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    use, m = placed.use, len(cotangent)
    assert isinstance(use.op, Gather)
    index, labels = _row_index(placed, table, coordinates), placed.with_loops(use.op.cotangent)
    steps = tuple(range(-len(labels) - use.loops, -len(labels)))
    rows = trim(widen(cotangent), labels, use)
    rows = to_dims(rows, steps + labels[use.loops :], placed)

    own = placed.dims(_indexed_axes(placed))
    dims = [dim for dim in range(len(placed.box.shape)) if dim not in own]
    rows = rows.reshape(*rows.shape[:2], *(placed.box.shape[dim] for dim in dims))
    spread = _spread(placed, table)
    rows = jnp.moveaxis(rows, [2 + dims.index(a) for a in spread], range(2, 2 + len(spread)))
    offsets = np.zeros(1, np.int32)
    for dim in spread:
        along = np.arange(placed.box.shape[dim], dtype=np.int32) + _first(placed, table, dim)
        offsets = np.add.outer(offsets, along * _stride(table, dim)).ravel()
    index = jnp.where(index[..., None] < 0, table.height, index[..., None] + offsets[None, None])
    index = index.reshape(m, -1)
    rows = rows.reshape(*index.shape, *rows.shape[2 + len(spread) :])
    return index, extend(rows, table.features, placed.box, table.box)


def _row_index(placed: PlacedUse, table: Table, coordinates: jax.Array) -> jax.Array:
    """`[m, T]`: what the use's own coordinates add to the table's index, or -1 outside its box."""
    use = placed.use
    for axis, size in enumerate(use.layout.shape[: use.loops]):
        coordinates = lax.slice_in_dim(coordinates, use.corner[axis], use.corner[axis] + size, axis=axis + 1)
    shape = coordinates.shape[: 1 + use.loops] + coordinates.shape[2 + use.loops :]
    index, inside = jnp.zeros(shape, jnp.int32), jnp.ones(shape, bool)
    for i, axis in enumerate(_indexed_axes(placed)):
        if i < use.loops:
            along = lax.broadcasted_iota(jnp.int32, shape, 1 + i)
        else:
            along = lax.index_in_dim(coordinates, i - use.loops, 1 + use.loops, False) - use.corner[axis]
            inside &= (along >= 0) & (along < use.layout.shape[axis])
        for dim, size, flipped in reversed(placed.digits[axis]):
            along, digit = lax.div(along, np.int32(size)), lax.rem(along, np.int32(size))
            if dim is not None:
                digit = size - 1 - digit if flipped else digit
                index += (digit + _first(placed, table, dim)) * _stride(table, dim)
    return jnp.where(inside, index, -1).reshape(len(index), -1)


def _first(placed: PlacedUse, table: Table, dim: int) -> int:
    return placed.box.start[dim] - table.box.start[dim]


def _stride(table: Table, dim: int) -> int:
    return table.box.size([later for later in table.indexed if later > dim])


def _merge_equal(index: jax.Array, rows: jax.Array, spare: int) -> tuple[jax.Array, jax.Array]:
    """Move each row to the first position that has its index."""
    count = len(index)
    positions = jnp.arange(count, dtype=jnp.int32)
    if count <= _SORT_ABOVE:
        first = jnp.min(jnp.where(index[:, None] == index[None], positions[None], count), 1)
    else:
        ordered, order = lax.sort_key_val(index, positions)
        starts = jnp.where(ordered != jnp.roll(ordered, 1), positions, 0)
        first = jnp.zeros_like(order).at[order].set(order[lax.cummax(starts)], unique_indices=True)
    first = jnp.where(index == spare, count, first)
    merged = jnp.zeros_like(rows).at[first].add(rows, mode="drop")
    return jnp.where(first == positions, index, spare), merged
