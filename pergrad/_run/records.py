"""The data of a run, as arrays or as a source. Either gives records as the loss's arguments, in NumPy."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._inputs.arrays import is_key

_MOST_RECORDS = 2**50
_FORMS = "Pass a tuple of arrays with one row for each record, or a source with len(source) and source[i]."


class Records(Protocol):
    def __len__(self) -> int: ...

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """The loss's arguments, with one row for each of the numbers. There is at least one."""


def of(data: Any) -> Records:
    is_tree = isinstance(data, Mapping | tuple) or not jax.tree_util.all_leaves([data])
    is_array = isinstance(data, np.ndarray | jax.Array) or hasattr(data, "to_numpy")
    records: Records
    if is_array or (is_tree and not isinstance(data, list)):
        records = _Columns(data)
    elif hasattr(data, "__len__") and hasattr(data, "__getitem__") and not isinstance(data, str | bytes):
        records = _Source(data)
    else:
        raise TypeError(
            f"PrivateRun: data is a {type(data).__name__}. The run draws its own batches, so it cannot take "
            f"an iterator or a loader. {_FORMS}"
        )
    if not 0 < len(records) <= _MOST_RECORDS:
        raise ValueError(
            f"PrivateRun: data has {len(records)} records. Pass each record once, with no repeat()."
        )
    return records


class _Columns:
    def __init__(self, data: Any) -> None:
        self._columns, self._tree, names = _arrays(data, "data")
        for column, name in zip(self._columns, names, strict=True):
            if column.ndim == 0:
                raise ValueError(f"PrivateRun: {name} has no rows. Pass what all records share to run.grad.")
            if len(column) != len(self._columns[0]):
                raise ValueError(
                    f"PrivateRun: {name} has {len(column)} rows, but {names[0]} has {len(self)}. Give every "
                    "array one row for each record, and pass what all records share to run.grad."
                )

    def __len__(self) -> int:
        return len(self._columns[0])

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        return jax.tree.unflatten(self._tree, [_for_jax(column[numbers]) for column in self._columns])


class _Source:
    def __init__(self, source: Any) -> None:
        self._source = source
        self._first: tuple[int, Any, list[str]] | None = None

    def __len__(self) -> int:
        return len(self._source)

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        records = [self._record(int(number)) for number in numbers]
        return jax.tree.map(lambda *rows: np.stack(rows), *records)

    def _record(self, number: int) -> tuple[Any, ...]:
        try:
            given = self._source[number]
        except Exception as error:
            error.add_note(f"PrivateRun: the source raised this for record {number}. No step was spent.")
            raise
        leaves, tree, _ = _arrays(given, f"data[{number}]")
        # A copy, since a source may fill the same buffer again.
        leaves = [_for_jax(x.copy()) for x in leaves]
        self._check_like_the_first(number, tree, leaves)
        return jax.tree.unflatten(tree, leaves)

    def _check_like_the_first(self, number: int, tree: Any, leaves: Sequence[np.ndarray]) -> None:
        types = [f"{x.dtype}{list(x.shape)}" for x in leaves]
        self._first = self._first or (number, tree, types)
        first, first_tree, first_types = self._first
        if tree != first_tree or types != first_types:
            raise ValueError(
                f"PrivateRun: record {number} is {jax.tree.unflatten(tree, types)}, but record {first} is "
                f"{jax.tree.unflatten(first_tree, first_types)}. Give all records the same shapes and types: "
                "pad them to a fixed length, and add a mask. No step was spent."
            )


def _arrays(given: Any, name: str) -> tuple[list[np.ndarray], Any, list[str]]:
    """The leaves of a tuple of arguments or of one argument, the tuple's structure, and the leaves' names."""
    given = _with_dicts(given)
    leaves, tree = jax.tree.flatten_with_path(given, is_leaf=_is_list_of_numbers)
    if not leaves:
        raise ValueError(f"PrivateRun: {name} holds no array. {_FORMS}")
    names = [name + jax.tree_util.keystr(path) for path, _ in leaves]
    arrays = [_numeric(x, name) for (_, x), name in zip(leaves, names, strict=True)]
    return arrays, tree if type(given) is tuple else jax.tree_util.treedef_tuple([tree]), names


def _with_dicts(tree: Any) -> Any:
    """A mapping that is no pytree, such as a tokenizer's result, becomes a dict."""

    def plain(x: Any) -> Any:
        return _with_dicts(dict(x)) if isinstance(x, Mapping) else x

    return jax.tree.map(plain, tree, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(x: Any) -> bool:
    if not isinstance(x, list):
        return False
    return not x or isinstance(x[0], numbers.Number | np.bool_) or _is_list_of_numbers(x[0])


def _numeric(x: Any, name: str) -> np.ndarray:
    advice = "Leave it out, or encode it as an array of numbers."
    if is_key(x):
        raise TypeError(
            f"PrivateRun: {name} holds keys. Pass one key to run.grad, and each example gets its own."
        )
    try:
        array = np.asarray(x)
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"PrivateRun: {name} is no array that this process can read: {error}. {advice}"
        ) from error
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"PrivateRun: {name} has dtype {array.dtype}, which JAX cannot hold. {advice}")
    return array


def _for_jax(x: np.ndarray) -> np.ndarray:
    return x.astype(jax.dtypes.canonicalize_dtype(x.dtype.newbyteorder("=")), copy=False)
