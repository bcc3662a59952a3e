"""Work through a batch a few examples at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._backward.run import Pass
from pergrad._core.shared import map_rows
from pergrad._devices import sharding
from pergrad._factors.chunks import chunk, in_order, over_chunks


def in_microbatches(run: Callable[[Pass], tuple[Any, Any]], whole_batch: Pass, size: int) -> tuple[Any, Any]:
    """`run(whole_batch)`, with at most `size` examples at a time.

    `run` gives a tree of arrays to add up, and a tree of arrays with a row for each example.

    Microbatch k of n holds the examples k, k + n, k + 2n, ... So each takes the same number from
    every device of a data-parallel batch, and no example moves.
    """
    columns, example_weights = whole_batch.columns, whole_batch.example_weights
    m = len(example_weights)
    if size >= m:
        return run(whole_batch)
    examples = sharding.example_spec(example_weights)
    size = sharding.fit(size, example_weights)
    count = -(-m // size)

    def take(k: jax.Array, x: jax.Array) -> jax.Array:
        if m == size * count:
            return chunk(x, k, count)
        return x.at[k + count * jnp.arange(size, dtype=k.dtype)].get(mode="clip")

    def microbatch(k: jax.Array) -> tuple[Any, Any]:
        taken = [sharding.automatic(take, sharding.spec_of(x))(k, x) for x in columns]
        padded = sharding.automatic(
            lambda k, w: jnp.where(k + count * jnp.arange(size, dtype=k.dtype) < m, take(k, w), 0), examples
        )
        return run(whole_batch._replace(columns=taken, example_weights=padded(k, example_weights)))

    totals, rows = over_chunks(microbatch, count)
    without_padding = sharding.automatic(lambda x: in_order(x)[:m], examples)
    # What the examples share is the same in every microbatch.
    return totals, map_rows(without_padding, rows, lambda each: each[0])
