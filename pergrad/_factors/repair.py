"""The exit for examples whose Gram sum cannot be trusted: form their gradients, one example at a time.

The loop runs once for each such example, so an ordinary batch pays one comparison.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.shared import map_rows
from pergrad._devices import sharding
from pergrad._factors.block import BlockGrads, Terms, gradients, layers_first, over_layers
from pergrad._factors.methods import Block

State = TypeVar("State")

EXIT = "pergrad_exit"
"""Names the loop in a compiled program, for a tool that has to know how often it runs."""


def norms(blocks: Sequence[Block], grads: Sequence[BlockGrads], are_held: bool) -> list[BlockGrads]:
    """Take the doubted norms from formed gradients. `are_held` is as in `sharing_an_exit`."""
    grads = list(grads)
    for group in sharing_an_exit(blocks, grads, are_held):
        if summed := [i for i in group if grads[i].gram_sum is not None]:
            by_layer = [layers_first(grads[i], grads[i].norm.ndim - 1) for i in summed]
            formed, doubted = _formed_norms(tuple(blocks[i] for i in summed), lax.stop_gradient(by_layer))
            for i, norm, flags in zip(summed, formed, doubted, strict=True):
                grads[i] = _with_norms(grads[i], norm, flags)
    return grads


@partial(jax.jit, static_argnums=0)
def _formed_norms(blocks: Sequence[Block], grads: Sequence[BlockGrads]) -> Any:
    """The formed norms, and which examples needed forming. All arrays have their layers first."""
    zeros, flags = [jnp.zeros_like(x.norm) for x in grads], [jnp.asarray(x.doubted) for x in grads]

    def of_example(j: jax.Array, norms: list[jax.Array]) -> list[jax.Array]:
        is_own = jnp.arange(norms[0].shape[-1], dtype=j.dtype) == j
        own = [_formed_norm(block, x, j) for block, x in zip(blocks, grads, strict=True)]
        return [
            jnp.where(lax.broadcast_to_rank(is_own, x.ndim), x, old)
            for x, old in zip(own, norms, strict=True)
        ]

    def form() -> tuple[list[jax.Array], list[jax.Array]]:
        doubted = list(map(doubted_and_not_zero, grads))
        return for_each(by_example(doubted, -1), of_example, zeros), doubted

    return lax.cond(by_example(flags, -1).any(), form, lambda: (zeros, flags))


def _with_norms(grads: BlockGrads, formed: jax.Array, doubted: jax.Array) -> BlockGrads:
    formed = _with_derivative_of(jnp.asarray(grads.gram_sum), jnp.moveaxis(formed, -1, 0))
    return grads._replace(doubted=jnp.moveaxis(doubted, -1, 0)).with_formed_norms(formed)


@jax.custom_jvp
def _with_derivative_of(squared: jax.Array, norm: jax.Array) -> jax.Array:
    """The loop has no derivative, so the Gram sum lends its own: `d‖g‖ = d‖g‖² / 2‖g‖`."""
    return norm


@_with_derivative_of.defjvp
def _derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    norm = _with_derivative_of(*primals)
    usable = jnp.isfinite(primals[0]) & (norm > 0)
    return norm, jnp.where(usable, tangents[0], 0) / (2 * jnp.where(usable, norm, 1))


@partial(jax.jit, static_argnums=0)
def _formed_norm(block: Block, grads: BlockGrads, j: jax.Array) -> jax.Array:
    loops = grads.norm.ndim - 1
    return over_layers(
        lambda x: block.arithmetic.norm(gradients(block, x)), loops, example(grads.terms, j, loops)
    )


@jax.jit
def doubted_and_not_zero(grads: BlockGrads) -> jax.Array:
    """Masked and saturated examples have no gradient at all. They are common, and need no forming."""

    def is_zero(terms: Terms) -> jax.Array:
        return reduce(jnp.logical_and, [term.is_zero() for term in terms])

    are_zero = over_layers(is_zero, grads.norm.ndim - 1, grads.terms)
    return jnp.asarray(grads.doubted) & ~((grads.gram_sum == 0) & are_zero)


def sharing_an_exit(blocks: Sequence[Block], grads: Sequence[BlockGrads], are_held: bool) -> list[list[int]]:
    """Group the indices of the blocks that one exit should look after: those on the same devices.

    An exit keeps its blocks' factors alive. So unless they `are_held` anyway, a block has its own on a CPU,
    where a branch costs nothing.
    """
    groups: dict[Any, list[int]] = {}
    for i, (block, x) in enumerate(zip(blocks, grads, strict=True)):
        waits = block.arithmetic.device.waits_at_branches
        shares = (x.doubted is not None and (are_held or waits)) or (x.factor_norms is not None and waits)
        groups.setdefault(sharding.varying_axes(x.norm) if shares else i, []).append(i)
    return list(groups.values())


def by_example(flags: Sequence[jax.Array], axis: int = 0) -> jax.Array:
    """`[m]`: whether an example has any of its flags set. The examples are along `axis`."""
    return reduce(jnp.logical_or, [jnp.moveaxis(x, axis, 0).any(range(1, x.ndim)) for x in flags])


def for_each(flagged: jax.Array, step: Callable[[jax.Array, State], State], state: State) -> State:
    """`state = step(j, state)` for each j with `flagged[j]`, where j is `[1]`. It has no transpose."""
    m = len(flagged)

    def next_after(done: jax.Array | int) -> jax.Array:
        examples = jnp.arange(m, dtype=jnp.int32)
        return jnp.min(jnp.where(flagged & (examples > done), examples, m))

    def body(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        j, state = carry
        return next_after(j), step(j[None], state)

    with jax.named_scope(EXIT):
        return lax.while_loop(lambda carry: carry[0] < m, body, (next_after(-1), state))[1]


def example(tree: Any, j: jax.Array, axis: int = 0) -> Any:
    """The examples `j` of each array.

    A gather moves one example between devices where a dynamic slice would gather them all.
    """
    index = *[slice(None)] * axis, j
    return map_rows(lambda x: x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)
