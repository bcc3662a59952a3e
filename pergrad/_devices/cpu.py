"""When a CPU is faster on a few examples at a time than on the whole batch.

A batch exists to give each weight many rows to multiply. A long example brings those rows itself, and
then a batch only pushes the activations out of the cache, and has the allocator map fresh pages for
them at every call.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import jax

from pergrad._devices import platform, sharding
from pergrad._devices.profile import CPU_HEAP

_LONG = 96
"""The least number of rows for each weight that makes an example long."""
_ROWS, _BYTES = 384, 2**24
"""A microbatch has at least this many rows for each weight, and bytes of activations."""


class Load(NamedTuple):
    """What one example asks of the sites.

    Attributes:
      rows: how many it puts through the average weight.
      results: the bytes of their results.
      patches: the bytes of their convolutions' patches.
    """

    rows: float
    results: int
    patches: int


def may_split(arrays: Sequence[jax.Array]) -> bool:
    """Whether the arrays are traced for a single CPU. An eager call would compile a loop anew each time."""
    is_traced = any(isinstance(x, jax.core.Tracer) for x in arrays)
    return is_traced and platform.is_cpu() and sharding.one_device(*arrays)


def microbatch(m: int, load: Load, keeps_factors: bool) -> int | None:
    """The size of a microbatch, or None for the whole batch of m."""
    if load.rows >= _LONG:
        least = ceil(max(_ROWS / load.rows, _BYTES / max(load.results, 1)))
        return next((size for size in range(least, m) if 32 * (-m % size) <= m), None)
    # Halves pay if they bring the temporaries back within the heap. Factors that are kept stay as large.
    freed = not keeps_factors or load.patches > load.results
    return (
        m // 2
        if freed and m >= 64 and m % 2 == 0 and 1 < m * (load.results + load.patches) / CPU_HEAP <= 2
        else None
    )
