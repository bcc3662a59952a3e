"""Compile a call without `jit` once, where it has a loop or a branch of pergrad's own.

JAX would compile that anew at each call, since its body is a new function each time. The loss is still traced
at each call, because what it closes over may have changed. Only an equal program reuses an executable.
"""

import hashlib
import re
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from pergrad._core import compat
from pergrad._devices import sharding
from pergrad._transforms.inputs import Inputs, Pipeline
from pergrad._transforms.options import Options

T = TypeVar("T")
_KEPT = 8
"""So many programs are remembered. The oldest makes room for a new one."""


def compiled_once(pipeline: Pipeline[T]) -> Pipeline[T]:
    executables: dict[Any, Any] = {}

    def run(options: Options, inputs: Inputs) -> T:
        on_a_mesh = not sharding.no_mesh(*inputs.params.leaves, *inputs.batch.columns)
        if on_a_mesh or compat.is_tracing() or jax.config.jax_disable_jit:
            return pipeline(options, inputs)
        closed, shapes = jax.make_jaxpr(lambda: pipeline(options, _as_tracers(inputs)), return_shape=True)()
        jaxpr, arrays = compat.open_jaxpr(closed)
        # Without `keep_unused`, two programs that read different arrays of one type would have one text.
        lowered = jax.jit(lambda arrays: compat.evaluate(jaxpr, arrays, []), keep_unused=True).lower(arrays)
        key = _identity(lowered.as_text(), arrays)
        executable = executables.get(key) or lowered.compile()
        if key is not None:
            executables[key] = executable
            for oldest in list(executables)[:-_KEPT]:
                executables.pop(oldest, None)
        return jax.tree.unflatten(jax.tree.structure(shapes), executable(arrays))

    return run


def _identity(text: str, arrays: list[Any]) -> Any:
    """What is equal only for equal programs, or None if the executable holds something that the text omits.

    That is the Python function of a callback, or a constant that JAX passes as an argument of its own.
    """
    signature = re.search(r"@main\(.*", text)
    if "callback" in text or signature is None or signature[0].count("%arg") != len(arrays):
        return None
    places = tuple(getattr(x, "sharding", None) for x in arrays)
    return hashlib.sha256(text.encode()).digest(), tuple(map(jax.typeof, arrays)), places


def _as_tracers(inputs: Inputs) -> Inputs:
    """A loop would compile a concrete array in, and keep it alive. Under a trace, its copy is a tracer."""
    arrays = inputs.params.leaves, inputs.batch.columns, inputs.example_weights
    leaves, columns, example_weights = jax.tree.map(jnp.copy, arrays)
    params, batch = replace(inputs.params, leaves=leaves), replace(inputs.batch, columns=columns)
    return inputs._replace(params=params, batch=batch, example_weights=example_weights)
