"""From the terms of blocks to their norms.

A single term may have a formula of its own. Otherwise `‖Σ_a g_a‖² = Σ_{a,b} ⟨g_a, g_b⟩`, a Gram sum, which
can cancel. So its error is estimated, and an example for which that is too large is repaired: formed alone.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import as_kind_of, real_dtype, safe_sqrt
from pergrad._factors import alike, product, repair
from pergrad._factors.block import BlockGrads, Terms, gradients
from pergrad._factors.gram import GramSum
from pergrad._factors.methods import Block
from pergrad._factors.term import Term

_TOLERANCE, _ROUNDED_TOLERANCE = 2e-3, 5e-3
"""The error that a Gram sum may have, as a share of it. With rounded operands it joins `rounded_norm`."""
_MARGIN = 0.009
"""The most that `rounded_norm` allows for rounding. A clipped example falls short by up to twice that."""


class _Repair(NamedTuple):
    """The fields of `BlockGrads` that a repair changes."""

    norm: jax.Array
    rounded_norm: jax.Array | None
    repaired: jax.Array


def measure(blocks: Sequence[Block], terms: Sequence[Terms], repairs: bool = True) -> list[BlockGrads]:
    """Without `repairs`, the examples that need one are flagged, but their norms are left at 0."""
    measured = alike.each_block(_norms if repairs else _unrepaired_norms, blocks, terms)
    return [x._replace(terms=of_block) for x, of_block in zip(measured, terms, strict=True)]


def _unrepaired_norms(blocks: Sequence[Block], terms: Sequence[Terms]) -> list[BlockGrads]:
    return [grads for grads, _ in map(_measure_block, blocks, terms)]


def _norms(blocks: Sequence[Block], terms: Sequence[Terms]) -> list[BlockGrads]:
    grads, squares = [], []
    for block, of_block in zip(blocks, terms, strict=True):
        measured, squared = _measure_block(block, of_block)
        grads.append(measured._replace(terms=of_block))
        squares.append(squared)
    for group in repair.sharing_a_branch(blocks, grads):
        if chosen := [i for i in group if grads[i].repaired is not None]:
            arguments = zip(*((blocks[i], grads[i], squares[i]) for i in chosen), strict=True)
            for i, repaired in zip(chosen, _repair(*arguments), strict=True):
                grads[i] = grads[i]._replace(**repaired._asdict())
    return [x._replace(terms=()) for x in grads]


@partial(jax.jit, static_argnums=0)
def _measure_block(block: Block, terms: Terms) -> tuple[BlockGrads, jax.Array | None]:
    """The norms, without the terms. For a Gram sum also its value, before it is judged."""
    if block.method == "sliced":
        return jax.vmap(partial(_measure_block, block._replace(method="direct")), 1, 1)(terms)
    arithmetic = block.arithmetic
    if len(terms) == 1 and (norm := terms[0].norm(arithmetic)) is not None:
        if norm.of_factors is None or not arithmetic.roundoff:
            return BlockGrads((), norm.value, None, norm.of_factors), None
        return BlockGrads((), norm.value, norm.value * (1 + arithmetic.roundoff), norm.of_factors), None
    total = _gram_sum(block, terms)
    return _judge(block, total), total.value.astype(real_dtype(block.dtype))


def _gram_sum(block: Block, terms: Sequence[Term]) -> GramSum:
    if len(terms) > 1:  # A convolution is held as its image. Here its patches can join the other products.
        terms = product.merge(terms)
    parts = []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(terms), 2):
        if a.box.overlap(b.box) is not None:
            part = a.inner(b, block.arithmetic) or b.inner(a, block.arithmetic) or _formed_inner(block, a, b)
            parts.append(part if i == j else part + part)
    return reduce(add, parts)


def _formed_inner(block: Block, a: Term, b: Term) -> GramSum:
    """`⟨a, b⟩` for terms that have no formula for it."""
    products = (gradients(block, [a]) * gradients(block, [b]).conj()).real
    products = as_kind_of(real_dtype(block.dtype), products).reshape(len(products), -1)
    return GramSum(products.sum(1), abs(products).sum(1))


def _judge(block: Block, total: GramSum) -> BlockGrads:
    """Flag a sum that cancelled beyond what its error allows, or whose squares left the range of floats."""
    roundoff, dtype = block.arithmetic.roundoff, real_dtype(block.dtype)
    squared, magnitude = total.value.astype(dtype), total.magnitude.astype(dtype)
    tolerance = _ROUNDED_TOLERANCE if roundoff else _TOLERANCE
    # However short the products, cancellation may take no more than a third of the digits.
    a_third_of_the_digits = float(jnp.finfo(total.value.dtype).eps) ** (1 / 3)
    least_share = max(total.relative_error / tolerance, a_third_of_the_digits)
    trusted = (magnitude * least_share < squared) & jnp.isfinite(squared)
    norm = safe_sqrt(jnp.where(trusted, squared, 0))
    if not roundoff:
        return BlockGrads((), norm, repaired=~trusted)

    # Rounding c ⊙ Z̄ moves each summand by its own size times the roundoff, whether or not they cancel.
    cancellation = lax.stop_gradient(jnp.where(trusted, magnitude, 0) / jnp.where(trusted, squared, 1))
    margin = roundoff * jnp.sqrt(cancellation)
    two_products = margin > _MARGIN
    margin = jnp.where(two_products, margin * roundoff, margin)
    rounded_norm = norm * (1 + margin + cancellation * total.relative_error / 2)
    return BlockGrads((), norm, rounded_norm, repaired=~trusted, two_products=two_products)


@partial(jax.jit, static_argnums=0)
def _repair(
    blocks: Sequence[Block], grads: Sequence[BlockGrads], squares: Sequence[jax.Array]
) -> list[_Repair]:
    """Take the flagged norms from formed gradients. An ordinary batch pays one branch for all the blocks."""
    flags = [jnp.asarray(x.repaired) for x in grads]
    terms, constant_squares = lax.stop_gradient(([x.terms for x in grads], squares))

    def form() -> list[tuple[jax.Array, jax.Array]]:
        return list(map(_formed_norms, blocks, terms, constant_squares, flags))

    def skip() -> list[tuple[jax.Array, jax.Array]]:
        return list(zip(map(jnp.zeros_like, squares), flags, strict=True))

    results = lax.cond(repair.any_of(flags), form, skip)
    repairs = []
    for old, squared, flagged, (formed, repaired) in zip(grads, squares, flags, results, strict=True):
        formed = _with_derivative_of(squared, formed)
        rounded_norm = None if old.rounded_norm is None else jnp.where(flagged, formed, old.rounded_norm)
        repairs.append(_Repair(jnp.where(flagged, formed, old.norm), rounded_norm, repaired))
    return repairs


def _with_derivative_of(squared: jax.Array, norm: jax.Array) -> jax.Array:
    """The repair's loop has no derivative, so the Gram sum lends its own: `d‖g‖ = d‖g‖² / 2‖g‖`."""
    usable = jnp.isfinite(squared) & (norm > 0)
    squared = jnp.where(usable, squared, 0)
    return norm + (squared - lax.stop_gradient(squared)) / (2 * jnp.where(usable, norm, 1))


@partial(jax.jit, static_argnums=0)
def _formed_norms(
    block: Block, terms: Terms, squared: jax.Array, flagged: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The norms of the flagged examples, and which of them needed forming."""
    # Masked and saturated examples have no gradient at all. They are common, and need no repair.
    is_zero = squared == 0
    for term in terms:
        is_zero &= term.is_zero()
    flagged &= ~is_zero

    def form(j: jax.Array, norms: jax.Array) -> jax.Array:
        norm = block.arithmetic.norm(gradients(block, repair.example(terms, j)))
        return jnp.where(jnp.arange(len(norms), dtype=j.dtype) == j, norm, norms)

    return repair.for_each(flagged, form, jnp.zeros_like(squared)), flagged
