"""A weight used T times: `‖Σ_t h_t z̄_tᵀ‖² = Σ_{t,u} (h_t·h_u)(z̄_t·z̄_u)`."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import EXACT, abs_squared, real_dtype, widen
from pergrad._factors.boxes import Box, Dims, crop
from pergrad._factors.embedding import Lookup, Table
from pergrad._factors.product import COLUMN, EXAMPLE, ROW, Product, ProductDims

_GRAM_ELEMENTS = 2**20
"""The most that one example's Gram matrix holds at a time. Longer ones are summed in bands."""


class Estimate(NamedTuple):
    """A sum `[m]`, and the sum of its terms' magnitudes, to which its rounding error is proportional."""

    squared: jax.Array
    magnitude: jax.Array

    @property
    def doubtful(self) -> jax.Array:
        """Where cancellation took over a third of the digits, or a square left the range."""
        allowed = float(jnp.finfo(self.squared.dtype).eps) ** (1 / 3)
        return ~((self.magnitude * allowed < self.squared) & jnp.isfinite(self.squared))


def estimate(products: Sequence[Product], lookup: Lookup | None) -> Estimate:
    """The squared norm of the sum of all the terms, cross terms included."""
    terms = []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(products), 2):
        if overlap := a.box.overlap(b.box):
            b = min(b, b.swapped(), key=lambda b: _pairing_cost(a.spans, b.spans))  # noqa: B023
            terms.append((1 if i == j else 2, _inner(_crop(a, overlap), _crop(b, overlap))))
    if lookup is not None:
        squared = jnp.sum(abs_squared(lookup.rows), range(1, lookup.rows.ndim))
        terms.append((1, Estimate(squared, squared)))
        terms += [(2, _inner_with_lookup(p, lookup)) for p in products if p.box.overlap(lookup.box)]
    dtype = max((placed.squared.dtype for _, placed in terms), key=lambda dtype: dtype.itemsize)
    scaled = [[count * x.astype(dtype) for x in placed] for count, placed in terms]
    return Estimate(*(sum(column[1:], column[0]) for column in zip(*scaled, strict=True)))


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
        crop(widen(product.left), left, box, part),
        crop(widen(product.right), right, box, part),
        ProductDims(left, right, part),
    )


def _inner(a: Product, b: Product) -> Estimate:
    """`⟨a, b⟩` for two products on one box. Dims that both Gram matrices touch are summed last."""
    box = a.box
    left_dims, right_dims = {*a.spans.left, *b.spans.left}, {*a.spans.right, *b.spans.right}
    shared = sorted(left_dims & right_dims)

    def gram(x: jax.Array, x_dims: Dims, y: jax.Array, y_dims: Dims) -> jax.Array:
        return jnp.einsum(
            x, [EXAMPLE, ROW, *x_dims], y.conj(), [EXAMPLE, COLUMN, *y_dims],
            [EXAMPLE, *shared, ROW, COLUMN], precision=EXACT,
        )  # fmt: skip

    def band(left: jax.Array, right: jax.Array) -> Estimate:
        lefts = gram(left, a.spans.left, b.left, b.spans.left)
        rights = gram(right, a.spans.right, b.right, b.spans.right)
        # What underflow can take from an entry counts as if it were that entry's rounding error.
        info = jnp.finfo(real_dtype(lefts.dtype))
        lost = float(info.tiny / info.eps)
        magnitudes = (abs(lefts) + lost * box.size([*left_dims])) * (
            abs(rights) + lost * box.size([*right_dims])
        )
        axes = range(1, lefts.ndim)
        return Estimate(jnp.sum((lefts * rights).real, axes), jnp.sum(magnitudes + lost, axes))

    return _in_bands(band, (a.left, a.right), b.left.shape[1] * box.size(shared))


def _inner_with_lookup(product: Product, lookup: Lookup) -> Estimate:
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
        operands: list[Any] = [rows.conj(), [EXAMPLE, ROW, *table.features]]
        for x, dims in ((product.left, product.spans.left), (product.right, product.spans.right)):
            rest = [dim for dim in dims if dim not in along]
            if picked := [dim for dim in dims if dim in along]:
                x = _pick(x, [2 + dims.index(dim) for dim in picked], [along[a] for a in picked])
            operands += [x, [EXAMPLE, *[ROW] * bool(picked), COLUMN, *rest]]
        terms = jnp.einsum(*operands, [EXAMPLE, ROW, COLUMN], precision=EXACT).real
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
