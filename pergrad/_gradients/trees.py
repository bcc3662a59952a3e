"""Trees of per-example gradients: factored, or the plain `[m, ...]` arrays of `vmap(grad)`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pergrad._core.linear_map import linear_map
from pergrad._core.numerics import common_dtype
from pergrad._devices import sharding
from pergrad._gradients.factored import is_factored, unsealed
from pergrad._gradients.leaf import LeafGrads, of_arrays, totals
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.examples import check_weights

ONE_GRADIENT = (
    "This needs per-example gradients, and not summed ones: use pergrad.per_example_grads(loss_fn). One "
    "plain gradient g needs a leading axis: jax.tree.map(lambda x: x[None], g)."
)
NOT_SUMMED = (
    "This needs per-example gradients, and not summed ones: use pergrad.per_example_grads(loss_fn) in "
    "place of jax.grad(loss_fn). A wrapper such as optax.MultiSteps cannot pass factored gradients on, so "
    "put it afterwards, as in optax.chain(pergrad.dp_aggregate(...), wrapper(...)). To accumulate a "
    "sample in parts, add up the sums from pergrad.grad, and give their total to pergrad.add_dp_noise."
)
NOT_PRIVATE = (
    "With axis_name, each example changes the gradients of all the others, so no clipping bounds its effect. "
    "For private training, use LayerNorm or GroupNorm, and negatives that are public or inside each example."
)


def materialize(grads: Any) -> Any:
    """The gradients of `per_example_grads` as a tree like params with leaves `[m, ...]`.

    This is what `vmap(grad)` gives, and it takes as much memory.
    """
    leaves, tree = flatten(grads, "materialize")
    formed = []
    for leaf in leaves:
        spec = sharding.prepend(sharding.example_spec(leaf.norm), leaf.info.spec)
        formed.append(sharding.automatic(LeafGrads.weighted_gradients, spec)(leaf))
    return jax.tree.unflatten(tree, in_own_dtypes(formed, leaves))


def weighted_sum(grads: Any, weights: ArrayLike) -> Any:
    """`Σ_j weights[j] · g_j` as a tree like params, without forming any `g_j`.

    Args:
      grads: the gradients of `per_example_grads`.
      weights: `[m]`, bool or real. Weight 0 drops an example, even a NaN one.
    """
    leaves, tree = flatten(grads, "weighted_sum")
    weights = check_weights(weights, len(leaves[0].example_weights), "weighted_sum: weights")

    def add_up(weights: jax.Array) -> list[jax.Array]:
        return in_own_dtypes(
            totals(leaves, [_times(leaf.example_weights, weights) for leaf in leaves]), leaves
        )

    return jax.tree.unflatten(tree, linear_map(add_up, weights))


def _times(own: jax.Array, weights: jax.Array) -> jax.Array:
    dtype = common_dtype(own, weights)
    return own.astype(dtype) * weights.astype(dtype)


def in_own_dtypes(sums: Sequence[jax.Array], leaves: Sequence[LeafGrads]) -> list[jax.Array]:
    return [total.astype(leaf.info.dtype) for total, leaf in zip(sums, leaves, strict=True)]


def flatten(grads: Any, caller: str, advice: str = ONE_GRADIENT) -> tuple[list[LeafGrads], Any]:
    """The leaves of per-example gradients, factored or not, and their tree structure.

    `advice` is for a caller that was given one plain gradient instead.
    """
    items, tree = jax.tree.flatten_with_path(grads, is_leaf=is_factored)
    if not items:
        raise ValueError(
            f"{caller}: the gradients have no leaves. Pass the first result of pergrad.per_example_grads."
        )
    leaves = [_checked(x, f"{caller}: grads{jax.tree_util.keystr(path)}", advice) for path, x in items]
    for (path, _), leaf in zip(items, leaves, strict=True):
        if len(leaf.norm) != len(leaves[0].norm):
            raise ValueError(
                f"{caller}: grads{jax.tree_util.keystr(path)} has {len(leaf.norm)} examples, but "
                f"grads{jax.tree_util.keystr(items[0][0])} has {len(leaves[0].norm)}. {advice}"
            )
    factored = [is_factored(x) for _, x in items]
    if any(factored) and not all(factored):
        # Plain arrays carry no weights, but an example that the factored leaves drop is dropped from them
        # too.
        used = reduce(jnp.logical_or, [leaf.example_weights != 0 for leaf in compress(leaves, factored)])
        for i, leaf in enumerate(leaves):
            if not factored[i]:
                leaves[i] = replace(leaf, example_weights=used.astype(jnp.float32))
    return leaves, tree


def _checked(x: Any, what: str, advice: str) -> LeafGrads:
    if is_factored(x):
        return unsealed(x, what)
    if not is_inexact(x) or x.ndim == 0:
        raise TypeError(f"{what} is not a floating-point array with an example axis. {advice}")
    return of_arrays(jnp.asarray(x))
