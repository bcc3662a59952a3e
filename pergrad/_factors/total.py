"""The weighted sum `Σ_j c_j g_j` of blocks, from their terms.

It is each term's own `weighted_sum`, without the doubted examples. One loop then forms those and adds them.
An ordinary example takes the same products either way, so an odd one changes no other example's share.

Below `totals`, a stack's arrays have their layers first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import shrink
from pergrad._factors import repair, rounding
from pergrad._factors.block import BlockGrads, Terms, add, gradients, layers_first, over_layers
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.methods import Block

_EXTREME = 1e18
"""Two numbers below this have a product that fits float32."""

Arrays = Sequence[jax.Array]


def totals(
    blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Arrays, are_held: bool = True
) -> list[jax.Array]:
    """For each block its sum, `[*loops, *box.shape]`, in float32 or wider. A coefficient of 0 drops a NaN.

    The coefficients are `[m, *loops]`. `are_held` is as in `repair.sharing_an_exit`.
    """
    sums: dict[int, jax.Array] = {}
    for group in repair.sharing_an_exit(blocks, grads, are_held):
        by_layer = [layers_first((grads[i], coefficients[i]), grads[i].norm.ndim - 1) for i in group]
        arguments = tuple(blocks[i] for i in group), *zip(*by_layer, strict=True)
        sums.update(zip(group, _compiled(_with_an_exit, *arguments), strict=True))
    return [sums[i] for i in range(len(blocks))]


def straight(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    """One layer's sum with no branch, for a caller that gives each doubted example the coefficient 0."""
    return _compiled(_without_an_exit, (block,), (grads,), (c,))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(add_up: Callable[..., Arrays], blocks: Sequence[Block], grads: Any, c: Arrays) -> Arrays:
    return add_up(blocks, grads, list(map(blocks[0].arithmetic.stored, c)))


@_differentiable.defjvp
def _derivative(add_up: Callable[..., Arrays], blocks: Sequence[Block], primals: Any, tangents: Any) -> Any:
    """That of the plain formula, with no rounding and no special case."""
    _, derivative = jax.jvp(partial(_each_layer, _plain_sum, blocks), primals, tangents)
    return _compiled(add_up, blocks, *primals), derivative


_compiled = jax.jit(lambda *arguments: _differentiable(*arguments), static_argnums=(0, 1))


def _with_an_exit(blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Arrays) -> Arrays:
    doubted = list(map(rounding.doubted, blocks, grads, coefficients))
    ordinary = [jnp.where(x, 0, c) for x, c in zip(doubted, coefficients, strict=True)]
    left_out = [jnp.where(x, c, 0) for x, c in zip(doubted, coefficients, strict=True)]

    def careful() -> Arrays:
        # The exit reads the masked factors too, so that masking can overwrite the others.
        masked = list(map(_masked, blocks, grads, coefficients))

        def add_example(j: jax.Array, sums: Arrays) -> Arrays:
            each = zip(blocks, masked, left_out, sums, strict=True)
            return [
                total if x.doubted is None else _add_formed(block, x, c, j, total)
                for block, x, c, total in each
            ]

        sums = _each_layer(_careful_sum, blocks, masked, ordinary)
        if all(x.doubted is None for x in grads):
            return sums
        return repair.for_each(repair.by_example([c != 0 for c in left_out], -1), add_example, sums)

    # Masks cost an accelerator a pass over the factors. There an ordinary batch skips them with the exit.
    if not (blocks[0].arithmetic.device.waits_at_branches and grads[0].has_special_cases):
        return careful()
    is_odd = repair.by_example([*map(_is_extreme, grads, coefficients), *(c != 0 for c in left_out)], -1)
    return lax.cond(
        is_odd.any(), careful, partial(_each_layer, _quick_sum, blocks, grads, ordinary, batched=True)
    )


def _without_an_exit(blocks: Sequence[Block], grads: Sequence[BlockGrads], coefficients: Arrays) -> Arrays:
    return _each_layer(_careful_sum, blocks, list(map(_masked, blocks, grads, coefficients)), coefficients)


@partial(jax.jit, static_argnums=0)
def _masked(block: Block, grads: BlockGrads, c: jax.Array) -> BlockGrads:
    """The factors of a Gram sum, with zeros for the dropped examples."""
    if grads.doubted is None:
        return grads
    coefficients = Coefficients.of(block.arithmetic, c, grads.norm)

    def mask(factor: jax.Array) -> jax.Array:
        return block.arithmetic.stored(coefficients.mask(factor))

    return grads._replace(terms=tuple(term.map_factors(mask) for term in grads.terms))


def _each_layer(
    layer_sum: Callable[[Block, BlockGrads, jax.Array], jax.Array],
    blocks: Sequence[Block],
    grads: Sequence[BlockGrads],
    coefficients: Arrays,
    batched: bool = False,
) -> Arrays:
    def of_block(block: Block, stacked: BlockGrads, c: jax.Array) -> jax.Array:
        return over_layers(lambda layer: layer_sum(block, *layer), c.ndim - 1, (stacked, c), batched)

    return list(map(of_block, blocks, grads, coefficients))


def _is_extreme(grads: BlockGrads, c: jax.Array) -> jax.Array:
    flags = ~jnp.isfinite(grads.norm)
    for size in () if grads.factor_norms is None else (abs(c), *grads.factor_norms):
        flags |= size > _EXTREME
    return flags


def _plain_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    # Finite examples stay in at coefficient 0, where the derivative with respect to it needs them.
    keep = (c != 0) | jnp.isfinite(grads.norm)
    return _sum_terms(block, grads.terms, Coefficients(block.arithmetic.unrounded(), c, keep))


def _quick_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients.of(block.arithmetic, c, grads.norm)
    return _sum_terms(block, grads.terms, coefficients._replace(finite=True))


@partial(jax.jit, static_argnums=0)
def _careful_sum(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients.of(block.arithmetic, c, grads.norm)
    is_masked = grads.doubted is not None
    return _sum_terms(
        block, grads.terms, coefficients._replace(finite=is_masked, factor_norms=grads.factor_norms)
    )


@partial(jax.jit, static_argnums=0)
def _add_formed(block: Block, grads: BlockGrads, c: jax.Array, j: jax.Array, summed: jax.Array) -> jax.Array:
    """Add example j. A Gram sum that cancels would cancel in `Hᵀ(c ⊙ Z̄)` too."""

    def of_layer(layer: Any) -> jax.Array:
        (terms, reported_norm, c), summed = layer
        formed = gradients(block, terms)
        scale = c * shrink(block.arithmetic.norm(formed), reported_norm).astype(c.dtype)
        return summed + jnp.where(c[0] != 0, scale[0].astype(formed.dtype) * formed[0], 0)

    loops = c.ndim - 1
    return over_layers(of_layer, loops, (repair.example((grads.terms, grads.norm, c), j, loops), summed))


def _sum_terms(block: Block, terms: Terms, coefficients: Coefficients) -> jax.Array:
    return add(block, terms, [term.weighted_sum(coefficients) for term in terms])
