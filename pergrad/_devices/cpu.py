"""When a CPU is faster on a few examples at a time than on the whole batch.

A batch exists to give each weight many rows to multiply. A long example brings those rows itself, and
then a batch only pushes the activations out of the cache, and has the allocator map fresh pages for
them at every call.
"""

from collections.abc import Sequence
from math import ceil

import jax

from pergrad._devices import sharding

_LONG = 96
"""The least number of rows for each weight that makes an example long."""
_ROWS, _BYTES = 384, 2**24
"""A microbatch has at least this many rows for each weight, and bytes of activations."""


def is_default() -> bool:
    return jax.default_backend() == "cpu"


def microbatch(m: int, rows: float, result_bytes: int, arrays: Sequence[jax.Array]) -> int | None:
    """The size of a microbatch, or None for the whole batch of m.

    One example puts `rows` through the average weight, whose results take `result_bytes` in all.
    """
    # An eager call would compile the loop anew each time.
    traced = any(isinstance(x, jax.core.Tracer) for x in arrays)
    if not (traced and is_default() and sharding.one_device(*arrays)) or rows < _LONG:
        return None
    least = ceil(max(_ROWS / rows, _BYTES / max(result_bytes, 1)))
    return next((size for size in range(least, m) if 32 * (-m % size) <= m), None)
