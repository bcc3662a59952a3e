"""Compile a call without `jit` once, where it has a loop or a branch of pergrad's own.

JAX would compile that anew at each call, since its body is a new function each time. The loss is still traced
at each call, because what it closes over may have changed. Only an equal program reuses an executable.
"""

import hashlib
import re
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
"""So many programs are remembered. The oldest makes room for a new one."""


def compiled_once(solver: Callable[[Call], T]) -> Callable[[Call], T]:
    executables: dict[Any, Any] = {}

    def solve(call: Call) -> T:
        on_a_mesh = not sharding.no_mesh(*call.params.leaves, *call.columns)
        if on_a_mesh or compat.is_tracing() or jax.config.jax_disable_jit:
            return solver(call)
        closed, shapes = jax.make_jaxpr(lambda: _on_tracers(solver, call), return_shape=True)()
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

    return solve


def _identity(text: str, arrays: list[Any]) -> Any:
    """What is equal only for equal programs, or None if the executable holds something that the text omits.

    That is the Python function of a callback, or a constant that JAX passes as an argument of its own.
    """
    signature = re.search(r"@main\(.*", text)
    if "callback" in text or signature is None or signature[0].count("%arg") != len(arrays):
        return None
    places = tuple(getattr(x, "sharding", None) for x in arrays)
    return hashlib.sha256(text.encode()).digest(), tuple(map(jax.typeof, arrays)), places


def _on_tracers(solver: Callable[[Call], T], call: Call) -> T:
    """A loop would compile a concrete array in, and keep it alive. Under a trace, its copy is a tracer.

    The arrays that the loss closes over are in the plan, so they are swapped there for a while.
    """
    plan = call.backward.plan
    values = (value for step in plan.traced.program.walk() for value in step.operands)
    closed_over = {x: x.constant for x in values if x.shape and isinstance(x.constant, jax.Array)}
    leaves, columns, weights = jax.tree.map(jnp.copy, (call.params.leaves, call.columns, call.weights))
    try:
        for value, array in closed_over.items():
            value.constant = jnp.copy(array)
        return solver(call._replace(columns=columns, weights=weights, backward=Backward(plan, leaves)))
    finally:
        for value, array in closed_over.items():
            value.constant = array
