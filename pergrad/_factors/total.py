"""The weighted sum `Σ_j c_j g_j` of blocks, from their terms.

For an ordinary batch it is each term's own `weighted_sum`. The careful sum also handles NaN factors, extreme
sizes, repaired examples and second products. Both add exactly the same for an ordinary example, so an odd
example that switches the batch to the careful sum changes no other example's share.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import compat
from pergrad._core.numerics import leading, shrink
from pergrad._factors import alike, repair, rounding
from pergrad._factors.block import BlockGrads, add, gradients, map_layers
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.methods import Block
from pergrad._factors.term import Term

_EXTREME = 1e18
"""Two numbers below this have a product that fits float32."""

LayerSum = Callable[[Block, BlockGrads, jax.Array], jax.Array]
"""Sums one block, or one layer of a stack, with the coefficients `[m]`."""


def totals(
    blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Sequence[jax.Array]
) -> list[jax.Array]:
    """For each block its sum, `[*loops, *box.shape]`, in float32 or wider. A coefficient of 0 drops a NaN."""
    return alike.each_block(_totals, blocks, list(zip(grads, coefficients, strict=True)))


def _totals(blocks: Sequence[Block], pairs: Sequence[tuple[BlockGrads, jax.Array]]) -> list[jax.Array]:
    sums: dict[int, jax.Array] = {}
    for group in repair.sharing_a_branch(blocks, [grads for grads, _ in pairs]):
        arguments = zip(*((blocks[i], *pairs[i]) for i in group), strict=True)
        sums.update(zip(group, _group_totals(*arguments), strict=True))
    return [sums[i] for i in range(len(blocks))]


@partial(jax.jit, static_argnums=0)
def _group_totals(blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Any) -> list[jax.Array]:
    return _quick_or_careful(blocks, grads, coefficients)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quick_or_careful(
    blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Any
) -> list[jax.Array]:
    arithmetic = blocks[0].arithmetic
    coefficients = list(map(arithmetic.stored, coefficients))
    grads = list(map(rounding.checked, blocks, grads, coefficients))
    careful = partial(_each_layer, _careful_sum, blocks, grads, coefficients)
    if not (arithmetic.device.waits_at_branches and grads[0].has_special_cases):  # A CPU gains nothing.
        return careful()
    quick = partial(_each_layer, _quick_sum, blocks, grads, coefficients, batched=True)
    return lax.cond(repair.any_of(list(map(_needs_care, grads, coefficients))), careful, quick)


@_quick_or_careful.defjvp
def _derivative(blocks: Sequence[Block], primals: Any, tangents: Any) -> Any:
    """That of the plain formula, with no rounding and no special case."""
    _, derivative = jax.jvp(partial(_each_layer, _plain_sum, blocks), primals, tangents)
    return _group_totals(blocks, *primals), derivative


def _each_layer(
    layer_sum: LayerSum,
    blocks: Sequence[Block],
    grads: Sequence[BlockGrads],
    coefficients: Sequence[jax.Array],
    batched: bool = False,
) -> list[jax.Array]:
    def of_block(block: Block, stacked: BlockGrads, c: jax.Array) -> jax.Array:
        c = jnp.broadcast_to(leading(c, stacked.norm.ndim), stacked.norm.shape)
        return map_layers(
            lambda layer: layer_sum(block, *layer), stacked.norm.ndim - 1, (stacked, c), batched
        )

    return list(map(of_block, blocks, grads, coefficients))


def _needs_care(grads: BlockGrads, c: jax.Array) -> jax.Array:
    c = leading(c, grads.norm.ndim)
    flags = ~jnp.isfinite(grads.norm)
    if grads.factor_norms is not None:
        for size in (abs(c), *grads.factor_norms):
            flags |= size > _EXTREME
    if grads.repaired is not None:
        flags |= grads.repaired & (c != 0)
    if grads.two_products is not None:
        flags |= grads.two_products & _rounds(c)
    return flags


def _rounds(c: jax.Array) -> jax.Array:
    """A power of two, such as the 1 of an example that is not clipped, scales exactly."""
    return c != lax.reduce_precision(c, jnp.finfo(c.dtype).nexp, 0)


def _plain_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    # Finite examples stay in at coefficient 0, where the derivative with respect to it needs them.
    keep = (c != 0) | jnp.isfinite(grads.norm)
    return _sum_terms(block, grads.terms, Coefficients(block.arithmetic.unrounded(), c, keep))


def _quick_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients.of(block.arithmetic, c, grads.norm)
    return _sum_terms(block, grads.terms, coefficients._replace(finite=True))


@partial(jax.jit, static_argnums=0)
def _careful_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients.of(block.arithmetic, c, grads.norm)._replace(factor_norms=grads.factor_norms)
    if grads.repaired is None:
        return _sum_terms(block, grads.terms, coefficients)

    def mask(factor: jax.Array) -> jax.Array:
        return block.arithmetic.stored(coefficients.mask(factor))

    c = coefficients.values
    masked = tuple(term.map_factors(mask) for term in grads.terms)
    # A Gram sum that cancels would cancel in Hᵀ(c ⊙ Z̄) too, so repaired examples are added apart.
    ordinary = coefficients._replace(values=jnp.where(grads.repaired, 0, c), finite=True)
    summed = _sum_terms(block, masked, ordinary)
    if grads.two_products is not None:
        summed = _add_second_product(block, masked, grads.two_products & _rounds(c), c, summed)
    # With the repair reading the masked factors too, masking can overwrite the large ones in place.
    if compat.MASKS_IN_PLACE or grads.two_products is not None:
        grads = grads._replace(terms=masked)
    return _add_repaired(block, grads, c, summed)


def _add_second_product(
    block: Block, terms: Sequence[Term], wanted: jax.Array, c: jax.Array, summed: jax.Array
) -> jax.Array:
    residual = Coefficients(block.arithmetic, jnp.where(wanted, c, 0), wanted, finite=True, residual=True)

    def add_residual(_: jax.Array, summed: jax.Array) -> jax.Array:
        return summed + _sum_terms(block, terms, residual)

    # A loop of no step or one updates the sum in place, where a branch would copy it.
    return repair.for_each(wanted.any()[None], add_residual, summed, repair.SECOND_PRODUCT)


def _add_repaired(block: Block, grads: BlockGrads, c: jax.Array, summed: jax.Array) -> jax.Array:
    def add_formed(j: jax.Array, summed: jax.Array) -> jax.Array:
        terms, reported_norm, scale = repair.example((grads.terms, grads.norm, c), j)
        formed = gradients(block, terms)
        scale = scale * shrink(block.arithmetic.norm(formed), reported_norm).astype(scale.dtype)
        return summed + scale[0].astype(formed.dtype) * formed[0]

    assert grads.repaired is not None
    return repair.for_each(grads.repaired & (c != 0), add_formed, summed)


def _sum_terms(block: Block, terms: Sequence[Term], coefficients: Coefficients) -> jax.Array:
    return add(block, terms, [term.weighted_sum(coefficients) for term in terms])
