"""The examples whose Gram sum cannot be trusted: form their gradients, one example at a time.

The loops run once for each such example, so an ordinary batch pays one comparison.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.shared import map_rows
from pergrad._devices import sharding
from pergrad._factors.block import BlockGrads, Terms, gradients, map_layers
from pergrad._factors.methods import Block

State = TypeVar("State")

REPAIR, SECOND_PRODUCT = "pergrad_repair", "pergrad_second_product"
"""They name the loops in a compiled program, for a tool that has to know how often they run."""


def norms(blocks: Sequence[Block], grads: Sequence[BlockGrads]) -> list[BlockGrads]:
    """Take the flagged norms from formed gradients, in the blocks and stacks that still await that."""
    grads = list(grads)
    for group in sharing_a_branch(blocks, grads):
        if waiting := [i for i in group if grads[i].gram_sum is not None]:
            repaired = _norms(tuple(blocks[i] for i in waiting), [grads[i] for i in waiting])
            for i, x in zip(waiting, repaired, strict=True):
                grads[i] = x._replace(terms=grads[i].terms)
    return grads


@partial(jax.jit, static_argnums=0)
def _norms(blocks: Sequence[Block], grads: Sequence[BlockGrads]) -> list[BlockGrads]:
    """An ordinary batch pays one branch for all the blocks."""
    flags, squares = [jnp.asarray(x.repaired) for x in grads], [jnp.asarray(x.gram_sum) for x in grads]
    terms, constant_squares = lax.stop_gradient(([x.terms for x in grads], squares))

    def of_block(block: Block, own: Terms, squared: jax.Array, flagged: jax.Array) -> Any:
        loops, arrays = flagged.ndim - 1, (own, squared, flagged)
        layers_first = map_layers(lambda layer: _formed_norms(block, *layer), loops, arrays)
        return jax.tree.map(partial(jnp.moveaxis, source=loops, destination=0), layers_first)

    def form() -> list[tuple[jax.Array, jax.Array]]:
        return list(map(of_block, blocks, terms, constant_squares, flags))

    def skip() -> list[tuple[jax.Array, jax.Array]]:
        return list(zip(map(jnp.zeros_like, squares), flags, strict=True))

    results, repaired = lax.cond(any_of(flags), form, skip), []
    for old, squared, flagged, (formed, was_formed) in zip(grads, squares, flags, results, strict=True):
        formed = _with_derivative_of(squared, formed)
        norm = jnp.where(flagged, formed, old.norm)
        rounded_norm = None if old.rounded_norm is None else jnp.where(flagged, formed, old.rounded_norm)
        repaired.append(
            old._replace(terms=(), norm=norm, rounded_norm=rounded_norm, repaired=was_formed, gram_sum=None)
        )
    return repaired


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
        norm = block.arithmetic.norm(gradients(block, example(terms, j)))
        return jnp.where(jnp.arange(len(norms), dtype=j.dtype) == j, norm, norms)

    return for_each(flagged, form, jnp.zeros_like(squared)), flagged


def sharing_a_branch(blocks: Sequence[Block], grads: Sequence[BlockGrads]) -> list[list[int]]:
    """Group the indices of the blocks that one branch should look after.

    At a branch the host waits for an accelerator, so all the blocks on the same devices share one. A CPU does
    not wait, and frees a block's factors sooner if it stands alone. So does a block that needs no branch.
    """
    groups: dict[Any, list[int]] = {}
    for i, (block, x) in enumerate(zip(blocks, grads, strict=True)):
        alone = not (block.arithmetic.device.waits_at_branches and x.has_special_cases)
        groups.setdefault(i if alone else sharding.varying_axes(x.norm), []).append(i)
    return list(groups.values())


def any_of(flags: Sequence[jax.Array]) -> jax.Array:
    """Whether any flag is set. The examples are reduced last, so that a sharded batch communicates once."""
    by_example = [x.any(range(1, x.ndim)) for x in flags]
    return reduce(jnp.logical_or, by_example).any()


def for_each(
    flagged: jax.Array, step: Callable[[jax.Array, State], State], state: State, name: str = REPAIR
) -> State:
    """`state = step(j, state)` for each j with `flagged[j]`, where j has the shape `[1]`."""
    m = len(flagged)

    def next_after(done: jax.Array | int) -> jax.Array:
        examples = jnp.arange(m, dtype=jnp.int32)
        return jnp.min(jnp.where(flagged & (examples > done), examples, m))

    def body(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        j, state = carry
        return next_after(j), step(j[None], state)

    with jax.named_scope(name):
        return lax.while_loop(lambda carry: carry[0] < m, body, (next_after(-1), state))[1]


def example(tree: Any, j: jax.Array) -> Any:
    """Example `j` of each array, as a batch of one.

    A gather moves one example between devices where a dynamic slice would gather them all.
    """
    return map_rows(lambda x: x.at[j].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)
