"""When a CPU is faster on a few examples at a time than on the whole batch.

A batch exists to give each weight many rows to multiply. A long example brings those rows itself, and
then a batch only pushes the activations out of the cache, and has the allocator map fresh pages for
them at every call.
"""

from collections.abc import Sequence
from math import ceil, prod

import jax

from pergrad._core.uses import Gather
from pergrad._devices import sharding
from pergrad._tracing.follow import Site

_LONG = 96
"""The least number of rows for each weight that makes an example long."""
_ROWS, _BYTES = 384, 2**24
"""A microbatch has at least this many rows for each weight, and bytes of activations."""


def choose(sites: Sequence[Site], leaves: Sequence[jax.Array], columns: Sequence[jax.Array]) -> int | None:
    """The size of a microbatch, or None for the whole batch."""
    # An eager call would compile the loop anew each time.
    traced = any(isinstance(x, jax.core.Tracer) for x in [*leaves, *columns])
    if not (traced and sharding.on_plain_cpu(*leaves, *columns) and jax.device_count() == 1):
        return None
    uses = [
        site.use(piece) for site in sites for piece in site.pieces if not isinstance(site.reading.op, Gather)
    ]
    weights = max(sum(use.layout.size for use in uses), sum(x.size for x in leaves), 1)
    rows = sum(use.positions * use.layout.size for use in uses) / weights
    if rows < _LONG:
        return None
    m, least = len(columns[0]), ceil(max(_ROWS / rows, _BYTES / max(sum(map(_result_bytes, sites)), 1)))
    return next((size for size in range(least, m) if 32 * (-m % size) <= m), None)


def _result_bytes(site: Site) -> int:
    steps = prod(loop.params["length"] for loop in site.loops)
    return steps * sum(x.aval.size * x.aval.dtype.itemsize for x in site.step.outputs if x.is_array)
