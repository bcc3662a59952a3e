"""A program again, with float32 wherever it has half precision.

Backpropagation in half precision can be the one that is off: it may add up a table's rows in bfloat16, or
overflow float16. pergrad sums in float32, so `check` asks this program before it blames pergrad.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core import compat
from pergrad._tracing import opaque
from pergrad._tracing.program import Step, evaluate, from_jaxpr

_HALF = np.dtype(jnp.bfloat16), np.dtype(jnp.float16)


def has_half(jaxpr: Any) -> bool:
    steps = opaque.all_steps(jaxpr)
    return any(value.is_float and value.aval.dtype in _HALF for step in steps for value in step.outputs)


def run(jaxpr: Any, *arguments: Any) -> list[Any]:
    """Only the values are kept, so `jaxpr` may not be differentiated afterwards."""
    program = from_jaxpr(jaxpr, values_only=True)
    given = dict(zip(program.inputs, arguments, strict=True))
    return list(map(_wide, evaluate(program.steps, given, program.outputs, _bind)))


def _bind(step: Step, operands: Sequence[Any]) -> list[Any]:
    keeps_its_types = step.primitive is lax.bitcast_convert_type_p or compat.is_shard_map(step.primitive)
    if keeps_its_types or opaque.has_own_derivative(step):
        pairs = zip(operands, step.operands, strict=True)
        return step.bind([jnp.asarray(x, v.aval.dtype) if v.is_float else x for x, v in pairs])
    params = {name: _wide_parameter(value) for name, value in step.eqn.params.items()}
    return Step(step.eqn.replace(params=params), [], [], (), []).bind(list(map(_wide, operands)))


def _wide(x: Any) -> Any:
    return jnp.asarray(x, jnp.float32) if jax.typeof(x).dtype in _HALF else x


def _wide_parameter(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_wide_parameter, value))
    if hasattr(value, "eqns"):
        avals = [var.aval for var in compat.open_jaxpr(value)[0].invars]
        types = [x.update(dtype=np.dtype("float32")) if x.dtype in _HALF else x for x in avals]
        closed = jax.make_jaxpr(lambda *arguments: run(value, *arguments))(*types)
        return closed if hasattr(value, "consts") else closed.jaxpr
    return np.dtype("float32") if isinstance(value, np.dtype) and value in _HALF else value
