"""Many small blocks of one kind go through one loop, since XLA takes a fixed time to compile each block."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._devices import sharding
from pergrad._factors.methods import Block

T = TypeVar("T")
_MANY = 64
"""Fewer blocks of one kind compile sooner without a loop."""
_IN_A_LOOP = 16
"""The most in one loop. Equal loops are compiled once, where stacking hundreds of arrays takes seconds."""
_SMALL = 2**10
"""The most elements in such a block, and in each of its arrays for one example."""


def each_block(
    function: Callable[[Sequence[Block], Sequence[Any]], list[T]],
    blocks: Sequence[Block],
    arrays: Sequence[Any],
) -> list[T]:
    """`function(blocks, arrays)`, which has to treat each block, with its tree of arrays, apart."""
    kinds: dict[Any, list[int]] = {}
    for i, (block, tree) in enumerate(zip(blocks, arrays, strict=True)):
        leaves, structure = jax.tree.flatten(tree)
        if len(blocks) >= _MANY and _is_small(block, leaves):
            kinds.setdefault((block, structure, *map(jax.typeof, leaves)), []).append(i)
    results: dict[int, T] = {}
    for kind in kinds.values():
        for start in range(0, len(kind) if len(kind) >= _MANY else 0, _IN_A_LOOP):
            group = kind[start : start + _IN_A_LOOP]
            looped = _in_a_loop(function, blocks[group[0]], [arrays[i] for i in group])
            results.update(zip(group, looped, strict=True))
    others = [i for i in range(len(blocks)) if i not in results]
    results.update(
        zip(others, function([blocks[i] for i in others], [arrays[i] for i in others]), strict=True)
    )
    return [results[i] for i in range(len(blocks))]


def _is_small(block: Block, leaves: Sequence[jax.Array]) -> bool:
    """An accelerator would wait at each step of the loop, and a mesh would move what is stacked."""
    if block.arithmetic.device.waits_at_branches or block.method == "derived" or block.layout.size > _SMALL:
        return False
    return all(prod(x.shape[1:]) <= _SMALL for x in leaves) and sharding.no_mesh(*leaves)


@partial(jax.jit, static_argnums=(0, 1))
def _in_a_loop(function: Callable[..., list[T]], block: Block, trees: Sequence[Any]) -> list[T]:
    def one_block(tree: Any) -> T:
        (result,) = function([block], [tree])
        return result

    stacked = jax.tree.map(lambda *each: jnp.stack(each), *trees)
    leaves, structure = jax.tree.flatten(lax.map(one_block, stacked))
    return [jax.tree.unflatten(structure, own) for own in zip(*map(jnp.unstack, leaves), strict=True)]
