"""Gradients of the form `Σ_t left_t ⊗ right_t`, which matrix products give."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pergrad._factors.frame import Atoms, Box, Term, to_atoms, trim
from pergrad._factors.weights import Weights
from pergrad._numerics import EXACT, widen
from pergrad._uses import Labels, Matmul

EXAMPLE, ROW, COLUMN = 51, 50, 49
"""Einsum labels for the example and for two positions. Atoms are labelled by their numbers."""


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
        return self._contract(*weights.scale_pair(self.left, self.right), [])

    def gradients(self) -> jax.Array:
        """`[m, *box.shape]`."""
        return self._contract(widen(self.left), widen(self.right), [EXAMPLE])

    def _contract(self, left: jax.Array, right: jax.Array, kept: list[int]) -> jax.Array:
        sides = self.sides
        atoms = sorted({*sides.left, *sides.right})
        result = jnp.einsum(
            left, [EXAMPLE, ROW, *sides.left], right, [EXAMPLE, ROW, *sides.right], [*kept, *atoms],
            precision=EXACT,
        )  # fmt: skip
        return result.reshape(result.shape[: len(kept)] + sides.box.shape)

    def is_zero(self) -> jax.Array:
        left, right = (jnp.any(x != 0, range(2, x.ndim)) for x in (self.left, self.right))
        return ~jnp.any(left & right, 1)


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
