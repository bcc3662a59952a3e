"""Trees of per-example gradients: factored, or the plain `[m, ...]` arrays of `vmap(grad)`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pergrad._core.numerics import common_dtype
from pergrad._devices import sharding
from pergrad._gradients.factored import Factored, LeafInfo, is_factored, of_arrays, totals, unsealed
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.examples import check_weights


def materialize(grads: Any) -> Any:
    """The gradients of `per_example_grads` as a tree like params with leaves `[m, ...]`.

    This is what `vmap(grad)` gives, and it takes as much memory.
    """
    leaves, tree = flatten(grads, "materialize")
    return jax.tree.unflatten(tree, [leaf.gradients() for leaf in leaves])


def weighted_sum(grads: Any, weights: ArrayLike) -> Any:
    """`Σ_j weights[j] · g_j` as a tree like params, without forming any `g_j`.

    Args:
      grads: the gradients of `per_example_grads`.
      weights: `[m]`, bool or real. Weight 0 drops an example, even a NaN one.
    """
    leaves, tree = flatten(grads, "weighted_sum")
    weights = check_weights(weights, len(leaves[0].weight), "weighted_sum: weights")
    sums = totals(leaves, [_times(leaf.weight, weights) for leaf in leaves])
    return jax.tree.unflatten(tree, in_own_dtypes(sums, leaves))


def _times(own: jax.Array, weights: jax.Array) -> jax.Array:
    dtype = common_dtype(own, weights)
    return own.astype(dtype) * weights.astype(dtype)


def in_own_dtypes(sums: Sequence[jax.Array], leaves: Sequence[Factored]) -> list[jax.Array]:
    return [total.astype(leaf.leaf.dtype) for total, leaf in zip(sums, leaves, strict=True)]


def flatten(grads: Any, caller: str) -> tuple[list[Factored], Any]:
    """The leaves of per-example gradients, all as `Factored`, and their tree structure."""
    items, tree = jax.tree.flatten_with_path(grads, is_leaf=is_factored)
    if not items:
        raise ValueError(
            f"{caller}: the gradients have no leaves. Pass the first result of pergrad.per_example_grads."
        )
    leaves = [_checked(x, f"{caller}: grads{jax.tree_util.keystr(path)}") for path, x in items]
    for (path, _), leaf in zip(items, leaves, strict=True):
        if len(leaf.norm) != len(leaves[0].norm):
            raise ValueError(
                f"{caller}: grads{jax.tree_util.keystr(path)} has {len(leaf.norm)} examples, but "
                f"grads{jax.tree_util.keystr(items[0][0])} has {len(leaves[0].norm)}. {NOT_SUMMED}"
            )
    # Plain arrays carry no weights, but an example that the factored leaves drop is dropped from them too.
    if (used := [x.weight != 0 for _, x in items if is_factored(x)]) and len(used) < len(items):
        weight = reduce(jnp.logical_or, used).astype(jnp.float32)
        leaves = [
            x if is_factored(item[1]) else replace(x, weight=weight)
            for item, x in zip(items, leaves, strict=True)
        ]
    return leaves, tree


NOT_SUMMED = (
    "This needs per-example gradients, and not summed ones: use pergrad.per_example_grads(loss_fn) in "
    "place of jax.grad(loss_fn). A wrapper such as optax.MultiSteps cannot pass factored gradients on, so "
    "put it afterwards, as in optax.chain(pergrad.dp_aggregate(...), wrapper(...)), or put it around "
    "pergrad.add_dp_noise and give it the sum from pergrad.grad."
)


def _checked(x: Any, what: str) -> Factored:
    if isinstance(x, Factored):
        return unsealed(x, what)
    if not is_inexact(x) or x.ndim == 0:
        raise TypeError(f"{what} is not a floating-point array with an example axis. {NOT_SUMMED}")
    values = jnp.asarray(x)
    spec = jax.P(*tuple(sharding.spec_of(values))[1:])
    return of_arrays(values, LeafInfo(values.shape[1:], values.dtype, spec, ()))
