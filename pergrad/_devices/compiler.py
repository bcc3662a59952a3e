"""Hints to XLA that change no result."""

from collections.abc import Callable
from typing import Any

import jax

from pergrad._core import compat
from pergrad._devices import sharding


def shared(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a function whose first argument is static, so that equal layers share one trace of it.

    Where JAX has the option, XLA also optimises it once, and not once for each layer. That is for one
    device only, because shardings do not pass through such a call, and its arguments get gathered. The
    function should not return an argument, which would be copied.
    """
    early = jax.jit(function, static_argnums=0)
    late = jax.jit(function, static_argnums=0, **compat.LATE_INLINING)

    def call(*args: Any) -> Any:
        return (late if sharding.one_device() else early)(*args)

    return call
