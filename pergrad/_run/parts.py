"""A sample of any size as parts of one fixed size, padded with weight 0, on the devices."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pergrad._devices.sharding import axes_by_dim
from pergrad._run import ledger, randomness
from pergrad._run.records import Records


class Part(NamedTuple):
    """One part of a step, with a row for each example in every array.

    Attributes:
      arguments: the records, as the loss's arguments.
      weights: 1 for a sampled record, and 0 for the padding, which comes last.
      secrets: random words, which make each example's own key from one that the loss is given.
    """

    arguments: tuple[Any, ...]
    weights: Any
    secrets: Any


def checked_size(size: Any, sharding: Any) -> int | None:
    if sharding is not None and not isinstance(sharding, jax.sharding.Sharding):
        raise TypeError(
            f"PrivateRun: sharding is {sharding!r}. Pass a jax.NamedSharding(mesh, jax.P('data'))."
        )
    if size is None:
        return None
    size, shards = ledger.count(size, "part_size"), row_shards(sharding)
    if size % shards:
        raise ValueError(
            f"PrivateRun: part_size is {size}, but sharding splits a part {shards} ways. "
            f"Pass a multiple of {shards}."
        )
    return size


class Reader:
    """Reads only the rows of a part that this process's devices hold."""

    def __init__(self, records: Records, size: int, sharding: Any) -> None:
        self.size, self._records, self._sharding = size, records, sharding
        self._local_rows = _local_rows(size, sharding)
        self._last_read: tuple[Any, ...] | None = None

    def count(self, sample: np.ndarray) -> int:
        """An empty sample is one part of padding."""
        return max(-(-len(sample) // self.size), 1)

    def parts(self, sample: np.ndarray, key: np.ndarray, words: int) -> Iterator[Part]:
        """Each row gets `words` secrets. They follow its place in the sample, whatever the size of a part."""
        count = self.count(sample)
        secrets = randomness.bits(key, 0, count * self.size * words).reshape(count, self.size, words)
        for number in range(count):
            chosen = sample[number * self.size : (number + 1) * self.size]
            is_real = self._local_rows < len(chosen)
            arguments = self._padded(chosen[self._local_rows[is_real]])
            own_secrets = secrets[number, self._local_rows] if words else None
            yield self._placed(Part(arguments, is_real.astype(np.float32), own_secrets))

    def _padded(self, chosen: np.ndarray) -> tuple[Any, ...]:
        """Padding repeats a real record. A blank one could give NaN, or keep a loss's loop from ending."""
        if len(chosen) or self._last_read is None:
            chosen = chosen if len(chosen) else np.zeros(1, np.int64)
            repeated = np.minimum(np.arange(len(self._local_rows)), len(chosen) - 1)
            self._last_read = self._records.read(chosen[repeated])
        return self._last_read

    def _placed(self, local: Part) -> Part:
        """This process's rows as its share of global arrays."""
        if self._sharding is None:
            return jax.device_put(local)

        def place(x: np.ndarray, rank: int) -> jax.Array:
            def shard(index: Any) -> np.ndarray:
                rows = np.searchsorted(self._local_rows, np.arange(self.size)[index[0]])
                return x[rows[0] : rows[-1] + 1][(slice(None), *index[1:])]

            return jax.make_array_from_callback(
                (self.size, *x.shape[1:]), for_rank(self._sharding, rank), shard
            )

        arguments = jax.tree.map(lambda x: place(x, x.ndim), local.arguments)
        return Part(arguments, *jax.tree.map(lambda x: place(x, 1), (local.weights, local.secrets)))


def copied(tree: Any, everywhere: Any) -> Any:
    """NumPy arrays on each device. Between processes, `device_put` would wait, and might print them."""
    if everywhere is None:
        return jax.device_put(tree)
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, everywhere, lambda _: x), tree)


def for_rank(sharding: Any, rank: int) -> Any:
    """`P("data", "seq")` shards the labels by `P("data")`."""
    if not isinstance(sharding, jax.NamedSharding):
        return sharding
    return sharding.update(spec=jax.P(*tuple(sharding.spec)[:rank]))


def row_shards(sharding: Any) -> int:
    if not isinstance(sharding, jax.NamedSharding):
        return 1
    return math.prod(sharding.mesh.shape[axis] for axis in axes_by_dim(sharding.spec, 1)[0])


def _local_rows(size: int, sharding: Any) -> np.ndarray:
    rows = np.arange(size)
    if sharding is None:
        return rows
    indices = for_rank(sharding, 1).addressable_devices_indices_map((size,))
    return np.unique(np.concatenate([rows[index] for index in indices.values()]))
