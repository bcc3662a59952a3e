"""Per-layer clipping, which can sum a group of parameters before the other groups' norms are known.

In a scan, each step clips and sums its own layer. Outside, a group's sum depends on that group alone, so XLA
can free its factors at once. A group that is spread over several such places is held until the pass is over.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._backward.plan import Index, Plan
from pergrad._backward.reduce import Given
from pergrad._backward.run import (
    Pass,
    PassOutput,
    backpropagate,
    leaf_grads,
    leaf_sum,
    reduce_the_rest,
    seed_for,
)
from pergrad._core.numerics import common_dtype, real_dtype, whole_norm
from pergrad._core.shared import Shared
from pergrad._devices import sharding
from pergrad._factors import total
from pergrad._factors.block import Terms
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block
from pergrad._gradients.leaf import totals
from pergrad._privacy.coefficients import coefficients, leaf_coefficients
from pergrad._privacy.rules import Clip, ClipPerLayer, Group, Rule
from pergrad._summing.retry import without_bad_examples
from pergrad._summing.stats import Stats, stats_of


class EarlyGroup(NamedTuple):
    """Blocks that are clipped together, and their bound in each step of their loops."""

    blocks: list[Index]
    bound: jax.Array


def early_groups(pass_: Pass, rule: Rule | None) -> list[EarlyGroup]:
    """Those of the rule's groups that can be summed early. A leaf has all its blocks in them, or none."""
    plan = pass_.plan
    if not isinstance(rule, ClipPerLayer):
        return []
    # A bad example makes the pass run twice, and a norm of a parameter that is split needs a collective.
    has_effects = any(step.eqn.effects for step in plan.traced.original.walk())
    if has_effects or sharding.varying_axes(pass_.params.leaves) != sharding.varying_axes(pass_.columns):
        return []
    norms = [np.zeros((0, leaf.stack.length) if leaf.stack else 0) for leaf in plan.leaves]
    groups = rule.groups(pass_.params.like(norms))
    if len(groups) == 1 and not jnp.ndim(groups[0].bound):
        return []
    return [early for group in groups for early in _split(group, plan)]


def _split(group: Group, plan: Plan) -> list[EarlyGroup]:
    """Cut a group by the places where its layers are reduced. Nothing, if a layer has parts in several."""
    blocks = {(i, j): block for i in group.leaves for j, block in enumerate(plan.leaves[i].blocks)}
    bound = jnp.asarray(group.bound)
    if not bound.ndim:
        has_loops = any(block.loops for block in blocks.values())
        return [] if has_loops or not blocks else [EarlyGroup(list(blocks), bound)]
    places, bounds = defaultdict(list), {}
    for index, block in blocks.items():
        stack, loops = plan.leaves[index[0]].stack, plan.loops_of[index]
        if stack is None or len(loops) != block.loops:
            return []
        place = loops, tuple(stack.layers_of(block).ravel().tolist())
        places[place].append(index)
        bounds[place] = stack.for_block(block, bound)
    layers = [layer for _, own in places for layer in own]
    if len(set(layers)) < len(layers):
        return []
    return [EarlyGroup(indices, bounds[place]) for place, indices in places.items()]


def clipped_sum(
    pass_: Pass, rule: Rule | None, groups: Sequence[EarlyGroup]
) -> tuple[list[jax.Array], Stats]:
    def attempt(example_weights: jax.Array) -> tuple[Any, jax.Array]:
        sums, output = _one_pass(pass_._replace(example_weights=example_weights), rule, groups)
        stats = stats_of(pass_.params, output)
        is_bad = ~jnp.isfinite(whole_norm([x.norm_to_clip for x in output.grads]))
        return (sums, stats), is_bad & (example_weights != 0)

    return without_bad_examples(attempt, pass_.example_weights)


def _one_pass(
    pass_: Pass, rule: Rule | None, groups: Sequence[EarlyGroup]
) -> tuple[list[jax.Array], PassOutput]:
    """The sums may hold parts of an example that turned out bad in a later layer."""
    leaves, example_weights = pass_.plan.leaves, pass_.example_weights
    dtype = real_dtype(common_dtype(example_weights, *leaves))
    given = {}
    for group in groups:
        i, j = group.blocks[0]
        in_each_step = leaves[i].for_block(leaves[i].blocks[j], example_weights)
        given[i, j] = in_each_step, jnp.zeros_like(in_each_step, dtype) + group.bound.astype(dtype)[None]
    # The NaN retry runs this pass in a while_loop. The barrier stops XLA from hoisting the work that does not
    # depend on the example weights.
    columns, given = lax.optimization_barrier((pass_.columns, given))
    pass_ = pass_._replace(columns=columns)

    reduction = partial(_clip_and_sum, [x.blocks for x in groups])
    loss, aux, (emitted,) = backpropagate(pass_, reduction, [seed_for(pass_, given)])
    results = reduce_the_rest(pass_, reduction, given, emitted)
    grads = leaf_grads(pass_, {index: measured for index, (measured, _) in results.items()}, loss)
    early = {index: summed for index, (_, summed) in results.items() if summed is not None}
    sums = {i: leaf_sum(pass_.plan, i, early) for i, j in early if j == 0}
    if late := [i for i in range(len(leaves)) if i not in sums]:
        each = leaf_coefficients(rule, pass_.params, grads, example_weights)
        sums.update(zip(late, totals([grads[i] for i in late], [each[i] for i in late]), strict=True))
    return [sums[i] for i in range(len(leaves))], PassOutput(loss, aux, grads)


def _clip_and_sum(
    groups: Sequence[list[Index]], blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given
) -> dict[Index, Any]:
    """For each block its norms, and either its sum or its terms."""
    groups = [group for group in groups if group[0] in blocks]
    if any(blocks[group[0]].loops for group in groups):  # One step of a scan is over at once.
        return _together(list(blocks), groups, blocks, terms, given)
    results: dict[Index, Any] = {}
    for group in groups:  # A branch that served several groups would hold them all.
        results |= _together(group, [group], blocks, terms, given)
    return results | _together([index for index in blocks if index not in results], [], blocks, terms, given)


def _together(
    indices: Sequence[Index],
    groups: Sequence[list[Index]],
    blocks: Mapping[Index, Block],
    terms: Mapping[Index, Terms],
    given: Given,
) -> dict[Index, Any]:
    measured = measure([blocks[index] for index in indices], [terms[index] for index in indices])
    grads = dict(zip(indices, measured, strict=True))
    of_blocks = {}
    for group in groups:
        example_weights, bound = given[group[0]]
        norm = whole_norm([grads[index].norm_to_clip for index in group])
        of_blocks.update(dict.fromkeys(group, coefficients(Clip(bound), norm, example_weights)[0]))
    sums = total.totals(
        [blocks[index] for index in of_blocks],
        [grads[index] for index in of_blocks],
        list(of_blocks.values()),
    )
    results: dict[Index, Any] = {index: (x, None) for index, x in grads.items()}
    for index, summed in zip(of_blocks, sums, strict=True):
        results[index] = grads[index]._replace(terms=()), Shared.of(summed)
    return results
