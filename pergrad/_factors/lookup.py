"""The term of an embedding table: the cotangent rows, with those of equal indices added up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.numerics import abs_squared, all_zero, leading, widen
from pergrad._core.uses import Gather
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import gram
from pergrad._factors.boxes import Box, Dims, PlacedUse, bounding, crop, extend, to_dims, trim
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import COLUMN, EXAMPLE, ROW, GramSum
from pergrad._factors.product import Product, SumOfProducts
from pergrad._factors.term import Norm, Term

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

    def coordinates(self, index: jax.Array) -> dict[int, jax.Array]:
        """Where a row lies in the block, along each indexed dim."""
        found = {}
        for dim in reversed(self.indexed):
            index, within = jnp.divmod(index, self.box.shape[dim])
            found[dim] = within + self.box.start[dim]
        return found


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lookup(Term):
    """Row `index[j, t]` of example j's gradient is `rows[j, t]`.

    An index occurs once in an example. Spare positions hold zeros and the index `table.height`.
    """

    index: jax.Array
    rows: jax.Array
    table: Table = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return self.table.box

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return jax.vmap(self._scatter)(self.index, widen(self.rows))

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        return self._scatter(self.index, coefficients.scale(self.rows))

    def rounded(self, coefficients: Coefficients) -> "Lookup":
        return Lookup(self.index, coefficients.scale(self.rows), self.table)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Lookup":
        return Lookup(self.index, function(self.rows), self.table)

    def is_zero(self) -> jax.Array:
        return all_zero(self.rows)

    def norm(self, arithmetic: Arithmetic) -> Norm:
        return Norm(arithmetic.norm(self.rows))

    def inner(self, other: Term, arithmetic: Arithmetic) -> GramSum | None:
        if other is self:
            squared = jnp.sum(abs_squared(self.rows), range(1, self.rows.ndim))
            return GramSum(squared, squared)
        if not isinstance(other, SumOfProducts):
            return None
        product = other.as_product()
        overlap = product.box.overlap(self.box)
        assert overlap is not None
        band = partial(_inner_with_product, self.table, product.cropped(overlap), arithmetic)
        rows = crop(self.rows, self.table.features, self.box, overlap)
        return gram.in_bands(band, (self.index, rows), product.left.shape[1])

    @property
    def method(self) -> str:
        return "embedding"

    def _scatter(self, index: jax.Array, rows: jax.Array) -> jax.Array:
        table = self.table
        if table.height == 1:  # A layer's gain. Spare rows are 0. A scatter would swallow their reduction.
            summed = rows.sum(range(index.ndim))
        else:
            summed = (
                jnp.zeros_like(rows, shape=(table.height, *table.row_shape)).at[index].add(rows, mode="drop")
            )
        dims = table.indexed + table.features
        return summed.reshape([table.box.shape[a] for a in dims]).transpose(np.argsort(dims).tolist())


class _Factor(NamedTuple):
    """A factor of a product, `[m, U, *dims]`. Once it is `looked_up`, it is `[m, T, U, *dims]`."""

    array: jax.Array
    dims: Dims
    looked_up: bool

    @property
    def labels(self) -> list[int]:
        return [EXAMPLE, *[ROW] * self.looked_up, COLUMN, *self.dims]


def _inner_with_product(
    table: Table, product: Product, arithmetic: Arithmetic, index: jax.Array, rows: jax.Array
) -> GramSum:
    """`Σ_{t,u} ⟨rows_t, (left_u ⊗ right_u)[index_t]⟩`, the cross term of a table and its tied head."""
    coordinates, inside = {}, jnp.ones_like(index, bool)
    for dim, coordinate in table.coordinates(index).items():
        coordinates[dim] = coordinate - product.box.start[dim]
        inside &= (coordinates[dim] >= 0) & (coordinates[dim] < product.box.shape[dim])
    x = _look_up(product.left, product.spans.left, coordinates)
    y = _look_up(product.right, product.spans.right, coordinates)
    if x.looked_up:
        x, y = y, x
    if y.looked_up and not x.looked_up and not y.dims:  # The usual case: `(r_t·h_u) z̄_u[i_t]`.
        summands = gram.gram_matrix(rows, table.features, x.array, x.dims, [], arithmetic).conj()
        summands = (summands * y.array.astype(summands.dtype)).real
    else:
        first = widen(rows).conj(), [EXAMPLE, ROW, *table.features]
        others = widen(x.array), x.labels, widen(y.array), y.labels
        summands = jnp.einsum(*first, *others, [EXAMPLE, ROW, COLUMN], precision="highest").real
    summands = jnp.where(inside[..., None], summands, 0)
    error = arithmetic.relative_error([product.box.size(table.features)], summands.dtype)
    return GramSum(summands.sum((1, 2)), abs(summands).sum((1, 2)), error)


def _look_up(factor: jax.Array, dims: Dims, coordinates: dict[int, jax.Array]) -> _Factor:
    """Read a factor at the `coordinates` `[m, T]`, along those of its dims that the table indexes."""
    indexed = [dim for dim in reversed(dims) if dim in coordinates]
    if not indexed:
        return _Factor(factor, dims, False)

    def at_one_position(x: jax.Array, where: dict[int, jax.Array]) -> jax.Array:
        for dim in indexed:
            axis = 1 + dims.index(dim)
            x = lax.dynamic_index_in_dim(x, where[dim], axis, keepdims=False, allow_negative_indices=False)
        return x

    array = jax.vmap(jax.vmap(at_one_position, (None, 0)))(factor, coordinates)
    return _Factor(array, tuple(dim for dim in dims if dim not in indexed), True)


def _indexed_axes(placed: PlacedUse) -> list[int]:
    assert isinstance(placed.use.op, Gather)
    return list(placed.with_loops(placed.use.op.indexed))


def describe(uses: Sequence[PlacedUse]) -> tuple[Table, int]:
    """The one table that serves all the look-ups of a block, and their number of positions."""
    box = bounding([placed.box for placed in uses])
    indexed: set[int] = set()
    for placed in uses:
        indexed.update(placed.dims(_indexed_axes(placed)))
        indexed.update(dim for dim, size in enumerate(placed.box.shape) if size == 1 < box.shape[dim])
    features = sorted({*range(len(box.shape))} - indexed)
    table = Table(tuple(sorted(indexed)), tuple(features), box)
    positions = 0
    for placed in uses:
        steps = prod(placed.use.layout.shape[: placed.use.loops])
        positions += placed.use.positions * steps * placed.box.size(_spread(placed, table))
    return table, positions


def _spread(placed: PlacedUse, table: Table) -> list[int]:
    """The dims that the table indexes but this use reads whole. They become more positions."""
    own = placed.dims(_indexed_axes(placed))
    return [dim for dim in table.indexed if dim not in own]


def from_factors(lookups: Sequence[tuple[PlacedUse, jax.Array, jax.Array]]) -> Lookup:
    """Join the look-ups of a block, from each one's use, coordinates and cotangent."""
    table, _ = describe([placed for placed, _, _ in lookups])
    indices, rows = [], []
    for placed, coordinates, cotangent in lookups:
        own_index, own_rows = _rows(placed, table, coordinates, cotangent)
        indices.append(own_index)
        rows.append(own_rows)
    merge = jax.vmap(partial(_merge_equal, spare=table.height))
    return Lookup(*merge(jnp.concatenate(indices, 1), jnp.concatenate(rows, 1)), table)


def _rows(
    placed: PlacedUse, table: Table, coordinates: jax.Array, cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One use's indices `[m, T]` and cotangent rows `[m, T, *row_shape]`, in the coordinates of the table."""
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
    if count == 1:
        return index, jnp.where(leading(index == spare, rows.ndim), 0, rows)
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
