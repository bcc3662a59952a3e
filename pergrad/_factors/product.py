"""Gradients of the form `Σ_t left_t ⊗ right_t`, which matrix products give."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import EXACT, all_zero, widen
from pergrad._core.uses import Labels, Matmul
from pergrad._devices.compiler import stored
from pergrad._factors.frame import Atoms, Box, Term, to_atoms, trim
from pergrad._factors.weights import Weights

EXAMPLE, ROW, COLUMN = 51, 50, 49
"""Einsum labels for the example and for two positions. Atoms are labelled by their numbers."""


Labelled = tuple[jax.Array, list[int]]


class Sides(NamedTuple):
    """The atoms that each factor spans. An atom in both is a batch axis of the product."""

    left: Atoms
    right: Atoms
    box: Box

    def swapped(self) -> "Sides":
        return Sides(self.right, self.left, self.box)

    @property
    def width(self) -> int:
        """`p + q`."""
        return self.box.size(self.left) + self.box.size(self.right)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Product:
    """`left` is `[m, T, *sides.left]` and `right` is `[m, T, *sides.right]`.

    For a single use, `left` is the activation and `right` the cotangent.
    """

    left: jax.Array
    right: jax.Array
    sides: Sides = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return self.sides.box

    def swapped(self) -> "Product":
        return Product(self.right, self.left, self.sides.swapped())

    def total(self, weights: Weights) -> jax.Array:
        """`Hᵀ(c ⊙ Z̄)`, in the shape of the box."""
        weights = weights.repeat(self.left.shape[1])
        left, right = (x.reshape(-1, *x.shape[2:]) for x in (self.left, self.right))
        left, right = weights.scale_smaller(left, right)
        return _contract((left, [ROW, *self.sides.left]), (right, [ROW, *self.sides.right]), [], self.box)

    def stored(self) -> "Product":
        return Product(stored(self.left), stored(self.right), self.sides)

    def gradients(self) -> jax.Array:
        """`[m, *box.shape]`."""
        first = widen(self.left), [EXAMPLE, ROW, *self.sides.left]
        second = widen(self.right), [EXAMPLE, ROW, *self.sides.right]
        return _contract(first, second, [EXAMPLE], self.box)

    def is_zero(self) -> jax.Array:
        return all_zero(self.left) | all_zero(self.right)


def _contract(a: Labelled, b: Labelled, kept: list[int], box: Box) -> jax.Array:
    """Sum over the positions, into `[*kept, *box.shape]`.

    The product transposes its first factor, and its result too unless that factor's atoms lead.
    Take the order that moves fewer elements.
    """
    batch = [label for label in a[1] if label in b[1] and label != ROW]
    wanted = [*kept, *sorted({*a[1], *b[1]} - {EXAMPLE, ROW})]
    shape = a[0].shape[: len(kept)] + box.shape

    def result_labels(order: tuple[Labelled, Labelled]) -> list[int]:
        return batch + [label for _, labels in order for label in labels if label not in (*batch, ROW)]

    def moved(order: tuple[Labelled, Labelled]) -> int:
        return order[0][0].size + (0 if result_labels(order) == wanted else prod(shape))

    order = (x, x_labels), (y, y_labels) = min((a, b), (b, a), key=moved)
    labels = result_labels(order)
    numbers = (
        ([x_labels.index(ROW)], [y_labels.index(ROW)]),
        ([x_labels.index(label) for label in batch], [y_labels.index(label) for label in batch]),
    )
    dtype = x.dtype if x.dtype.itemsize >= y.dtype.itemsize else y.dtype
    result = lax.dot_general(stored(x.astype(dtype)), y.astype(dtype), numbers, precision=EXACT)
    if labels != wanted:
        result = stored(result).transpose([labels.index(label) for label in wanted])
    return result.reshape(shape)


def describe(term: Term, op: Matmul) -> tuple[Sides, int]:
    """The sides of a term, and its number of positions T."""
    left, right, shared = _labels(term, op)
    sides = Sides(term.atoms(left), term.atoms(right), term.box)
    return sides, term.use.positions * term.repeats(shared)


def from_factors(term: Term, op: Matmul, activation: jax.Array, cotangent: jax.Array) -> Product:
    left, right, shared = _labels(term, op)
    return Product(
        to_atoms(trim(activation, left, term.use), left, term, shared),
        to_atoms(trim(cotangent, right, term.use), right, term, shared),
        describe(term, op)[0],
    )


def _labels(term: Term, op: Matmul) -> tuple[Labels, Labels, Labels]:
    left, right = term.with_loops(op.activation), term.with_loops(op.cotangent)
    return left, right, tuple(label for label in left if label in right)


def merge(products: Sequence[Product]) -> list[Product]:
    """Join the products that have the same sides: a weight used twice is one with more positions."""
    groups: dict[Sides, list[Product]] = {}
    for product in products:
        aligned = product.swapped() if product.sides.swapped() in groups else product
        groups.setdefault(aligned.sides, []).append(aligned)
    return [
        Product(_join([p.left for p in group]), _join([p.right for p in group]), sides)
        for sides, group in groups.items()
    ]


def _join(factors: list[jax.Array]) -> jax.Array:
    if len({x.dtype for x in factors}) > 1:
        factors = [widen(x) for x in factors]
    return jnp.concatenate(factors, 1)
