"""Compile a call without `jit` once, where it has a loop or a branch of pergrad's own.

JAX would compile that anew at each call, since its body is a new function each time. The loss is still traced
at each call, because what it closes over may have changed. Only an equal program reuses an executable.
"""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from pergrad._backward.run import Backward
from pergrad._core import compat
from pergrad._devices import sharding
from pergrad._transforms.call import Call

T = TypeVar("T")
_KEPT = 8


def compiled_once(solver: Callable[[Call], T]) -> Callable[[Call], T]:
    executables: dict[Any, Any] = {}

    def solve(call: Call) -> T:
        on_a_mesh = not sharding.no_mesh(*call.params.leaves, *call.columns)
        if on_a_mesh or compat.is_tracing() or jax.config.jax_disable_jit:
            return solver(call)
        closed, shapes = jax.make_jaxpr(lambda: solver(_staged(call)), return_shape=True)()
        jaxpr, arrays = compat.open_jaxpr(closed)
        lowered = jax.jit(lambda arrays: compat.evaluate(jaxpr, arrays, [])).lower(arrays)
        text = lowered.as_text()
        places = tuple(getattr(x, "sharding", None) for x in arrays)
        key = hashlib.sha256(text.encode()).digest(), tuple(map(jax.typeof, arrays)), places
        executable = executables.get(key) or lowered.compile()
        # The text does not tell which Python function a callback calls.
        if "callback" not in text and len(executables) < _KEPT:
            executables[key] = executable
        return jax.tree.unflatten(jax.tree.structure(shapes), executable(arrays))

    return solve


def _staged(call: Call) -> Call:
    """With tracers for all its arrays. A loop would compile a concrete one in, and keep it alive."""
    plan = call.backward.plan
    for step in plan.traced.program.walk():
        for value in step.operands:
            if value.is_concrete and value.shape and isinstance(value.constant, jax.Array):
                value.constant = jnp.copy(value.constant)
    leaves, columns, weights = jax.tree.map(jnp.copy, (call.params.leaves, call.columns, call.weights))
    return call._replace(columns=columns, weights=weights, backward=Backward(plan, leaves))
