"""Table look-ups: add up the cotangent rows of equal indices, then square."""

from collections.abc import Sequence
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
from pergrad._factors.frame import Atoms, Box, Term, bounding, extend, to_atoms, trim
from pergrad._factors.weights import Weights

_SORT_ABOVE = 128
"""Up to this many positions, comparing every pair of indices is faster than sorting them."""


class Table(NamedTuple):
    """A box seen as a table: the atoms that select a row, and the atoms within one."""

    indexed: Atoms
    features: Atoms
    box: Box

    @property
    def height(self) -> int:
        return self.box.size(self.indexed)

    @property
    def row_shape(self) -> list[int]:
        return [self.box.shape[atom] for atom in self.features]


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

    def gradients(self) -> jax.Array:
        return jax.vmap(self._scatter)(self.index, self.rows)

    def is_zero(self) -> jax.Array:
        return all_zero(self.rows)

    def _scatter(self, index: jax.Array, rows: jax.Array) -> jax.Array:
        table = self.table
        zeros = jnp.zeros_like(rows, shape=(table.height, *table.row_shape))
        atoms = table.indexed + table.features
        summed = zeros.at[index].add(rows, mode="drop").reshape([table.box.shape[a] for a in atoms])
        return summed.transpose(np.argsort(atoms).tolist())


def _indexed_axes(term: Term) -> list[int]:
    assert isinstance(term.use.op, Gather)
    return list(term.with_loops(term.use.op.indexed))


def describe(terms: Sequence[Term]) -> tuple[Table, int]:
    """The one table that serves all the look-ups in a frame, and their number of positions."""
    box = bounding([term.box for term in terms])
    indexed = {atom for term in terms for atom in term.atoms(_indexed_axes(term))}
    indexed |= {a for term in terms for a, n in enumerate(term.box.shape) if n == 1 < box.shape[a]}
    features = tuple(atom for atom in range(len(box.shape)) if atom not in indexed)
    table = Table(tuple(sorted(indexed)), features, box)
    positions = sum(
        term.use.positions
        * prod(term.use.layout.shape[: term.use.loops])
        * term.box.size(_spread(term, table))
        for term in terms
    )
    return table, positions


def _spread(term: Term, table: Table) -> list[int]:
    """The atoms that the table indexes but this term reads whole. They become more positions."""
    own = term.atoms(_indexed_axes(term))
    return [atom for atom in table.indexed if atom not in own]


def from_factors(terms: Sequence[Term], factors: Sequence[tuple[jax.Array, jax.Array]]) -> Lookup:
    """Join the look-ups of a frame, from the coordinates and the cotangent of each."""
    table, _ = describe(terms)
    indices, rows = zip(*(_rows(t, table, *f) for t, f in zip(terms, factors, strict=True)), strict=True)
    merge = jax.vmap(partial(_merge_equal, spare=table.height))
    return Lookup(*merge(jnp.concatenate(indices, 1), jnp.concatenate(rows, 1)), table)


def _rows(
    term: Term, table: Table, coordinates: jax.Array, cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    use, m = term.use, len(cotangent)
    assert isinstance(use.op, Gather)
    index, labels = _row_index(term, table, coordinates), term.with_loops(use.op.cotangent)
    steps = tuple(range(-len(labels) - use.loops, -len(labels)))
    rows = trim(widen(cotangent), labels, use)
    rows = to_atoms(rows, steps + labels[use.loops :], term)

    own = term.atoms(_indexed_axes(term))
    atoms = [atom for atom in range(len(term.box.shape)) if atom not in own]
    rows = rows.reshape(*rows.shape[:2], *(term.box.shape[atom] for atom in atoms))
    spread = _spread(term, table)
    rows = jnp.moveaxis(rows, [2 + atoms.index(a) for a in spread], range(2, 2 + len(spread)))
    offsets = np.zeros(1, np.int32)
    for atom in spread:
        along = np.arange(term.box.shape[atom], dtype=np.int32) + _first(term, table, atom)
        offsets = np.add.outer(offsets, along * _stride(table, atom)).ravel()
    index = jnp.where(index[..., None] < 0, table.height, index[..., None] + offsets[None, None])
    index = index.reshape(m, -1)
    rows = rows.reshape(*index.shape, *rows.shape[2 + len(spread) :])
    return index, extend(rows, table.features, term.box, table.box)


def _row_index(term: Term, table: Table, coordinates: jax.Array) -> jax.Array:
    """`[m, T]`: what the term's own coordinates add to the table's index, or -1 outside its box."""
    use = term.use
    for axis, size in enumerate(use.layout.shape[: use.loops]):
        coordinates = lax.slice_in_dim(coordinates, use.corner[axis], use.corner[axis] + size, axis=axis + 1)
    shape = coordinates.shape[: 1 + use.loops] + coordinates.shape[2 + use.loops :]
    index, inside = jnp.zeros(shape, jnp.int32), jnp.ones(shape, bool)
    for i, axis in enumerate(_indexed_axes(term)):
        if i < use.loops:
            along = lax.broadcasted_iota(jnp.int32, shape, 1 + i)
        else:
            along = lax.index_in_dim(coordinates, i - use.loops, 1 + use.loops, False) - use.corner[axis]
            inside &= (along >= 0) & (along < use.layout.shape[axis])
        for atom, size, flipped in reversed(term.digits[axis]):
            along, digit = lax.div(along, np.int32(size)), lax.rem(along, np.int32(size))
            if atom is not None:
                digit = size - 1 - digit if flipped else digit
                index += (digit + _first(term, table, atom)) * _stride(table, atom)
    return jnp.where(inside, index, -1).reshape(len(index), -1)


def _first(term: Term, table: Table, atom: int) -> int:
    return term.box.start[atom] - table.box.start[atom]


def _stride(table: Table, atom: int) -> int:
    return table.box.size([later for later in table.indexed if later > atom])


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
