"""Compute once what the loss computes from its parameters several times, as XLA would.

An unrolled cell may normalise its weight in each of its steps. Left so, each step would have a derived weight
of its own, and every pair of those a cross term.
"""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.trial import trial
from pergrad._tracing import flow, opaque
from pergrad._tracing.program import Body, Step, Value


def merge(body: Body, on_example: set[flow.Node], outside: dict[Value, Value] | None = None) -> None:
    """Drop each step that repeats an earlier one of its body. `outside` maps what was dropped around it."""
    first: dict[Hashable, Step] = {}
    replaced = {} if outside is None else outside
    steps = []
    for step in body.steps:
        step.inputs = [replaced.get(value, value) for value in step.inputs]
        step.operands = [replaced.get(value, value) for value in step.operands]
        key = None if step in on_example else _identity(step)
        if key is not None and (earlier := first.setdefault(key, step)) is not step:
            replaced.update(zip(step.outputs, earlier.outputs, strict=True))
            continue
        steps.append(step)
        for inner in step.bodies:
            merge(inner, on_example, replaced)
    body.steps = steps
    body.outputs = [replaced.get(value, value) for value in body.outputs]


def _identity(step: Step) -> Hashable:
    """What is equal for steps that may be merged, or None.

    The cotangents of merged steps are added up before they pass. So the step has to be a plain operation that
    rounds nothing to less than float32.
    """
    if step.bodies or step.eqn.effects or opaque.is_closed(step):
        return None
    if step.primitive in (lax.rng_uniform_p, lax.reduce_precision_p):
        return None
    for value in step.operands + step.outputs:
        if not value.is_array or (value.is_float and value.aval.dtype.itemsize < 4):
            return None
    operands = tuple(map(_of_operand, step.operands))
    key = step.primitive, tuple(step.params.items()), operands, tuple(value.aval for value in step.outputs)
    return None if trial(hash, key) is None else key


def _of_operand(value: Value) -> Any:
    """Each mention of a constant is a `Value` of its own."""
    if value.constant is None:
        return value
    is_number = value.is_concrete and not value.shape and jnp.issubdtype(value.aval.dtype, jnp.number)
    return value.aval, np.asarray(value.constant).tobytes() if is_number else id(value.constant)
