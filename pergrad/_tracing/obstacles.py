"""Steps that cannot be replayed under `vmap`, though the loss itself can be differentiated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxprs_in_params, primitives

from pergrad._core import compat
from pergrad._core.trial import trial
from pergrad._tracing import flow
from pergrad._tracing.program import Body, Step, Value

_ORDINARY = {p for p in vars(lax).values() if isinstance(p, Primitive)} | {primitives.add_jaxvals_p}


def find(program: Body, leaves: Sequence[Value], example: Sequence[Value], witness: Any) -> Step | None:
    """A step without a rule for `vmap`, or whose custom derivative closes over a value of the loss.

    JAX traces such a derivative only when it differentiates, and by then the value is gone. `witness` is
    a value of the loss too.
    """
    unusual = {id(step.eqn): step for step in program.walk() if _is_unusual(step)}
    if not unusual:
        return None
    moving = flow.learned(program, leaves) & flow.differentiated(program, program.outputs[0])
    varying = flow.downstream(program, example)
    for step in unusual.values():
        derivative = trial(_batched_derivative, step, moving, varying)
        if derivative is None or any(compat.same_trace(x, witness) for x in compat.open_jaxpr(derivative)[1]):
            return step
    return None


def _is_unusual(step: Step) -> bool:
    if step.bodies or not all(value.is_array for value in step.inputs + step.outputs):
        return False
    return step.primitive not in _ORDINARY or any(jaxprs_in_params(step.params))


def _batched_derivative(step: Step, moving: set[flow.Node], varying: set[flow.Node]) -> Any:
    def one(inputs: Sequence[Any], seed: jax.Array) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            outputs = step.bind([moved.get(i, x) for i, x in enumerate(inputs)])
            return [x for x, value in zip(outputs, step.outputs, strict=True) if value in moving]

        moved = {i: inputs[i] for i, value in enumerate(step.inputs) if value in moving and step in moving}
        outputs, pull_back = jax.vjp(call, moved)
        return pull_back([x * seed.astype(x.dtype) for x in outputs])

    def two(*inputs: Any) -> Any:
        axes = [0 if value in varying else None for value in step.inputs]
        batched = [x if a is None else lax.broadcast(x, (2,)) for x, a in zip(inputs, axes, strict=True)]
        return jax.vmap(one, (axes, 0))(batched, jnp.ones(2))

    with step.eqn.ctx.manager:
        return jax.make_jaxpr(two)(*(value.aval for value in step.inputs))
