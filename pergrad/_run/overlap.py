"""Read and send the next part while the device works on this one.

On a GPU, a call with a branch returns only when the device has reached that branch. So another thread makes
the calls. The caller's thread does the reading, since a source such as an SQLite table may be tied to it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import jax

from pergrad._core import compat


@dataclass(frozen=True)
class Scan:
    """`lax.scan` over a Python iterator, for a jitted `function(carry, *shared, item) -> (carry, result)`."""

    function: Any
    _executables: dict[Any, Callable[..., Any] | None] = field(default_factory=dict)

    def __call__(self, carry: Any, shared: tuple[Any, ...], items: Iterator[Any], count: int) -> Any:
        """`items` has `count` items of one type, and at least one."""
        item, results = next(items), []
        executable = self._executable(carry, *shared, item) if count > 1 else None
        if executable is not None:
            with ThreadPoolExecutor(1, "pergrad") as thread:
                for _ in range(count - 1):
                    running = thread.submit(executable, carry, *shared, item)
                    item = next(items)
                    carry, result = running.result()
                    results.append(result)
        for each in chain([item], items):
            carry, result = (executable or self.function)(carry, *shared, each)
            results.append(result)
        return carry, results

    def _executable(self, *args: Any) -> Callable[..., Any] | None:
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
