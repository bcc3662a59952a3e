"""Integer scalars that are known while tracing, so that `stack[i]` in a counted loop is a view."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from pergrad._tracing.program import Step, Value

Array = np.ndarray[Any, Any]

_OPERATIONS: dict[Primitive, Callable[..., Any]] = {
    lax.add_p: np.add,
    lax.sub_p: np.subtract,
    lax.mul_p: np.multiply,
    lax.neg_p: np.negative,
    lax.lt_p: np.less,
    lax.convert_element_type_p: np.asarray,
    lax.select_n_p: lambda which, *cases: np.choose(which.astype(int), cases),
}


class Indices:
    """Each known integer, as an array with one axis for each scan around its definition."""

    def __init__(self) -> None:
        self._known: dict[Value, Array] = {}
        self._ranges: set[Value] = set()

    def get(self, value: Value, depth: int) -> Array | None:
        """The value at every step of `depth` nested scans, with size 1 along those it ignores."""
        known = self._known.get(value)
        if known is None and value.shape == ():
            known = _concrete(value)
        return None if known is None else known.reshape(known.shape + (1,) * (depth - known.ndim))

    def visit(self, step: Step, depth: int) -> None:
        if step.primitive is lax.iota_p and len(step.outputs[0].shape) == 1:
            self._ranges.add(step.outputs[0])
        operation = _OPERATIONS.get(step.primitive)
        if operation is None or not _is_integer(output := step.outputs[0]) or output.shape != ():
            return
        operands = [self.get(value, depth) for value in step.inputs]
        if all(operand is not None for operand in operands):
            with np.errstate(over="ignore"):
                self._known[output] = np.asarray(operation(*operands)).astype(output.aval.dtype)

    def enter(self, scan: Step, depth: int) -> None:
        """Record the counters of a scan that is itself inside `depth` scans."""
        (body,) = scan.bodies
        steps = np.arange(scan.params["length"]).reshape((1,) * depth + (-1,))
        producers = {step.outputs[0]: step for step in body.steps if step.primitive is lax.add_p}
        for i, (outer, inner) in enumerate(zip(scan.inputs, body.inputs, strict=True)):
            if inner.shape != () or not _is_integer(inner):
                continue
            if i >= scan.carried:
                sequence = steps if outer in self._ranges else _concrete(outer)
                if sequence is not None:
                    self._known[inner] = sequence.reshape(steps.shape).astype(inner.aval.dtype)
            elif (update := producers.get(body.outputs[i])) and update.inputs[0] is inner:
                first, increment = self.get(outer, depth + 1), _concrete(update.inputs[1])
                if first is not None and increment is not None:
                    done = np.flip(steps) if scan.params["reverse"] else steps
                    self._known[inner] = (first + done * increment).astype(inner.aval.dtype)


def _is_integer(value: Value) -> bool:
    return value.is_array and any(jnp.issubdtype(value.aval.dtype, t) for t in (np.integer, np.bool_))


def _concrete(value: Value) -> Array | None:
    if value.constant is None or isinstance(value.constant, jax.core.Tracer) or not _is_integer(value):
        return None
    return np.asarray(value.constant, value.aval.dtype)


def as_progression(index: Array) -> tuple[int, list[int]] | None:
    """The first value and the increment along each axis, if they describe all of `index`."""
    index = index.astype(np.int64)
    first = int(index.flat[0])
    increments = [int(np.diff(index, axis=a).flat[0]) if n > 1 else 0 for a, n in enumerate(index.shape)]
    expected = first + sum(k * i for k, i in zip(increments, np.indices(index.shape), strict=True))
    return (first, increments) if np.all(index == expected) else None
