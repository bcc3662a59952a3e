"""`recompute=True`: one forward pass, a backward pass for the norms, and another for the sum.

The second pass sums each layer as it reaches it, and scales the factors. Reweighting the loss instead would
allow one coefficient per example, would let it underflow in half precision, and would go through the user's
custom backward rules, which need not be linear.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import primitives

from pergrad._backward import run
from pergrad._backward.plan import Index
from pergrad._backward.probes import result_types, zeros
from pergrad._backward.reduce import Given, to_repaired_norms
from pergrad._backward.run import Emitted, Pass, PassOutput, Seed
from pergrad._core.numerics import common_dtype, real_dtype, shrink
from pergrad._core.shared import Shared
from pergrad._factors.block import Terms
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block
from pergrad._factors.total import totals
from pergrad._privacy.coefficients import leaf_coefficients
from pergrad._privacy.rules import Rule
from pergrad._summing.stats import Stats, stats_of
from pergrad._tracing.obstacles import is_unusual
from pergrad._tracing.program import Step, evaluate, from_jaxpr, needed_for, read_by, split_by

_NORMS, _SUMS = range(2)
"""The places of the two results of `_norms_and_sums`."""


def clipped_sum(pass_: Pass, rule: Rule | None) -> tuple[list[jax.Array], Stats]:
    leaves, example_weights = pass_.plan.leaves, pass_.example_weights
    dtype = real_dtype(common_dtype(example_weights, *leaves))
    blank = {}
    for i, leaf in enumerate(leaves):
        for j, block in enumerate(leaf.blocks):
            blank[i, j] = (leaf.for_block(block, jnp.zeros_like(example_weights, dtype)),) * 2

    (loss, aux, emitted), backpropagate_again = _first_pass(pass_, run.seed_for(pass_, blank))
    norms = run.reduce_the_rest(pass_, _norms, {}, _part(emitted, _NORMS))
    grads = run.leaf_grads(pass_, norms, loss)
    coefficients = leaf_coefficients(rule, pass_.params, grads, example_weights)
    given = {}
    for i, (leaf, c) in enumerate(zip(leaves, coefficients, strict=True)):
        for j, block in enumerate(leaf.blocks):
            given[i, j] = leaf.for_block(block, c).astype(dtype), norms[i, j].norm_to_clip.astype(dtype)

    @jax.jit
    def second_pass() -> dict[Index, Shared]:
        emitted = backpropagate_again(run.seed_for(pass_, given))
        return run.reduce_the_rest(pass_, _sums, given, _part(emitted, _SUMS))

    # The branch is always taken. Without it XLA would merge the passes and keep the first one's
    # factors, and even behind a barrier it would allocate the second one's buffers at the start.
    sums = jax.lax.cond(jnp.any(grads[0].norm < 0), partial(zeros, result_types(second_pass)), second_pass)
    summed = [run.leaf_sum(pass_.plan, i, sums) for i in range(len(leaves))]
    return summed, stats_of(pass_.params, PassOutput(loss, aux, grads))


def _first_pass(pass_: Pass, seed: Seed) -> tuple[tuple[jax.Array, Any, Emitted], Callable[[Seed], Emitted]]:
    """The results for `seed`, and a function that backpropagates from another."""

    def from_the_start(later: Seed) -> Emitted:
        _, _, (emitted,) = run.backpropagate(pass_, _norms_and_sums, [later])
        return emitted

    def both(later: Seed) -> Any:
        loss, aux, (first, second) = run.backpropagate(pass_, _norms_and_sums, [seed, later])
        return (loss, aux, first), second

    if pass_.plan.traced.obstacle is None:
        return _in_two_stages(both, seed)
    # The examples run in a loop, which keeps no forward pass.
    loss, aux, (emitted,) = run.backpropagate(pass_, _norms_and_sums, [seed])
    return (loss, aux, emitted), from_the_start


def _in_two_stages(function: Callable[[Any], tuple[Any, Any]], like: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The first result of `function`, which may not depend on its argument, and a function for the second."""
    jaxpr, (first, second) = jax.make_jaxpr(function, return_shape=True)(like)
    program, count = from_jaxpr(jaxpr), len(jax.tree.leaves(first))
    early, late = split_by(program.steps, program.inputs)
    # What is cheap is computed again, so that the results of products are kept and not what follows from
    # them.
    late = needed_for([*filter(_is_cheap, early), *late], program.outputs[count:])
    kept = read_by(late, program.outputs[count:], program.inputs)
    arrays = evaluate(early, {}, program.outputs[:count] + kept)

    def second_stage(argument: Any) -> Any:
        given = dict(zip(kept + program.inputs, arrays[count:] + jax.tree.leaves(argument), strict=True))
        return jax.tree.unflatten(jax.tree.structure(second), evaluate(late, given, program.outputs[count:]))

    return jax.tree.unflatten(jax.tree.structure(first), arrays[:count]), second_stage


def _is_cheap(step: Step) -> bool:
    is_product = step.primitive in (lax.dot_general_p, lax.conv_general_dilated_p)
    may_be_dear = is_unusual(step) and step.primitive is not primitives.custom_jvp_call_p
    return not (is_product or may_be_dear or step.bodies or step.eqn.effects)


def _norms_and_sums(
    blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given
) -> dict[Index, Any]:
    """Both passes share the scans' taps. Each reads one of these results, and JAX drops the other."""
    norms, sums = _norms(blocks, terms, given), _sums(blocks, terms, given)
    return {index: (norms[index], sums[index]) for index in terms}


def _part(emitted: Emitted, which: int) -> Emitted:
    return emitted._replace(of_scans={index: both[which] for index, both in emitted.of_scans.items()})


def _norms(blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given) -> dict[Index, Any]:
    return {index: x._replace(terms=()) for index, x in to_repaired_norms(blocks, terms, given).items()}


def _sums(blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given) -> dict[Index, Any]:
    """A second pass may round otherwise, so keep each example within the norm that the rule saw."""
    grads, coefficients = [], []
    for index, block in blocks.items():
        x, (c, seen) = measure(block, terms[index]), given[index]
        seen = seen.astype(x.norm.dtype)
        coefficients.append(c * shrink(x.norm_to_clip, seen).astype(c.dtype))
        if x.doubted is not None:
            x = x._replace(norm=jnp.where(x.doubted, seen, x.norm), doubted=x.doubted & (seen != 0))
        grads.append(x)
    sums = totals(list(blocks.values()), grads, coefficients, are_held=False)
    return dict(zip(blocks, map(Shared.of, sums), strict=True))
