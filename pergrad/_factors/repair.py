"""The exit for examples whose Gram sum cannot be trusted: form their gradients, one example at a time.

The loop runs once for each such example, so an ordinary batch pays one comparison.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import leading
from pergrad._core.shared import map_rows
from pergrad._devices import sharding
from pergrad._factors.block import BlockGrads, Terms, gradients, map_layers
from pergrad._factors.methods import Block

State = TypeVar("State")

EXIT = "pergrad_exit"
"""Names the loop in a compiled program, for a tool that has to know how often it runs."""


def norms(blocks: Sequence[Block], grads: Sequence[BlockGrads], are_held: bool) -> list[BlockGrads]:
    """Take the doubted norms from formed gradients. `are_held` is as in `sharing_an_exit`."""
    grads = list(grads)
    for group in sharing_an_exit(blocks, grads, are_held):
        if summed := [i for i in group if grads[i].gram_sum is not None]:
            repaired = _norms(tuple(blocks[i] for i in summed), [grads[i] for i in summed])
            for i, x in zip(summed, repaired, strict=True):
                grads[i] = x._replace(terms=grads[i].terms)
    return grads


@partial(jax.jit, static_argnums=0)
def _norms(blocks: Sequence[Block], grads: Sequence[BlockGrads]) -> list[BlockGrads]:
    constant = lax.stop_gradient(grads)
    zeros, flags = [jnp.zeros_like(x.norm) for x in grads], [jnp.asarray(x.doubted) for x in grads]

    def of_example(j: jax.Array, norms: list[jax.Array]) -> list[jax.Array]:
        own = map(_formed_norm, blocks, example(constant, j))
        return list(map(partial(with_row, j), norms, own))

    def form() -> tuple[list[jax.Array], list[jax.Array]]:
        doubted = list(map(doubted_and_not_zero, constant))
        return for_each(by_example(doubted), of_example, zeros), doubted

    repaired, (formed, flags) = [], lax.cond(by_example(flags).any(), form, lambda: (zeros, flags))
    for x, norm, doubted in zip(grads, formed, flags, strict=True):
        norm = _with_derivative_of(jnp.asarray(x.gram_sum), norm)
        repaired.append(x._replace(terms=(), doubted=doubted).with_formed_norms(norm))
    return repaired


def _with_derivative_of(squared: jax.Array, norm: jax.Array) -> jax.Array:
    """The loop has no derivative, so the Gram sum lends its own: `d‖g‖ = d‖g‖² / 2‖g‖`."""
    usable = jnp.isfinite(squared) & (norm > 0)
    squared = jnp.where(usable, squared, 0)
    return norm + (squared - lax.stop_gradient(squared)) / (2 * jnp.where(usable, norm, 1))


@partial(jax.jit, static_argnums=0)
def _formed_norm(block: Block, grads: BlockGrads) -> jax.Array:
    def of_layer(terms: Terms) -> jax.Array:
        return block.arithmetic.norm(gradients(block, terms))

    return jnp.moveaxis(map_layers(of_layer, grads.norm.ndim - 1, grads.terms), -1, 0)


@jax.jit
def doubted_and_not_zero(grads: BlockGrads) -> jax.Array:
    """Masked and saturated examples have no gradient at all. They are common, and need no forming."""

    def is_zero(terms: Terms) -> jax.Array:
        return reduce(jnp.logical_and, [term.is_zero() for term in terms])

    layers_first = map_layers(is_zero, grads.norm.ndim - 1, grads.terms)
    return jnp.asarray(grads.doubted) & ~((grads.gram_sum == 0) & jnp.moveaxis(layers_first, -1, 0))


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


def by_example(flags: Sequence[jax.Array]) -> jax.Array:
    """`[m]`: whether an example has any of its flags `[m, ...]` set."""
    return reduce(jnp.logical_or, [x.any(range(1, x.ndim)) for x in flags])


def for_each(flagged: jax.Array, step: Callable[[jax.Array, State], State], state: State) -> State:
    """`state = step(j, state)` for each j with `flagged[j]`, where j has the shape `[1]`."""
    m = len(flagged)

    def next_after(done: jax.Array | int) -> jax.Array:
        examples = jnp.arange(m, dtype=jnp.int32)
        return jnp.min(jnp.where(flagged & (examples > done), examples, m))

    def body(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        j, state = carry
        return next_after(j), step(j[None], state)

    with jax.named_scope(EXIT):
        return lax.while_loop(lambda carry: carry[0] < m, body, (next_after(-1), state))[1]


def example(tree: Any, j: jax.Array) -> Any:
    """The examples `j` of each array.

    A gather moves one example between devices where a dynamic slice would gather them all.
    """
    return map_rows(lambda x: x.at[j].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)


def with_row(j: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
    """`rows`, with the first row of `new` as example `j`."""
    return jnp.where(leading(jnp.arange(len(rows), dtype=j.dtype) == j, rows.ndim), new[:1], rows)
