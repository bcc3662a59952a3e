"""A weight used T times: `‖Σ_t h_t z̄_tᵀ‖² = Σ_{t,u} (h_t·h_u)(z̄_t·z̄_u)`."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import abs_squared, common_dtype, real_dtype, widen
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box, Dims, crop
from pergrad._factors.embedding import Lookup, Table
from pergrad._factors.product import COLUMN, EXAMPLE, ROW, Product, ProductDims

_GRAM_ELEMENTS = 2**20
"""The most that one example's Gram matrix holds at a time. Longer ones are summed in bands."""


class Estimate(NamedTuple):
    """A sum `[m]`, and the sum of its terms' magnitudes, to which its rounding error is proportional."""

    squared: jax.Array
    magnitude: jax.Array


def add(terms: Sequence[tuple[int, Estimate]]) -> Estimate:
    """The sum of estimates, each some number of times."""
    dtype = common_dtype(*(term.squared for _, term in terms))
    scaled = [[count * x.astype(dtype) for x in term] for count, term in terms]
    return Estimate(*(sum(column[1:], column[0]) for column in zip(*scaled, strict=True)))


def estimate(products: Sequence[Product], lookup: Lookup | None, arithmetic: Arithmetic) -> Estimate:
    """The squared norm of the sum of all the terms, cross terms included."""
    terms = []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(products), 2):
        if overlap := a.box.overlap(b.box):
            b = (
                b.swapped()
                if _pairing_cost(a.spans, b.spans.swapped()) < _pairing_cost(a.spans, b.spans)
                else b
            )
            terms.append((1 if i == j else 2, _inner(_crop(a, overlap), _crop(b, overlap), arithmetic)))
    if lookup is not None:
        squared = jnp.sum(abs_squared(lookup.rows), range(1, lookup.rows.ndim))
        terms.append((1, Estimate(squared, squared)))
        terms += [
            (2, _inner_with_lookup(p, lookup, arithmetic)) for p in products if p.box.overlap(lookup.box)
        ]
    return add(terms)


def row_products(
    x: jax.Array, x_dims: Dims, y: jax.Array, y_dims: Dims, kept: Sequence[int], arithmetic: Arithmetic
) -> jax.Array:
    """`[m, T, *x_dims], [m, U, *y_dims] -> [m, *kept, T, U]`."""
    labels = [EXAMPLE, *kept, ROW, COLUMN]
    return arithmetic.einsum_in_parts(x, [EXAMPLE, ROW, *x_dims], y, [EXAMPLE, COLUMN, *y_dims], labels)


def cost(products: Sequence[tuple[ProductDims, int]], lookup: tuple[Table, int] | None) -> int:
    """The multiplications that `estimate` takes for one example: `T²(p + q)` for one product."""
    total = sum(
        t * u * min(_pairing_cost(a, b), _pairing_cost(a, b.swapped()))
        for a, t in products
        for b, u in products
    )
    if lookup is not None:
        table, t = lookup
        for spans, u in products:
            if overlap := spans.box.overlap(table.box):
                total += t * u * overlap.size(table.features)
    return total


def _pairing_cost(a: ProductDims, b: ProductDims) -> int:
    overlap = a.box.overlap(b.box)
    if overlap is None:
        return 0
    return overlap.size([*{*a.left, *b.left}]) + overlap.size([*{*a.right, *b.right}])


def _crop(product: Product, part: Box) -> Product:
    left, right, box = product.spans
    return Product(
        crop(product.left, left, box, part),
        crop(product.right, right, box, part),
        ProductDims(left, right, part),
    )


def _inner(a: Product, b: Product, arithmetic: Arithmetic) -> Estimate:
    """`⟨a, b⟩` for two products on one box. Dims that both Gram matrices touch are summed last."""
    box = a.box
    left_dims, right_dims = {*a.spans.left, *b.spans.left}, {*a.spans.right, *b.spans.right}
    shared = sorted(left_dims & right_dims)

    def gram(x: jax.Array, x_dims: Dims, y: jax.Array, y_dims: Dims) -> jax.Array:
        return row_products(
            arithmetic.operand(x), x_dims, arithmetic.operand(y).conj(), y_dims, shared, arithmetic
        )

    def band(left: jax.Array, right: jax.Array) -> Estimate:
        lefts = gram(left, a.spans.left, b.left, b.spans.left)
        rights = gram(right, a.spans.right, b.right, b.spans.right)
        return pair(lefts, rights, box.size([*left_dims]), box.size([*right_dims]))

    return _in_bands(band, (a.left, a.right), b.left.shape[1] * box.size(shared))


def pair(lefts: jax.Array, rights: jax.Array, p: int, q: int) -> Estimate:
    """`Σ_{t,u} (h_t·h_u)(z̄_t·z̄_u)` from the two Gram matrices, of rows with p and q elements."""
    # What underflow can take from an entry counts as if it were that entry's rounding error.
    info = jnp.finfo(real_dtype(lefts.dtype))
    lost, axes = float(info.tiny / info.eps), range(1, lefts.ndim)
    magnitudes = (abs(lefts) + lost * p) * (abs(rights) + lost * q)
    return Estimate(jnp.sum((lefts * rights).real, axes), jnp.sum(magnitudes + lost, axes))


def _inner_with_lookup(product: Product, lookup: Lookup, arithmetic: Arithmetic) -> Estimate:
    """`Σ_{t,u} ⟨rows_t, (left_u ⊗ right_u)[index_t]⟩`."""
    table = lookup.table
    overlap = product.box.overlap(table.box)
    assert overlap is not None
    product = _crop(product, overlap)

    def band(index: jax.Array, rows: jax.Array) -> Estimate:
        along, inside = {}, jnp.ones_like(index, bool)
        for dim in reversed(table.indexed):
            index, digit = jnp.divmod(index, table.box.shape[dim])
            along[dim] = digit + table.box.start[dim] - overlap.start[dim]
            inside &= (along[dim] >= 0) & (along[dim] < overlap.shape[dim])
        operands: list[Any] = []
        for x, dims in ((product.left, product.spans.left), (product.right, product.spans.right)):
            rest = tuple(dim for dim in dims if dim not in along)
            if picked := [dim for dim in dims if dim in along]:
                x = _pick(x, [2 + dims.index(dim) for dim in picked], [along[a] for a in picked])
            operands.append((x, bool(picked), rest))
        (x, x_picked, x_dims), (y, y_picked, y_dims) = sorted(operands, key=lambda operand: operand[1])
        if y_picked and not x_picked and not y_dims:  # A table and its tied head.
            rows, x = arithmetic.operand(rows).conj(), arithmetic.operand(x)
            terms = row_products(rows, table.features, x, x_dims, [], arithmetic)
            terms = (terms * y.astype(terms.dtype)).real
        else:
            terms = jnp.einsum(
                widen(rows).conj(), [EXAMPLE, ROW, *table.features],
                widen(x), [EXAMPLE, *[ROW] * x_picked, COLUMN, *x_dims],
                widen(y), [EXAMPLE, *[ROW] * y_picked, COLUMN, *y_dims],
                [EXAMPLE, ROW, COLUMN], precision="highest",
            ).real  # fmt: skip
        terms = jnp.where(inside[..., None], terms, 0)
        return Estimate(terms.sum((1, 2)), abs(terms).sum((1, 2)))

    rows = crop(lookup.rows, table.features, table.box, overlap)
    return _in_bands(band, (lookup.index, rows), product.left.shape[1])


def _pick(x: jax.Array, axes: list[int], coordinates: list[jax.Array]) -> jax.Array:
    """`[m, U, *dims] -> [m, T, U, *other dims]`, at `coordinates` `[m, T]` along `axes`."""

    def one(x: jax.Array, *at: jax.Array) -> jax.Array:
        for axis, i in sorted(zip(axes, at, strict=True), key=lambda pair: -pair[0]):
            x = lax.dynamic_index_in_dim(x, i, axis - 1, False, allow_negative_indices=False)
        return x

    return jax.vmap(jax.vmap(one, (None, *[0] * len(axes))))(x, *coordinates)


def _in_bands(band: Any, arrays: tuple[jax.Array, ...], row_elements: int) -> Estimate:
    """Sum `band` over the positions of `arrays`, a bounded number at a time."""
    count, step = arrays[0].shape[1], max(1, _GRAM_ELEMENTS // row_elements)
    head = count % step or step
    first: Estimate = band(*(x[:, :head] for x in arrays))
    if head == count:
        return first

    def add(done: Estimate, start: jax.Array) -> tuple[Estimate, None]:
        more = band(*(lax.dynamic_slice_in_dim(x, start, step, 1) for x in arrays))
        return jax.tree.map(jnp.add, done, more), None

    return lax.scan(add, first, jnp.arange(head, count, step))[0]
