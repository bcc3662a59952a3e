"""Read and send the next part while the device works on this one.

On a GPU, a call with a branch returns only when the device has reached that branch. So another thread makes
the calls. The caller's thread does the reading, since a source such as an SQLite table may be tied to it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax

from pergrad._core import compat


@dataclass(frozen=True, eq=False)
class Body:
    """A jitted `function(carry, *shared, item) -> (carry, result)`."""

    function: Any
    _executables: dict[Any, Callable[..., Any] | None] = field(default_factory=dict)

    def executable(self, *args: Any) -> Callable[..., Any] | None:
        """Compiled in this thread, whose settings of JAX another would not have. None if `jit` is needed."""
        if jax.config.jax_disable_jit or jax.config.jax_debug_nans:
            return None
        traced = self.function.trace(*args)
        if any(isinstance(x, jax.Ref) for x in compat.open_jaxpr(traced.jaxpr)[1]):
            return None
        key = traced.jaxpr, tuple((x.sharding, x.committed) for x in jax.tree.leaves(args))
        if key not in self._executables:
            compiled = traced.lower().compile()
            (carry_in, *_), _ = compiled.input_shardings
            carry_out, _ = compiled.output_shardings
            # `jit` would compile again for a carry that comes back with another sharding.
            self._executables[key] = (
                compiled if jax.tree.leaves(carry_in) == jax.tree.leaves(carry_out) else None
            )
        return self._executables[key]


def scan(
    carry: Any, shared: tuple[Any, ...], items: Iterator[tuple[Body, Any, bool]]
) -> tuple[Any, list[Any]]:
    """`lax.scan` over a Python iterator. Each item comes with its body, and with whether it is the last."""
    executables: dict[Body, Callable[..., Any] | None] = {}
    (body, item, is_last), results = next(items), []
    with ThreadPoolExecutor(1, "pergrad") as thread:
        while not is_last:
            if body not in executables:
                executables[body] = body.executable(carry, *shared, item)
            if (executable := executables[body]) is None:
                carry, result = body.function(carry, *shared, item)
                body, item, is_last = next(items)
            else:
                running = thread.submit(executable, carry, *shared, item)
                body, item, is_last = next(items)
                carry, result = running.result()
            results.append(result)
    carry, result = (executables.get(body) or body.function)(carry, *shared, item)
    return carry, [*results, result]
