"""Turn a `shard_map` into ordinary steps, so that the weights in it can be followed to their products.

A manual axis is a `vmap` over the devices' blocks, and JAX's rules for `vmap` know every collective.
The compiler then shards the steps again.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives

from pergrad._core.operands import jvp
from pergrad._devices import sharding
from pergrad._inputs.arrays import is_key
from pergrad._sharded.region import Region, talks_over
from pergrad._tracing import flow, kinds
from pergrad._tracing.obstacles import is_unusual
from pergrad._tracing.program import Body, Step, evaluate, from_jaxpr, user_line

_TYPE_ONLY = {"pvary", "sharding_constraint"}
_REDUCTIONS: dict[str, Any] = {
    "psum": lax.reduce_sum, "psum_invariant": lax.reduce_sum, "pmax": lax.reduce_max, "pmin": lax.reduce_min,
}  # fmt: skip

Rules = Mapping[Step, Body]


def is_worthwhile(region: Region, batch_sizes: Sequence[int]) -> bool:
    """Whether it has a layer on what may be a weight, and nothing that has to stay as it is."""
    weights = []
    for value in region.body.inputs:
        if value.is_float and len(value.shape) > 1 and value.shape[0] not in (0, *batch_sizes):
            weights.append(value)
    reached = flow.downstream(region.body, weights)
    steps = region.body.steps
    has_a_layer = any(step.primitive in kinds.LAYERS and step in reached for step in steps)
    return has_a_layer and reason_to_keep(region) is None


def reason_to_keep(region: Region) -> str | None:
    """Why dissolving it might change a result, in words for `explain`. None if it cannot."""
    for step in region.body.steps:
        if not _is_plain(region, step):
            return f"it holds {step.primitive.name} at {user_line(step)}"
    if not _copies_are_equal(region):
        return "a result may differ along a mesh axis that out_specs omits"
    return None


def _copies_are_equal(region: Region) -> bool:
    """Whether each result is the same along the mesh axes that its spec omits, as `check_vma` would show.

    If it is not, JAX returns the first device's result, and differentiates the mean of them all.
    """
    params, body = region.eqn.params, region.body
    if params["check_vma"]:
        return True
    differs_along = dict(zip(body.inputs, map(sharding.mesh_axes, params["in_specs"]), strict=True))
    for step in body.steps:
        axes = set[Any]().union(*(differs_along.get(value, ()) for value in step.operands))
        named = {axis for axis in region.manual_axes if talks_over(step.eqn, [axis])}
        agrees = step.primitive.name in (*_REDUCTIONS, "all_gather")
        differs_along.update(dict.fromkeys(step.outputs, axes - named if agrees else axes | named))
    pairs = zip(body.outputs, params["out_specs"], strict=True)
    return all(differs_along.get(value, set()) <= sharding.mesh_axes(spec) for value, spec in pairs)


def _is_plain(region: Region, step: Step) -> bool:
    if step.params.get("axis_index_groups") is not None:
        return False
    if step.primitive.name in (*_TYPE_ONLY, *_REDUCTIONS):
        return True
    # A rule with `symbolic_zeros` may do something else for other perturbed operands.
    if step.primitive is primitives.custom_jvp_call_p and not step.params.get("symbolic_zeros"):
        return not any(talks_over(step.eqn, [axis]) for axis in region.manual_axes)
    return not (step.bodies or is_unusual(step))


def dissolved(region: Region, operands: Sequence[Any]) -> list[jax.Array]:
    """The region's results for one copy of the example."""
    params, axes = region.eqn.params, region.manual_axes
    specs = []
    for spec, dim in zip(params["in_specs"], region.batch_dims, strict=True):
        specs.append(spec if dim is None else region.without_batch_axes(spec))
    result_specs = list(map(region.without_batch_axes, params["out_specs"]))

    customs = [step for step in region.body.steps if step.primitive is primitives.custom_jvp_call_p]
    rules = {step: _rule_of(region, step) for step in customs}
    function: Callable[..., Any] = partial(_evaluate, rules, region.body)
    for name in reversed(axes):
        in_axes = [0 if name in sharding.mesh_axes(spec) else None for spec in specs]
        function = jax.vmap(function, (in_axes,), axis_name=name, axis_size=region.mesh.shape[name])

    results = function(list(map(partial(_into_blocks, region), map(jnp.asarray, operands), specs)))
    return list(map(partial(_from_blocks, region), results, result_specs))


def _bind(rules: Rules, step: Step, operands: Sequence[Any]) -> list[Any]:
    """Evaluate a step without the manual mesh that it was traced on."""
    if step.primitive.name in _TYPE_ONLY:
        return list(operands)
    if step in rules:
        return _custom_jvp(step, rules[step], operands)
    primitive, params = step.eqn.primitive, dict(step.eqn.params)
    if reduce := _REDUCTIONS.get(primitive.name):  # On an explicit mesh, JAX fails to compile their `vmap`.
        return [reduce(lax.all_gather(x, params["axes"]), (0,)) for x in operands]
    params.update({name: None for name in ("sharding", "out_sharding") if name in params})
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _evaluate(rules: Rules, program: Body, operands: Sequence[Any]) -> list[Any]:
    given = dict(zip(program.inputs, operands, strict=True))
    for value in (*program.outputs, *(value for step in program.steps for value in step.operands)):
        if value.is_concrete and not is_key(value.constant):  # Even a literal's type names the manual mesh.
            given[value] = np.array(value.constant, value.aval.dtype)
    return evaluate(program.steps, given, program.outputs, partial(_bind, rules))


def _rule_of(region: Region, step: Step) -> Body:
    """From a `custom_jvp`'s operands and the tangents of its floats, to its results and theirs."""
    types = [value.aval for value in step.operands]
    floats = {i: value.aval for i, value in enumerate(step.operands) if value.is_float}
    return from_jaxpr(region.trace_inside(partial(jvp, step.bind), types, floats), values_only=True)


def _custom_jvp(step: Step, rule: Body, operands: Sequence[Any]) -> list[Any]:
    """The user's function and rule hold on to the manual mesh, so both are dissolved too."""

    @jax.custom_jvp
    def function(*operands: Any) -> list[Any]:
        return _evaluate({}, from_jaxpr(step.params["call_jaxpr"], values_only=True), operands)

    @function.defjvp
    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
        floats = [x for x, value in zip(tangents, step.operands, strict=True) if value.is_float]
        results = _evaluate({}, rule, [*primals, *floats])
        return results[: len(step.outputs)], results[len(step.outputs) :]

    return function(*operands)


def _into_blocks(region: Region, x: Any, spec: jax.P) -> Any:
    """One leading axis for each mesh axis that splits `x`, in the order of the mesh."""
    shape: list[int] = []
    places, split = {}, []
    for size, names in zip(x.shape, sharding.axes_by_dim(spec, x.ndim), strict=True):
        for name in names:
            places[name] = len(shape)
            shape.append(region.mesh.shape[name])
        shape.append(size // prod(region.mesh.shape[name] for name in names))
        split += [*names, None]
    leading = [places[name] for name in region.manual_axes if name in places]
    return jnp.moveaxis(_reshaped(x, shape, jax.P(*split)), leading, range(len(leading)))


def _reshaped(x: jax.Array, shape: Sequence[int], spec: jax.P) -> jax.Array:
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return lax.reshape(x, shape, out_sharding=sharding.only(spec, explicit) if explicit else None)


def _from_blocks(region: Region, blocks: jax.Array, spec: jax.P) -> jax.Array:
    """From one leading axis for each manual axis. Along those that `spec` omits, the blocks are copies."""
    axes = list(region.manual_axes)
    for name in reversed(region.manual_axes):
        if name not in sharding.mesh_axes(spec):
            others = [other for other in sharding.mesh_axes(sharding.spec_of(blocks)) if other != name]
            blocks = sharding.placed(blocks, sharding.only(sharding.spec_of(blocks), others))
            blocks = lax.index_in_dim(blocks, 0, axes.index(name), keepdims=False)
            axes.remove(name)
    order, shape = [], []
    for dim, names in enumerate(sharding.axes_by_dim(spec, blocks.ndim - len(axes)), len(axes)):
        own = [*map(axes.index, names), dim]
        order += own
        shape.append(prod(blocks.shape[axis] for axis in own))
    return _reshaped(blocks.transpose(order), shape, spec)
