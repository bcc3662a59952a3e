"""A sample of any size as parts of one fixed size, padded with weight 0, on the devices."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pergrad._devices.sharding import axes_by_dim
from pergrad._run import ledger
from pergrad._run.records import Records

_LARGEST, _OVERHEAD = 256, 16
"""For each device: the most examples in a part that we choose, and a part's fixed cost, in examples."""


class Part(NamedTuple):
    """The loss's arguments for one part of a step. The first `real` rows are sampled, and have weight 1."""

    number: int
    arguments: tuple[Any, ...]
    weights: Any
    real: int


class Reader:
    """Reads only the rows of a part that this process's devices hold."""

    def __init__(self, records: Records, batch_size: float, size: Any, sharding: Any) -> None:
        if sharding is not None and not isinstance(sharding, jax.sharding.Sharding):
            raise TypeError(
                f"PrivateRun: sharding is {sharding!r}. Pass a jax.NamedSharding(mesh, jax.P('data'))."
            )
        shards = _row_shards(sharding)
        self.size = (
            _best_size(batch_size, len(records), shards) if size is None else ledger.count(size, "part_size")
        )
        if self.size % shards:
            raise ValueError(
                f"PrivateRun: part_size is {self.size}, but sharding splits a part {shards} ways. "
                f"Pass a multiple of {shards}."
            )
        self._records, self._sharding = records, sharding
        self._local_rows = _local_rows(self.size, sharding)
        self._last_read: tuple[Any, ...] | None = None

    def parts(self, sample: np.ndarray) -> Iterator[Part]:
        """An empty sample is one part of padding."""
        for number, start in enumerate(range(0, max(len(sample), 1), self.size)):
            chosen = sample[start : start + self.size]
            is_real = self._local_rows < len(chosen)
            local = self._padded(chosen[self._local_rows[is_real]]), is_real.astype(np.float32)
            arguments, weights = jax.tree.map(self._placed, local)
            yield Part(number, arguments, weights, len(chosen))

    def _padded(self, chosen: np.ndarray) -> tuple[Any, ...]:
        """Padding repeats a real record. A blank one could give NaN, or keep a loss's loop from ending."""
        if len(chosen):
            self._last_read = self._records.read(chosen)
        elif self._last_read is None:
            self._last_read = self._records.read(np.zeros(1, np.int64))
        if len(chosen) == len(self._local_rows):
            return self._last_read
        repeated = np.minimum(np.arange(len(self._local_rows)), max(len(chosen) - 1, 0))
        return jax.tree.map(lambda x: x[repeated], self._last_read)

    def _placed(self, local: np.ndarray) -> Any:
        """This process's rows as its share of a global array."""
        if self._sharding is None:
            return local

        def shard(index: Any) -> np.ndarray:
            rows = np.searchsorted(self._local_rows, np.arange(self.size)[index[0]])
            return local[rows][(slice(None), *index[1:])]

        shape = (self.size, *local.shape[1:])
        return jax.make_array_from_callback(shape, _for_rank(self._sharding, local.ndim), shard)


def everywhere(sharding: Any) -> Any:
    """The sharding that gives each device of `sharding` a whole copy."""
    return _for_rank(sharding, 0)


def _for_rank(sharding: Any, rank: int) -> Any:
    """`P("data", "seq")` shards the labels by `P("data")`."""
    if not isinstance(sharding, jax.NamedSharding):
        return sharding
    return sharding.update(spec=jax.P(*tuple(sharding.spec)[:rank]))


def _row_shards(sharding: Any) -> int:
    if not isinstance(sharding, jax.NamedSharding):
        return 1
    return math.prod(sharding.mesh.shape[axis] for axis in axes_by_dim(sharding.spec, 1)[0])


def _local_rows(size: int, sharding: Any) -> np.ndarray:
    rows = np.arange(size)
    if sharding is None:
        return rows
    indices = _for_rank(sharding, 1).addressable_devices_indices_map((size,))
    return np.unique(np.concatenate([rows[index] for index in indices.values()]))


def _best_size(batch_size: float, records: int, shards: int) -> int:
    """The size with the least expected cost. Small parts add overhead, and large ones add padding."""
    deviation = math.sqrt(batch_size * (1 - batch_size / records))
    deviates = np.linspace(-4, 4, 161)
    samples = np.clip(batch_size + deviation * deviates, 1, records)
    sizes = shards * np.array([1, 2, 4, *range(8, _LARGEST + 1, 8)])
    parts = np.average(np.ceil(samples / sizes[:, None]), axis=1, weights=np.exp(-(deviates**2) / 2))
    return int(sizes[np.argmin(parts * (sizes + _OVERHEAD * shards))])
