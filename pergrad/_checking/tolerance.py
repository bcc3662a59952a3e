"""How far two right computations of one gradient may differ, given the precision of the loss."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from pergrad._devices import arithmetic
from pergrad._tracing import flow, opaque
from pergrad._tracing.program import Body, Step, Value

_PRODUCTS = (lax.dot_general_p, lax.conv_general_dilated_p)


class Tolerance(NamedTuple):
    """What the coarsest step of a loss allows.

    Attributes:
      relative: the error that is always accepted, as a share of a parameter's gradient.
      nudge: by what share to change the inputs, to see how much rounding can move a gradient.
      in_float16: plain backpropagation holds gradients in float16, where they may underflow or overflow.
    """

    relative: float
    nudge: float
    in_float16: bool


def of_program(program: Body, sum_dtype: Any) -> Tolerance:
    formats = set[Any]().union(*map(_formats, program.walk()), _formats_of(program.outputs))
    if sum_dtype is not None:
        formats.add((jnp.dtype(sum_dtype), lax.Precision.HIGHEST))
    return _of_formats(formats)


def of_each_result(program: Body) -> list[Tolerance]:
    """From the steps that each result depends on, so half precision in one part excuses no other."""
    starts: dict[Any, list[Value]] = defaultdict(list)
    for step in program.walk():
        for each in _formats(step):
            starts[each] += step.outputs
    reached = {each: flow.downstream(program, values) for each, values in starts.items()}
    return [
        _of_formats({each for each in reached if x in reached[each]} | _formats_of([x]))
        for x in program.outputs
    ]


def _of_formats(formats: set[tuple[Any, Any]]) -> Tolerance:
    dtypes = {dtype for dtype, _ in formats}
    roundoff = max(arithmetic.roundoff_of(*each) for each in formats)
    if any(dtype.itemsize < 2 for dtype in dtypes):
        roundoff = max(roundoff, arithmetic.roundoff_of(jnp.bfloat16, None))
    if roundoff:  # A clipped example may fall short by 2%.
        return Tolerance(0.02 + 8 * roundoff, 2 * roundoff, jnp.dtype(jnp.float16) in dtypes)
    if all(jnp.finfo(dtype).bits == 64 for dtype in dtypes):
        return Tolerance(1e-6, 2.0**-46, False)
    return Tolerance(2e-3, 2.0**-18, False)


def _formats(step: Step) -> set[tuple[Any, Any]]:
    """The types and the precisions of a step's floats, and of all that it hides."""
    formats: set[tuple[Any, Any]] = set()
    for each in () if step.bodies else opaque.with_all_inside(step):
        precision = each.params["precision"] if each.primitive in _PRODUCTS else lax.Precision.HIGHEST
        formats |= _formats_of(each.inputs + each.outputs, precision)
    return formats


def _formats_of(values: Sequence[Value], precision: Any = lax.Precision.HIGHEST) -> set[tuple[Any, Any]]:
    return {(value.aval.dtype, precision) for value in values if value.is_float}
