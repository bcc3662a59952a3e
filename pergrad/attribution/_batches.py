"""The user's batches, as arguments of the loss, and results on the host."""

import hashlib
import importlib.util
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from pergrad._core.messages import warn
from pergrad._inputs.arrays import is_array, is_key


def check(batches: Any, caller: str, passes: int) -> None:
    if not isinstance(batches, Iterable) or isinstance(batches, Mapping):
        raise TypeError(
            f"{caller}: batches is a {type(batches).__name__}. Pass a list of batches, or a loader."
        )
    if passes > 1 and isinstance(batches, Iterator):
        raise TypeError(
            f"{caller}: batches is a {type(batches).__name__}, which cannot be iterated again and again. "
            "Pass a list of tuples, or an object whose __iter__ starts over, such as a DataLoader."
        )


def read(batches: Any, caller: str, description: str, in_order: bool) -> Iterator[tuple[Any, ...]]:
    """With `in_order`, a loader is asked for its first batch again at the end, to see whether it shuffles."""
    may_shuffle = in_order and not isinstance(batches, Iterator | list | tuple)
    first = b""
    for batch in _with_progress(batches, description):
        arguments = _arguments(batch, caller)
        if may_shuffle and not first:
            first = _digest(arguments)
        yield arguments
    if (
        first
        and (again := next(iter(batches), None)) is not None
        and _digest(_arguments(again, caller)) != first
    ):
        warn(
            f"{caller}: batches starts with other examples each time that it is iterated, as a loader that "
            "shuffles does. The results are in the order of one pass, so result j is not that of example j. "
            "Pass a loader that neither shuffles nor augments."
        )


def _arguments(batch: Any, caller: str) -> tuple[Any, ...]:
    """A dict is one argument. Another library's tensors become NumPy arrays."""
    if not isinstance(batch, tuple | list | Mapping):
        raise TypeError(
            f"{caller}: a batch is a {type(batch).__name__}. Each must be a dict, or a tuple of the loss's "
            "arguments after params, such as (x, y), or (batch,) if there is one."
        )

    def plain(x: Any) -> Any:
        if isinstance(x, Mapping):  # It is no pytree, as a tokenizer's result.
            return jax.tree.map(plain, dict(x))
        return np.asarray(x) if hasattr(x, "__array__") and not is_array(x) else x

    return tuple(jax.tree.map(plain, [batch] if isinstance(batch, Mapping) else list(batch)))


def _digest(arguments: tuple[Any, ...]) -> bytes:
    digest = hashlib.sha256()
    for x in jax.tree.leaves(arguments):
        if is_array(x) and not is_key(x):
            for part in [x] if getattr(x, "is_fully_addressable", True) else x.addressable_shards:
                digest.update(np.asarray(part if part is x else part.data).tobytes())
    return digest.digest()


def on_the_host(x: jax.Array) -> np.ndarray[Any, Any]:
    """A copy of the whole array, on every process."""
    return np.array(x if x.is_fully_addressable else multihost_utils.process_allgather(x, tiled=True))


def _with_progress(batches: Any, description: str) -> Any:
    if importlib.util.find_spec("tqdm") is None:
        return batches
    return importlib.import_module("tqdm.auto").tqdm(batches, description, delay=5, leave=False)
