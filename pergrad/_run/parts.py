"""A sample of any size as parts of a fixed size for each shape, padded with weight 0, on the devices."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pergrad._devices.sharding import axes_by_dim
from pergrad._run import ledger, randomness
from pergrad._run.records import Records, types_of

_MOST_SHAPES = 8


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
    """Sorts a sample into parts, each of one shape. No record is ever padded to another's shape."""

    def __init__(self, records: Records, sharding: Any) -> None:
        self._records, self._sharding = records, sharding
        self._lanes: dict[Hashable, _Lane] = {}
        self._read_at_once = 1  # The size of a part, once a record has shown a shape.

    def parts(
        self, sample: np.ndarray, key: np.ndarray, words: int, size_of: Callable[[Hashable, int], int]
    ) -> Iterator[tuple[Hashable, np.ndarray, Part]]:
        """Each part, with its shape and its records' places in the sample. An empty sample is one of padding.

        Each record gets `words` secrets, which follow its place. `size_of` takes a shape and such a record.
        """
        self._records.forget()  # A step that failed may have left a record that has since been mended.
        secrets = randomness.bits(key, 0, len(sample) * words).reshape(len(sample), words)
        for shape, places in self._sorted(sample, size_of):
            yield shape, places, self._lanes[shape].part(sample[places], secrets[places])

    def _sorted(
        self, sample: np.ndarray, size_of: Callable[[Hashable, int], int]
    ) -> Iterator[tuple[Hashable, np.ndarray]]:
        if not (self._records.may_vary and len(sample)):
            number = int(sample[0]) if len(sample) else 0
            shape = self._records.shapes([number])[0] if self._records.may_vary else None
            size = self._lane(shape, number, size_of).size
            for start in range(0, max(len(sample), 1), size):
                yield shape, np.arange(start, min(start + size, len(sample)))
            return
        waiting: dict[Hashable, list[int]] = defaultdict(list)
        start = 0
        while start < len(sample):
            numbers = sample[start : start + self._read_at_once - start % self._read_at_once].tolist()
            for place, shape in enumerate(self._records.shapes(numbers), start):
                if shape not in waiting:
                    self._read_at_once = self._lane(shape, numbers[place - start], size_of).size
                waiting[shape].append(place)
                if len(waiting[shape]) == self._lanes[shape].size:
                    yield shape, np.array(waiting.pop(shape))
            start += len(numbers)
        yield from ((shape, np.array(places)) for shape, places in waiting.items())

    def _lane(self, shape: Hashable, number: int, size_of: Callable[[Hashable, int], int]) -> "_Lane":
        if shape not in self._lanes and len(self._lanes) == _MOST_SHAPES:
            raise ValueError(
                f"PrivateRun: record {number} is {types_of(self._records.peek(number))}, and the records "
                f"have more than {_MOST_SHAPES} shapes, each of which compiles anew. Pad each to the next "
                "of a few lengths, and add a mask, as in n = min(n for n in (64, 128, 256) if n >= "
                "len(x)) and np.pad(x, (0, n - len(x))). No step was spent."
            )
        size = size_of(shape, number)
        if shape not in self._lanes:
            self._lanes[shape] = _Lane(self._records, size, self._sharding)
        return self._lanes[shape]


class _Lane:
    """Makes the parts of one shape. It reads only the rows that this process's devices hold."""

    def __init__(self, records: Records, size: int, sharding: Any) -> None:
        self.size, self._records, self._sharding = size, records, sharding
        self._local_rows = _local_rows(size, sharding)
        self._last_read: tuple[Any, ...] | None = None

    def part(self, chosen: np.ndarray, secrets: np.ndarray) -> Part:
        is_real = self._local_rows < len(chosen)
        arguments = self._padded(chosen[self._local_rows[is_real]])
        own_secrets = np.pad(secrets, [(0, self.size - len(chosen)), (0, 0)])[self._local_rows]
        return self._placed(
            Part(arguments, is_real.astype(np.float32), own_secrets if secrets.shape[1] else None)
        )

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
