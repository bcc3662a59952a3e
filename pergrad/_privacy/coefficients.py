"""From norms, example weights and a rule to what each example's gradient is multiplied by."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.numerics import common_dtype, leading, times_rows, whole_norm
from pergrad._gradients.leaf import LeafGrads, totals
from pergrad._inputs.parameters import Params
from pergrad._inputs.prefix import assign
from pergrad._privacy.rules import NormRule, Rule


def coefficients(rule: Rule | None, norms: Any, example_weights: jax.Array) -> list[jax.Array]:
    """For each leaf of `norms`, what its unweighted gradients are multiplied by: `[m]`, or `[m, L]`."""
    leaves: Sequence[jax.Array] = jax.tree.leaves(norms)
    if rule is None:
        return [example_weights] * len(leaves)
    norm = whole_norm(leaves)
    keep = jnp.isfinite(norm) & jnp.isfinite(example_weights) & (example_weights != 0)

    def kept(x: jax.Array) -> jax.Array:
        return jnp.where(leading(keep, x.ndim), x, 0)

    # A rule sees a dropped example as one without a gradient, so no NaN can spread from it.
    norms, example_weights = jax.tree.map(kept, (norms, example_weights))
    if isinstance(rule, NormRule):
        of_rule, remaining = rule.coefficients(norms, example_weights), jnp.ones_like(example_weights)
    else:
        of_rule = rule(jax.tree.map(lambda n: times_rows(n, example_weights) ** 2, norms))
        remaining = example_weights
    values, groups = assign(of_rule, norms, "the rule's result")
    for group, leaf in zip(groups, leaves, strict=True):
        if jnp.shape(values[group]) not in (example_weights.shape, leaf.shape):
            raise ValueError(
                f"the rule gave factors of shape {jnp.shape(values[group])} for {len(example_weights)} "
                "examples. Return one factor for each example, or a tree of those that is a prefix of "
                "params. Only a leaf that stacks names may have the factors [m, L]."
            )

    def finish(value: Any) -> jax.Array:
        c = times_rows(kept(jnp.asarray(value, norm.dtype)), remaining)
        # Outside the normal range of floats, c would be rounded far from what the rule meant.
        lost = jnp.isinf(c) | ((c != 0) & (abs(c) < jnp.finfo(c.dtype).tiny))
        return jnp.where(lost | (jnp.isnan(c) & leading(norm == 0, c.ndim)), 0, c)

    finished = {group: finish(values[group]) for group in dict.fromkeys(groups)}
    return [finished[group] for group in groups]


def leaf_coefficients(
    rule: Rule | None, params: Params, grads: Sequence[LeafGrads], example_weights: jax.Array
) -> list[jax.Array]:
    """`coefficients`, for the gradients of each leaf of `params`."""
    return coefficients(rule, params.like([x.norm_to_clip for x in grads]), example_weights)


def rescaled_totals(rule: Rule, leaves: Sequence[LeafGrads], tree: Any, count: int = 1) -> list[jax.Array]:
    """The sum of each leaf's weighted and rescaled gradients over `count`, in float32 or wider."""
    example_weights, norms = leaves[0].example_weights, [leaf.norm_to_clip for leaf in leaves]
    if all(leaf.example_weights is example_weights for leaf in leaves):
        return totals(
            leaves, [c / count for c in coefficients(rule, jax.tree.unflatten(tree, norms), example_weights)]
        )
    # Leaves from different calls may be weighted differently. Each then has a share of the largest weight.
    own = [leaf.example_weights.astype(common_dtype(*(x.example_weights for x in leaves))) for leaf in leaves]
    example_weights = reduce(lambda a, b: jnp.where((abs(b) > abs(a)) | jnp.isnan(b), b, a), own)
    usable = jnp.isfinite(example_weights) & (example_weights != 0)
    shares = [
        jnp.where((w == example_weights) | ~usable, 1, w / jnp.where(usable, example_weights, 1)) for w in own
    ]
    norms = [
        times_rows(jnp.where(leading(s == 0, n.ndim), 0, n), abs(s))
        for n, s in zip(norms, shares, strict=True)
    ]
    each = coefficients(rule, jax.tree.unflatten(tree, norms), example_weights)
    return totals(leaves, [times_rows(c, s) / count for c, s in zip(each, shares, strict=True)])
