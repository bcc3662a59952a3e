"""One backward pass over a batch, with the plan's taps in place."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._backward.batchwise import batchwise, joined
from pergrad._backward.plan import Index, Plan, Scope
from pergrad._backward.probes import decode
from pergrad._backward.reduce import Given, Reduction, reduce_scope, to_norms, to_repaired_norms
from pergrad._backward.replay import PERTURBATION, Replay
from pergrad._backward.taps import ScanReduction, ScanTap
from pergrad._core.shared import Shared, map_rows
from pergrad._devices import sharding
from pergrad._factors import repair
from pergrad._factors.block import BlockGrads
from pergrad._gradients.leaf import LeafGrads, of_blocks
from pergrad._inputs.parameters import Params
from pergrad._sharded.constraints import ExampleAxis


class Pass(NamedTuple):
    """A plan with its arrays: the parameters, and a batch or a microbatch of examples."""

    plan: Plan
    params: Params
    columns: Sequence[jax.Array]
    example_weights: jax.Array

    @property
    def example_spec(self) -> jax.P:
        return sharding.example_spec(self.columns[0])


class Seed(NamedTuple):
    """What one backward pass starts from.

    Each example has a 1 of its own, so that `vmap` reaches even a layer that ignores the example.
    """

    ones: jax.Array
    given: Given


class Emitted(NamedTuple):
    """What one backward pass leaves: formed gradients, the taps' emissions, and what the scans reduced."""

    formed: dict[int, jax.Array]
    emissions: dict[int, Any]
    of_scans: dict[Index, Any]


class PassOutput(NamedTuple):
    loss: jax.Array
    aux: Any
    grads: list[LeafGrads]


def measured_grads(pass_: Pass) -> PassOutput:
    """Each parameter's per-example gradients, as terms, with their norms."""
    if len(pass_.example_weights) == 0:
        return _for_no_examples(pass_)
    are_held = pass_.plan.goal.holds_layers  # For the sum. Then one exit serves all the layers, at the end.
    reduction = to_norms if are_held else to_repaired_norms
    loss, aux, (emitted,) = backpropagate(pass_, reduction, [seed_for(pass_, {})])
    measured = reduce_the_rest(pass_, reduction, {}, emitted)
    if are_held:
        blocks = [pass_.plan.leaves[i].blocks[j] for i, j in measured]
        repair_all = sharding.automatic_rows(partial(repair.norms, blocks, are_held=True), pass_.example_spec)
        measured = dict(zip(measured, repair_all(list(measured.values())), strict=True))
    return PassOutput(loss, aux, leaf_grads(pass_, measured, loss))


def seed_for(pass_: Pass, given: Given) -> Seed:
    def ones(column: jax.Array) -> jax.Array:
        return jnp.ones(len(column), jnp.float32)

    return Seed(sharding.automatic(ones, pass_.example_spec)(pass_.columns[0]), given)


def backpropagate(
    pass_: Pass, reduction: Reduction, seeds: Sequence[Seed]
) -> tuple[jax.Array, Any, list[Emitted]]:
    """The losses, `aux`, and a backward pass from each seed. `reduction` is applied within the scans.

    If the loss has an obstacle, the user's own function is differentiated one example at a time.
    """
    plan, traced = pass_.plan, pass_.plan.traced
    scans = {number: plan.scopes[x.loops] for number, x in enumerate(plan.taps) if isinstance(x, ScanTap)}
    in_scans = {number: _in_a_scan(pass_, x, reduction, seeds[0].given) for number, x in scans.items()}
    starts = []
    for ones, given in seeds:
        starts.append((ones, {number: _of_scope(scope, given) for number, scope in scans.items()}))

    one_example = partial(_one_example, plan, pass_.params.leaves, Replay(plan, in_scans))
    if traced.obstacle is None:
        name = ExampleAxis(traced.batch_axes) if traced.axis_name is None else traced.axis_name
        each_example = jax.vmap(one_example, out_axes=(0, None), axis_name=name)
    else:
        each_example = partial(jax.lax.map, one_example)
    (loss, aux, own), common = each_example((pass_.columns, starts))

    passes = []
    for (formed, emissions, rows), shared in zip(own, common, strict=True):
        of_scans: dict[Index, Any] = {}
        for number in scans:
            of_scans |= joined(decode(rows[number]), decode(shared[number]))
        passes.append(Emitted(formed, decode(emissions), of_scans))
    return loss, jax.tree.unflatten(traced.aux_tree, aux), passes


def _one_example(plan: Plan, params: Sequence[jax.Array], replay: Replay, inputs: Any) -> Any:
    """What belongs to one example, and the results of the scans that all examples share."""
    example, starts = inputs

    def loss(formed: dict[int, jax.Array], probes: dict[int, Any]) -> Any:
        if plan.traced.obstacle is None:
            (value, *aux), inlets = replay(params, formed, example, probes)
            return (value, inlets), aux
        value, *aux = plan.traced.call([formed.get(i, x) for i, x in enumerate(params)], example)
        return (value, {}), aux

    to_form = {i: x for i, x in enumerate(params) if plan.weights[i].formed}
    (value, _), pull_back, aux = jax.vjp(loss, to_form, replay.probes(), has_aux=True)
    own, common = [], []
    for one, inlets in starts:
        formed, emitted = pull_back((one.astype(value.dtype) * jnp.ones_like(value), inlets))
        emissions = {number: x for number, x in emitted.items() if number not in (PERTURBATION, *inlets)}
        own.append((formed, emissions, {number: emitted[number].own for number in inlets}))
        common.append({number: emitted[number].common for number in inlets})
    return (value, aux, own), common


def _in_a_scan(pass_: Pass, scope: Scope, reduction: Reduction, given: Given) -> ScanReduction:
    def in_one_step(x: jax.Array) -> Any:
        return jax.typeof(x).update(shape=(), sharding=jax.typeof(x).sharding.update(spec=jax.P()))

    reduce = batchwise(partial(reduce_scope, pass_.plan, scope, reduction, {}), pass_.example_spec)
    return ScanReduction(reduce, jax.tree.map(in_one_step, _of_scope(scope, given)))


def _of_scope(scope: Scope, given: Given) -> dict[Index, Any]:
    return {index: given[index] for index in scope.results if index in given}


def reduce_the_rest(pass_: Pass, reduction: Reduction, given: Given, emitted: Emitted) -> dict[Index, Any]:
    """Reduce the blocks that no scan has reduced, and give the results of all."""
    plan, top = pass_.plan, pass_.plan.scopes[()]
    params = dict(zip(plan.traced.leaves, pass_.params.leaves, strict=True))
    read = [params[value] if value in params else value.read_constant() for value in top.reads]
    formed, emissions, of_scans = emitted
    return reduce_scope(plan, top, reduction, formed, pass_.example_spec, read, given, emissions) | of_scans


def leaf_grads(pass_: Pass, measured: Mapping[Index, BlockGrads], loss: jax.Array) -> list[LeafGrads]:
    """Put each parameter together from its blocks."""
    grads = []
    for i, (leaf, param) in enumerate(zip(pass_.plan.leaves, pass_.params.leaves, strict=True)):
        blocks = [measured[i, j] for j in range(len(leaf.blocks))]
        grads.append(of_blocks(leaf, blocks, pass_.example_weights, sharding.shard_axes(param, loss)))
    return grads


def leaf_sum(plan: Plan, i: int, sums: Mapping[Index, Shared]) -> jax.Array:
    """The sum for parameter i, from those of its blocks."""
    leaf = plan.leaves[i]
    return sharding.automatic(leaf.assemble, leaf.spec)([sums[i, j].value for j in range(len(leaf.blocks))])


def _for_no_examples(pass_: Pass) -> PassOutput:
    def with_examples(count: int, x: Any) -> jax.ShapeDtypeStruct:
        return sharding.with_axis(sharding.one_example(x), 0, count)

    def measured(columns: Sequence[jax.Array], example_weights: jax.Array) -> PassOutput:
        return measured_grads(pass_._replace(columns=columns, example_weights=example_weights))

    def zeros_of(x: jax.ShapeDtypeStruct) -> jax.Array:
        return sharding.vary(jnp.zeros(x.shape, x.dtype), sharding.varying_axes(x))

    one = jax.tree.map(partial(with_examples, 1), (pass_.columns, pass_.example_weights))
    return jax.tree.map(zeros_of, map_rows(partial(with_examples, 0), jax.eval_shape(measured, *one)))
