"""Show a scan's tap the whole batch, inside a pass that is written for one example."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from pergrad._core.shared import join_shared, split_shared


def batchwise(reduce: Callable[..., Any], spec: jax.P) -> Callable[..., tuple[Any, Any]]:
    """A function of one example that, under `vmap`, calls `reduce(spec, ...)` once on the whole batch.

    Its branches then stay real ones, where `vmap` would run both sides for every example. It gives the
    results that have a row for each example, and apart from them those that are `Shared`.
    """

    @custom_vmap
    def one(read: Any, *own: Any) -> Any:
        results = reduce(jax.P(), read, *jax.tree.map(_as_one_row, own))
        return jax.tree.map(_only_row, split_shared(results))

    @one.def_vmap
    def many(m: int, is_batched: Any, read: Any, *own: Any) -> Any:
        def for_all(batched: bool, x: jax.Array) -> jax.Array:
            return x[0] if batched else x

        def for_each(batched: bool, x: jax.Array) -> jax.Array:
            return x if batched else jax.lax.broadcast(x, (m,))

        read = jax.tree.map(for_all, is_batched[0], read)
        rows, shared = split_shared(reduce(spec, read, *jax.tree.map(for_each, tuple(is_batched[1:]), own)))
        results_batched = jax.tree.map(lambda _: True, rows), jax.tree.map(lambda _: False, shared)
        return (rows, jax.tree.map(_only_row, shared)), results_batched

    return one


def joined(rows: Any, shared: Any) -> Any:
    """The two results of `batchwise` for a batch, as one tree again."""
    return join_shared(rows, jax.tree.map(_as_one_row, shared))


def _as_one_row(x: jax.Array) -> jax.Array:
    return jax.lax.broadcast(x, (1,))


def _only_row(x: jax.Array) -> jax.Array:
    return jax.lax.squeeze(x, [0])
