"""Steps that cannot be replayed under `vmap`, though the loss itself can be differentiated."""

import re
from collections.abc import Sequence
from typing import Any

import jax

from pergrad._core import compat
from pergrad._tracing import flow
from pergrad._tracing.program import CUSTOM_CALLS, Body, Step, Value


def late_closure(program: Body, leaves: Sequence[Value], witness: Any) -> Step | None:
    """A custom derivative that closes over a value of the traced loss, as `witness` is one.

    JAX traces such a rule only when it differentiates, and by then the value is gone. Under `jit` it
    says so only at compile time, which is too late to take another way.
    """
    custom = [step for step in program.walk() if step.primitive in CUSTOM_CALLS]
    if not custom:
        return None
    learned, needed = flow.learned(program, leaves), flow.differentiated(program, program.outputs[0])
    distinct = {id(step.eqn): step for step in custom if step in learned and step in needed}
    for step in distinct.values():
        try:
            constants = _derivative_constants(step, [i for i, x in enumerate(step.inputs) if x in learned])
        except jax.errors.UnexpectedTracerError:
            return step
        except Exception:
            # If the backward pass runs into this too, it reports it with the user's line.
            continue
        if any(compat.same_trace(constant, witness) for constant in constants):
            return step
    return None


def _derivative_constants(step: Step, moving: Sequence[int]) -> list[Any]:
    def derivative(*inputs: Any) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            operands = [moved.get(i, x) for i, x in enumerate(inputs)]
            return step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))

        outputs, pull_back = jax.vjp(call, {i: inputs[i] for i in moving})
        return pull_back(outputs)

    with step.eqn.ctx.manager:
        return compat.open_jaxpr(jax.make_jaxpr(derivative)(*(value.aval for value in step.inputs)))[1]


def behind(program: Body, error: Exception) -> Step | None:
    """The step that made a replay fail with `error`, or None if the fault is the loss's own."""
    steps = list(program.walk())
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return next((step for step in steps if step.primitive in CUSTOM_CALLS), None)
    if isinstance(error, NotImplementedError):
        names = re.findall(r"\w+", str(error))
        return next(
            (step for step in steps if step.primitive.name.removesuffix("_general") in names), steps[-1]
        )
    return None
