"""Work through a batch a few examples at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._backward.probes import result_types, zeros
from pergrad._devices import sharding

Pass = Callable[[Sequence[jax.Array], jax.Array], tuple[Any, Any]]
"""`(columns, weights) -> (arrays to add up, arrays with one row per example)`."""


def in_microbatches(
    run: Pass, columns: Sequence[jax.Array], weights: jax.Array, size: int
) -> tuple[Any, Any]:
    """`run` on the whole batch, with at most `size` examples at a time.

    Microbatch k of n holds the examples k, k + n, k + 2n, ... So each takes the same number from
    every device of a data-parallel batch, and no example moves.
    """
    m = len(weights)
    if size >= m:
        return run(columns, weights)
    examples = sharding.example_spec(weights)
    size = sharding.fit(size, weights)
    count = -(-m // size)

    def take(k: jax.Array, x: jax.Array) -> jax.Array:
        if m == size * count:
            return lax.dynamic_index_in_dim(x.reshape(size, count, *x.shape[1:]), k, 1, False)
        return x.at[k + count * jnp.arange(size)].get(mode="clip")

    def microbatch(k: jax.Array) -> tuple[Any, Any]:
        taken = [sharding.automatic(take, sharding.spec_of(x))(k, x) for x in columns]
        padded = sharding.automatic(
            lambda k, w: jnp.where(k + count * jnp.arange(size) < m, take(k, w), 0), examples
        )
        return run(taken, padded(k, weights))

    # One trace serves for the types of the sums and for the loop.
    microbatch = jax.jit(microbatch)

    def step(totals: Any, k: jax.Array) -> tuple[Any, Any]:
        more, rows = microbatch(k)
        return jax.tree.map(jnp.add, totals, more), rows

    steps = jnp.arange(count)
    totals, rows = lax.scan(step, zeros(result_types(microbatch, steps[0])[0]), steps)

    def in_order(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, 0, 1).reshape(size * count, *x.shape[2:])[:m]

    return totals, jax.tree.map(lambda x: sharding.automatic(in_order, examples)(x), rows)
