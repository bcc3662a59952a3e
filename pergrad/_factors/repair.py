"""The examples whose Gram sum cannot be trusted: form their gradients, one example at a time.

The loops run once for each such example, so an ordinary batch pays one comparison.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.shared import map_rows
from pergrad._devices import sharding
from pergrad._factors.block import BlockGrads
from pergrad._factors.methods import Block

State = TypeVar("State")

REPAIR, SECOND_PRODUCT = "pergrad_repair", "pergrad_second_product"
"""They name the loops in a compiled program, for a tool that has to know how often they run."""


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
