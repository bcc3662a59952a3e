"""Per-layer clipping, which can sum a group of parameters before the other groups' norms are known.

In a scan, each step clips and sums its own layer. Outside, a group's sum depends on that group alone, so XLA
can free its factors at once. A group that is spread over several such places is held until the pass is over.

The straight pass has no branch, and leaves an example out of a group where it doubts it. Its factors are gone
by then. So the exit backpropagates each such example again, alone, with its gradients formed.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._backward import run
from pergrad._backward.plan import Index, Plan
from pergrad._backward.reduce import Given
from pergrad._backward.run import Pass, PassOutput
from pergrad._core.numerics import common_dtype, leading, real_dtype, whole_norm
from pergrad._core.shared import Shared
from pergrad._devices import sharding
from pergrad._factors import repair, rounding, total
from pergrad._factors.block import BlockGrads, Terms, gradients
from pergrad._factors.formed import Formed
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block
from pergrad._gradients.leaf import totals
from pergrad._privacy.coefficients import coefficients, leaf_coefficients
from pergrad._privacy.rules import Clip, ClipPerLayer, Group, Rule
from pergrad._summing import open_loops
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
        # One bound over the steps of a loop needs all their norms, so that group waits for the end.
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


class _Weights(NamedTuple):
    """The example weights `[m, *loops]` of each early group, and those `[m]` of all the other parameters."""

    early: list[jax.Array]
    late: jax.Array


class _Result(NamedTuple):
    """Of one pass. The sums may hold parts of an example that turned out bad in a later layer."""

    loss: jax.Array
    aux: Any
    norms: dict[Index, BlockGrads]
    sums: list[jax.Array]
    left_out: _Weights


def clipped_sum(
    pass_: Pass, rule: Rule | None, groups: Sequence[EarlyGroup]
) -> tuple[list[jax.Array], Stats]:
    leaves, one_pass = pass_.plan.leaves, partial(_one_pass, rule, groups)

    def attempt(example_weights: jax.Array) -> tuple[Any, jax.Array]:
        firsts = [group.blocks[0] for group in groups]
        early = [leaves[i].for_block(leaves[i].blocks[j], example_weights) for i, j in firsts]
        straight = one_pass(pass_, _Weights(early, example_weights), form=False)
        sums, norms = _exit(partial(one_pass, form=True), pass_, straight)
        grads = run.leaf_grads(pass_, norms, straight.loss)
        stats = stats_of(pass_.params, PassOutput(straight.loss, straight.aux, grads))
        is_bad = ~jnp.isfinite(whole_norm([x.norm_to_clip for x in grads]))
        return (sums, stats), is_bad & (example_weights != 0)

    return open_loops.without_bad_examples(attempt, pass_.example_weights)


def _exit(
    formed_pass: Callable[[Pass, _Weights], _Result], pass_: Pass, straight: _Result
) -> tuple[list[jax.Array], dict[Index, BlockGrads]]:
    """The sums and the norms, with what the straight pass left out."""
    doubts = {index: x.doubted for index, x in straight.norms.items() if x.doubted is not None}
    if not doubts:
        return straight.sums, straight.norms
    size = sharding.fit(1, pass_.example_weights)  # On an explicit mesh, each device needs a row.

    def copies(j: jax.Array, x: jax.Array) -> jax.Array:
        return repair.example(x, jnp.repeat(j, size))

    def counted_once(j: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.where(leading(jnp.arange(size) == 0, weights.ndim), copies(j, weights), 0)

    def add_example(j: jax.Array, state: Any) -> Any:
        sums, norms = state
        columns = [sharding.automatic(copies, sharding.spec_of(x))(j, x) for x in pass_.columns]
        weights = jax.tree.map(
            partial(sharding.automatic(counted_once, pass_.example_spec), j), straight.left_out
        )
        own = formed_pass(pass_._replace(columns=columns, example_weights=weights.late), weights)
        norms = {
            index: sharding.automatic(_with_row, pass_.example_spec)(j, x, own.norms[index].norm)
            for index, x in norms.items()
        }
        return list(map(jnp.add, sums, own.sums)), norms

    # A doubted example needs its norm even at weight 0. One that rounding spoiled shows only as left out.
    flagged = repair.by_example([*doubts.values(), *(x != 0 for x in straight.left_out.early)])
    start = straight.sums, {index: straight.norms[index].norm for index in doubts}
    sums, formed = open_loops.differentiable_for_each(flagged, add_example, start)
    return sums, straight.norms | {i: straight.norms[i].with_formed_norms(x) for i, x in formed.items()}


def _with_row(j: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.where(leading(jnp.arange(len(rows), dtype=j.dtype) == j, rows.ndim), new[:1], rows)


def _one_pass(
    rule: Rule | None, groups: Sequence[EarlyGroup], pass_: Pass, weights: _Weights, form: bool
) -> _Result:
    leaves = pass_.plan.leaves
    dtype = real_dtype(common_dtype(weights.late, *leaves))
    given = {}
    for group, own in zip(groups, weights.early, strict=True):
        given[group.blocks[0]] = own, jnp.zeros_like(own, dtype) + group.bound.astype(dtype)[None]
    # The pass runs in a loop. The barrier stops XLA from hoisting the work that the weights do not change.
    columns, given = lax.optimization_barrier((pass_.columns, given))
    pass_ = pass_._replace(columns=columns)

    reduction = partial(_clip_and_sum, [x.blocks for x in groups], form)
    loss, aux, (emitted,) = run.backpropagate(pass_, reduction, [run.seed_for(pass_, given)])
    results: dict[Index, _Reduced] = run.reduce_the_rest(pass_, reduction, given, emitted)
    early = {index: x.summed for index, x in results.items() if x.summed is not None}
    sums = {i: run.leaf_sum(pass_.plan, i, early) for i, j in early if j == 0}

    measured = {index: x.grads for index, x in results.items()}
    late = [i for i in range(len(leaves)) if i not in sums]
    late_sums, late_left_out = _sum_the_rest(rule, pass_, measured, loss, late, weights.late)
    sums.update(zip(late, late_sums, strict=True))
    left_out = _Weights([results[x.blocks[0]].left_out for x in groups], late_left_out)
    norms = {index: x._replace(terms=()) for index, x in measured.items()}
    return _Result(loss, aux, norms, [sums[i] for i in range(len(leaves))], left_out)


def _sum_the_rest(
    rule: Rule | None,
    pass_: Pass,
    measured: dict[Index, BlockGrads],
    loss: jax.Array,
    late: Sequence[int],
    weights: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    """The sums of the leaves that are in no early group, and the example weights that those left out."""
    if not late:
        return [], jnp.zeros_like(weights)
    doubts = [x.doubted for (i, _), x in measured.items() if i in late and x.doubted is not None]
    is_doubted = repair.by_example([jnp.zeros_like(weights, bool), *doubts])
    grads = run.leaf_grads(pass_, measured, loss)
    each = leaf_coefficients(rule, pass_.params, grads, jnp.where(is_doubted, 0, weights))
    held = [replace(grads[i], blocks=tuple(map(_doubted_as_bad, grads[i].blocks))) for i in late]
    return totals(held, [each[i] for i in late]), jnp.where(is_doubted, weights, 0)


class _Reduced(NamedTuple):
    """A block's norms, and either its terms, or its sum and the example weights that the sum left out."""

    grads: BlockGrads
    summed: Shared | None = None
    left_out: Any = None


def _clip_and_sum(
    groups: Sequence[list[Index]],
    form: bool,
    blocks: Mapping[Index, Block],
    terms: Mapping[Index, Terms],
    given: Given,
) -> dict[Index, Any]:
    grads = {index: _measured(block, terms[index], form) for index, block in blocks.items()}
    results = {index: _Reduced(x) for index, x in grads.items()}
    for group in (group for group in groups if group[0] in blocks):
        weights, bound = given[group[0]]
        c = coefficients(Clip(bound), whole_norm([grads[i].norm_to_clip for i in group]), weights)[0]
        doubted = repair.by_example([rounding.doubted(blocks[i], grads[i], c) for i in group])
        c, left_out = jnp.where(doubted, 0, c), jnp.where(doubted, weights, 0)
        for i in group:
            summed = total.straight(blocks[i], _doubted_as_bad(grads[i]), c)
            results[i] = _Reduced(grads[i]._replace(terms=()), Shared.of(summed), left_out)
    return results


def _measured(block: Block, terms: Terms, form: bool) -> BlockGrads:
    grads = measure(block, terms)
    if grads.doubted is None:
        return grads
    if form:
        return measure(block, (Formed(lax.optimization_barrier(gradients(block, terms))),))
    return grads._replace(doubted=repair.doubted_and_not_zero(grads))


def _doubted_as_bad(grads: BlockGrads) -> BlockGrads:
    """A doubted example may hold a NaN. A sum masks its factors if its norm is not finite."""
    return (
        grads if grads.doubted is None else grads._replace(norm=jnp.where(grads.doubted, jnp.inf, grads.norm))
    )
