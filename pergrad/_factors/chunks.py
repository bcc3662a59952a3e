"""Working through the examples a few at a time, so that only those few gradients are formed at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad

from pergrad._core.shared import map_rows


def chunk_count(total: int, most: int) -> int:
    """The fewest equal chunks of `total` things with up to `most` in each, or else one in each."""
    size = max(min(most, total), 1)
    while total % size:
        size -= 1
    return total // size


def chunk(tree: Any, k: jax.Array, count: int) -> Any:
    """The examples k, k + count, and so on. Each device of a sharded batch then has a share."""

    def take(x: jax.Array) -> jax.Array:
        dealt = x.reshape(len(x) // count, count, *x.shape[1:])
        return lax.dynamic_index_in_dim(dealt, k, 1, keepdims=False)

    return map_rows(take, tree)


def over_chunks(part: Callable[[jax.Array], tuple[Any, Any]], count: int) -> tuple[Any, Any]:
    """Run `part(k) -> (a tree to add up, a tree of rows)` for each chunk. Rows come as `[count, size]`."""
    part, steps = jax.jit(part), jnp.arange(count, dtype=jnp.int32)  # One trace gives the types and the loop.
    jaxpr, (to_add, _) = jax.make_jaxpr(part, return_shape=True)(steps[0])
    leaves, structure = jax.tree.flatten(to_add)
    zeros = jax.tree.unflatten(structure, map(ad.zeros_like_aval, jaxpr.out_avals[: len(leaves)]))

    def step(totals: Any, k: jax.Array) -> tuple[Any, Any]:
        more, rows = part(k)
        return jax.tree.map(jnp.add, totals, more), rows

    return lax.scan(step, zeros, steps)


def in_order(rows: jax.Array) -> jax.Array:
    """The rows that `over_chunks` gives, in the order of the examples."""
    return lax.collapse(jnp.moveaxis(rows, 0, 1), 0, 2)


def map_chunks(function: Callable[[Any], jax.Array], tree: Any, count: int) -> jax.Array:
    """`function(tree)`, where that treats each example apart, in `count` chunks."""
    if count == 1:
        return function(tree)
    return in_order(over_chunks(lambda k: (None, function(chunk(tree, k, count))), count)[1])


def add_up(part: Callable[[jax.Array], jax.Array], count: int) -> jax.Array:
    """`Σ_k part(k)`, one at a time. Its derivative keeps no part's intermediates either."""
    part = jax.checkpoint(part, prevent_cse=False)
    return over_chunks(lambda k: (part(k), None), count)[0]
