"""Refuse a `shard_map` whose result for one example depends on which others there are."""

from collections.abc import Sequence
from typing import Any

import jax

from pergrad._core.messages import current_line
from pergrad._core.operands import ByPlace, pull_back
from pergrad._core.trial import trial
from pergrad._devices.sharding import axes_by_dim, mesh_axes
from pergrad._sharded.region import Region, talks_over
from pergrad._tracing import flow
from pergrad._tracing.program import Body, Step, Value, from_jaxpr, user_line


def refuse_mixing(region: Region, caller: str) -> None:
    axes, body = list(region.batch_axes), from_jaxpr(region.eqn.params["jaxpr"], values_only=True)
    place = f"{caller}: the shard_map at {current_line()}"
    examples, shards = [], []
    for value, spec, dim in zip(body.inputs, region.eqn.params["in_specs"], region.batch_dims, strict=True):
        if dim is None and mesh_axes(spec) & {*axes}:
            shards.append(value)
        elif dim is not None:
            examples.append(value)
            if {*axes_by_dim(spec)[dim]} != {*axes}:
                raise ValueError(
                    f"{place} splits the batch over {axes} in one operand and over fewer axes in another, so "
                    "a device pairs different examples. Give the batch the same mesh axes in all of in_specs."
                )

    if step := _collective_on(body, examples, axes) or _count(body, shards, axes) or _in_a_rule(region):
        raise ValueError(
            f"{caller}: the loss calls {step.primitive.name} on the examples at {user_line(step)}, over the "
            f"mesh axes {axes} that split the batch. That lets examples on different devices meet. Return "
            "each example's result from the shard_map, with those axes in out_specs, and reduce it outside. "
            "Shard experts over an axis that does not split the batch."
        )
    gathered = {value for step in _collectives(body, axes) for value in step.outputs}
    if not flow.upstream(body, body.outputs, given=gathered).isdisjoint(shards):
        raise ValueError(
            f"{place} splits both the batch and another array over the mesh axes {axes}, so what an example "
            "meets depends on its device. all_gather that array first. If it holds data of the examples, "
            "keep its batch axis apart, and flatten it inside the shard_map."
        )
    of_examples = flow.downstream(body, examples)
    for value, spec in zip(body.outputs, region.eqn.params["out_specs"], strict=True):
        if value in of_examples and not {*axes} <= mesh_axes(spec):
            raise ValueError(
                f"{place} returns a result of the examples as if it were the same on all devices. Name the "
                f"mesh axes {axes} that split the batch in its out_specs."
            )


def _collectives(body: Body, axes: Sequence[Any]) -> list[Step]:
    return [step for step in body.walk() if not step.bodies and talks_over(step.eqn, axes)]


def _collective_on(body: Body, starts: Sequence[Value], axes: Sequence[Any]) -> Step | None:
    """The first that carries something from `starts` to the results."""
    between = flow.downstream(body, starts) & flow.upstream(body, body.outputs)
    return next((step for step in _collectives(body, axes) if step in between), None)


def _count(body: Body, shards: Sequence[Value], axes: Sequence[Any]) -> Step | None:
    """A collective on what is no part of a weight, such as the number of tokens, would count the copies."""
    of_shards, used = flow.downstream(body, shards), flow.upstream(body, body.outputs)
    return next((x for x in _collectives(body, axes) if x.inputs and x in used - of_shards), None)


def _in_a_rule(region: Region) -> Step | None:
    """A custom derivative can let examples meet where its function does not."""
    types = [operand.aval for operand in region.eqn.invars]
    examples = [i for i, dim in enumerate(region.batch_dims) if dim is not None]
    moving = [i for i in examples if region.body.inputs[i].is_float]
    floats = {i: region.eqn.outvars[i].aval for i, x in enumerate(region.body.outputs) if x.is_float}

    def derivative(operands: Sequence[Any], cotangents: ByPlace) -> Any:
        return pull_back(region.bind, operands, moving, cotangents)

    with region.eqn.ctx.manager:
        if (jaxpr := trial(jax.make_jaxpr(derivative), types, floats)) is None:
            return None
    program = from_jaxpr(jaxpr)
    of_examples = {*(program.inputs[i] for i in examples), *program.inputs[len(types) :]}
    for step in program.steps:
        if step.primitive is region.eqn.primitive:
            body = from_jaxpr(step.params["jaxpr"], values_only=True)
            starts = [x for x, outer in zip(body.inputs, step.inputs, strict=True) if outer in of_examples]
            if found := _collective_on(body, starts, region.batch_axes):
                return found
            reached = flow.downstream(body, starts)
            of_examples.update(x for x, own in zip(step.outputs, body.outputs, strict=True) if own in reached)
        elif not of_examples.isdisjoint(step.operands):
            of_examples.update(step.outputs)
    return None
