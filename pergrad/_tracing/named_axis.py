"""`axis_name`: a loss that may `pmean` or `all_gather` over the examples, as under `jax.vmap`.

The backward pass runs under a `vmap` of that name, whose collectives transpose to collectives. So the
cotangent at example j's layers is that of the sum of all the losses, and gives j's share of its gradient.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from pergrad._core import compat
from pergrad._devices import sharding
from pergrad._tracing import flow
from pergrad._tracing.program import Body, Step, Value, user_line

T = TypeVar("T")
_REDUCTIONS = lax.psum_p, lax.pmax_p, lax.pmin_p


def binding(name: Hashable, size: int, trace: Callable[[], T]) -> T:
    """`trace()`, where the jaxprs that it makes may use the axis."""
    results = []
    jax.vmap(lambda: results.append(trace()), axis_name=name, axis_size=max(size, 1))()
    return results[0]


def collectives(program: Body, derivatives: Mapping[Step, Any]) -> list[Step]:
    """The steps that use a named axis, in their value or in their derivative. Each depends on the example."""
    steps = [step for step in program.walk() if not step.bodies and compat.axis_names(step.eqn.effects)]
    return steps + [step for step, jaxpr in derivatives.items() if compat.axis_names(jaxpr.effects)]


def psum(step: Step, operands: Sequence[Any]) -> list[Any]:
    """On an explicit mesh, JAX fails to compile the `vmap` of a `psum`, but not that of an `all_gather`."""
    if not sharding.mesh_of(operands).explicit_axes or step.params["axis_index_groups"] is not None:
        return step.bind(operands)
    return [lax.reduce_sum(lax.all_gather(x, step.params["axes"]), (0,)) for x in operands]


def refuse_apart(
    program: Body,
    example: Sequence[Value],
    steps: Sequence[Step],
    alone: set[Step],
    name: Hashable,
    caller: str,
) -> None:
    """All the examples have to reach each of the collectives `steps` together."""
    apart = set(alone)
    agreeing = {x for x in steps if x.primitive in _REDUCTIONS and x.params["axes"] == (name,)}
    agreeing = {x for x in agreeing if x.params["axis_index_groups"] is None}
    differing = {*example, *steps} - agreeing
    for step in program.walk():
        is_a_branch = step.primitive is lax.cond_p and step.bodies
        if is_a_branch and differing & flow.upstream(program, step.inputs, given=agreeing):
            inside = (inner for body in step.bodies for inner in body.walk())
            apart.update(inner for inner in inside if inner.primitive is not lax.axis_index_p)
    for step in apart.intersection(steps):
        raise ValueError(
            f"{caller}: the loss uses the axis of the examples at {user_line(step)}, where they do not run "
            "together: in a branch that depends on the example, or beside a callback or a rule that takes "
            "one example at a time. Move the collective out of the branch, or the callback out of the loss."
        )
