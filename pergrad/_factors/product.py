"""The term of a matrix product: `g_j = Σ_t left_jt ⊗ right_jt`, from its activations and cotangents."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import all_zero, common_dtype, wide_dtype, widen
from pergrad._core.uses import Labels, Matmul
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import gram
from pergrad._factors.boxes import Box, Dims, PlacedUse, crop, to_dims, trim
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import EXAMPLE, ROW, GramSum
from pergrad._factors.term import Norm, Term


class Spans(NamedTuple):
    """The dims that each factor spans. A dim in both is a batch axis of the product."""

    left: Dims
    right: Dims
    box: Box

    def swapped(self) -> "Spans":
        return Spans(self.right, self.left, self.box)

    @property
    def has_batch_dims(self) -> bool:
        return not set(self.left).isdisjoint(self.right)


class SumOfProducts(Term):
    """A term whose gradients are a sum of outer products. Beside other terms, that is what is measured."""

    @abstractmethod
    def as_product(self) -> "Product":
        """The same gradients."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Product(SumOfProducts):
    """`left` is `[m, T, *spans.left]` and `right` is `[m, T, *spans.right]`.

    For a single use, `left` is the activation and `right` the cotangent.
    """

    left: jax.Array
    right: jax.Array
    spans: Spans = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return self.spans.box

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        left, right = arithmetic.operand(self.left), arithmetic.operand(self.right)
        formed = _sum_rows(left, right, self.spans, [EXAMPLE], arithmetic)
        return formed.reshape(len(self.left), *self.box.shape)

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        """`Hᵀ(c ⊙ Z̄)`: one product, whose rows are the positions of all the examples."""
        coefficients = coefficients.for_each_position(self.left.shape[1])
        left, right = coefficients.scale_product(
            lax.collapse(self.left, 0, 2), lax.collapse(self.right, 0, 2)
        )
        return _sum_rows(left, right, self.spans, [], coefficients.arithmetic).reshape(self.box.shape)

    def sum_over_examples(self, arithmetic: Arithmetic) -> jax.Array:
        """For factors that are scaled already."""
        left, right = lax.collapse(self.left, 0, 2), lax.collapse(self.right, 0, 2)
        return _sum_rows(left, right, self.spans, [], arithmetic).reshape(self.box.shape)

    def rounded(self, coefficients: Coefficients) -> "Product":
        return Product(*coefficients.scale_product(self.left, self.right), self.spans)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Product":
        return Product(function(self.left), function(self.right), self.spans)

    def is_zero(self) -> jax.Array:
        return all_zero(self.left) | all_zero(self.right)

    def norm(self, arithmetic: Arithmetic) -> Norm | None:
        """Goodfellow's formula: a weight that is used once has the norm `‖h‖·‖z̄‖`."""
        if self.left.shape[1] > 1 or self.spans.has_batch_dims:
            return None
        of_left, of_right = arithmetic.norm(self.left), arithmetic.norm(self.right)
        return Norm(of_left * of_right.astype(of_left.dtype), (of_left, of_right))

    def inner(self, other: Term, arithmetic: Arithmetic) -> GramSum | None:
        if not isinstance(other, SumOfProducts):
            return None
        second = other.as_product()
        if pairing_cost(self.spans, second.spans.swapped()) < pairing_cost(self.spans, second.spans):
            second = second.swapped()
        overlap = self.box.overlap(second.box)
        assert overlap is not None
        return _gram_sum(self.cropped(overlap), second.cropped(overlap), arithmetic)

    def as_product(self) -> "Product":
        return self

    def swapped(self) -> "Product":
        return Product(self.right, self.left, self.spans.swapped())

    def cropped(self, part: Box) -> "Product":
        left = crop(self.left, self.spans.left, self.box, part)
        right = crop(self.right, self.spans.right, self.box, part)
        return Product(left, right, self.spans._replace(box=part))


def pairing_cost(a: Spans, b: Spans) -> int:
    """The multiplications for one entry of both Gram matrices: `p + q` for a p×q weight with itself."""
    overlap = a.box.overlap(b.box)
    if overlap is None:
        return 0
    return overlap.size({*a.left, *b.left}) + overlap.size({*a.right, *b.right})


def _gram_sum(a: Product, b: Product, arithmetic: Arithmetic) -> GramSum:
    """`⟨a, b⟩` for two products on one box. Dims that both Gram matrices touch are summed last."""
    left_dims, right_dims = {*a.spans.left, *b.spans.left}, {*a.spans.right, *b.spans.right}
    in_both = sorted(left_dims & right_dims)
    lengths = a.box.size(left_dims - right_dims), a.box.size(right_dims - left_dims)

    def band(left: jax.Array, right: jax.Array) -> GramSum:
        lefts = gram.gram_matrix(left, a.spans.left, b.left, b.spans.left, in_both, arithmetic)
        rights = gram.gram_matrix(right, a.spans.right, b.right, b.spans.right, in_both, arithmetic)
        return gram.of_matrices(lefts, rights, lengths, arithmetic)

    return gram.in_bands(band, (a.left, a.right), b.left.shape[1] * a.box.size(in_both))


def _sum_rows(x: jax.Array, y: jax.Array, spans: Spans, kept: list[int], arithmetic: Arithmetic) -> jax.Array:
    """`[*kept, T, *spans.left], [*kept, T, *spans.right] -> [*kept, *dims]`, summed over T.

    The result is transposed unless the first factor's dims lead, and a CPU transposes that factor too.
    So take the order of the factors that moves fewer elements.
    """
    left, right = [*kept, ROW, *spans.left], [*kept, ROW, *spans.right]
    sizes = dict(zip(left + right, x.shape + y.shape, strict=True))
    wanted = [*kept, *sorted({*spans.left, *spans.right})]
    batch = [label for label in left if label in right and label != ROW]

    def result_labels(labels: list[int]) -> list[int]:
        return batch + [label for label in labels if label not in (*batch, ROW)]

    def moved(first: jax.Array, labels: list[int]) -> int:
        is_transposed = result_labels(labels) != wanted
        return first.size * arithmetic.device.transposes_operands + is_transposed * prod(
            map(sizes.__getitem__, wanted)
        )

    if moved(y, right + left) < moved(x, left + right):
        x, y, left, right = y, x, right, left
    dtype = common_dtype(x, y)
    x, y = arithmetic.stored(x.astype(dtype)), y.astype(dtype)
    batch_axes = list(map(left.index, batch)), list(map(right.index, batch))
    numbers = ([len(kept)], [len(kept)]), batch_axes
    product = lax.dot_general(x, y, numbers, arithmetic.precision(dtype), wide_dtype(dtype))
    if (labels := result_labels(left + right)) == wanted:
        return product
    return arithmetic.stored(product).transpose(list(map(labels.index, wanted)))


def describe(placed: PlacedUse, op: Matmul) -> tuple[Spans, int]:
    """The dims that a use's factors span, and its number of positions T."""
    left, right, in_both = _labels(placed, op)
    spans = Spans(placed.dims(left), placed.dims(right), placed.box)
    return spans, placed.use.positions * placed.repeats(in_both)


def from_factors(placed: PlacedUse, op: Matmul, activation: jax.Array, cotangent: jax.Array) -> Product:
    left, right, in_both = _labels(placed, op)
    activation = to_dims(trim(activation, left, placed.use), left, placed, in_both)
    cotangent = to_dims(trim(cotangent, right, placed.use), right, placed, in_both)
    return Product(activation, cotangent, describe(placed, op)[0])


def _labels(placed: PlacedUse, op: Matmul) -> tuple[Labels, Labels, Labels]:
    left, right = placed.with_loops(op.activation), placed.with_loops(op.cotangent)
    return left, right, tuple(label for label in left if label in right)


def merge(terms: Sequence[Term]) -> list[Term]:
    """Join the products that have the same dims: a weight used twice is one with more positions."""
    groups: dict[Spans, list[Product]] = {}
    others = []
    for term in terms:
        if not isinstance(term, SumOfProducts):
            others.append(term)
            continue
        product = term.as_product()
        if product.spans.swapped() in groups:
            product = product.swapped()
        groups.setdefault(product.spans, []).append(product)
    return [*map(_join, groups.values()), *others]


def _join(products: Sequence[Product]) -> Product:
    lefts, rights = [x.left for x in products], [x.right for x in products]
    return Product(_along_positions(lefts), _along_positions(rights), products[0].spans)


def _along_positions(factors: list[jax.Array]) -> jax.Array:
    if len({x.dtype for x in factors}) > 1:
        factors = list(map(widen, factors))
    return jnp.concatenate(factors, 1)
