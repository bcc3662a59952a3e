"""The data of a run, as arrays or as a source. Either gives records as the loss's arguments, in NumPy."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._inputs.arrays import is_key
from pergrad._run import review

_MOST_RECORDS, _MOST_BRANCHES = 2**50, 32
_COMPARED_BYTES, _COMPARED_RECORDS = 2**26, 32
_FORMS = "Pass a tuple of arrays with one row for each record, or a source with len(source) and source[i]."


class Records(Protocol):
    def __len__(self) -> int: ...

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """The loss's arguments, with one row for each of the numbers. There is at least one."""

    def peek(self, number: int) -> tuple[Any, ...]:
        """`read` for one record. A source is not asked for it again by the next `read`."""

    @property
    def is_in_memory(self) -> bool:
        """Whether many rows are cheap to read."""

    def review(self) -> None:
        """Warn if a record may be something else than the user means."""


def of(data: Any) -> Records:
    is_tree = isinstance(data, Mapping | tuple) or not jax.tree_util.all_leaves([data])
    records: Records
    if isinstance(data, list) or (not is_tree and _is_source(data)):
        records = _Source(data, "data")
    elif is_tree or hasattr(data, "shape"):
        records = _Columns(data)
    else:
        raise TypeError(
            f"PrivateRun: data is a {type(data).__name__}. The run draws its own batches, so it cannot take "
            f"an iterator or a loader. {_FORMS}"
        )
    if not 0 < len(records) <= _MOST_RECORDS:
        raise ValueError(
            f"PrivateRun: data has {len(records)} records. Pass each record once, with no repeat()."
        )
    records.review()
    return records


def spread(records: Records) -> tuple[Any, ...]:
    """Records from all over the data, to compare between processes. Small arrays are taken whole."""
    row_bytes = sum(x.nbytes for x in jax.tree.leaves(records.peek(0)))
    count = max(_COMPARED_BYTES // max(row_bytes, 8), 2) if records.is_in_memory else _COMPARED_RECORDS
    return records.read(np.linspace(0, len(records) - 1, min(count, len(records))).round().astype(np.int64))


def types_of(arguments: tuple[Any, ...]) -> str:
    """The shapes and types of one of the records in `arguments`."""
    types = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape[1:])}", arguments)
    return str(types[0] if len(types) == 1 else types).replace("'", "")


def _is_source(x: Any) -> bool:
    """Whether it is read a record at a time. pandas is not, since it indexes by label."""
    in_memory = isinstance(x, np.ndarray | np.generic | jax.Array | str | bytes | list) or hasattr(
        x, "to_numpy"
    )
    has_length = hasattr(x, "__len__") or bool(getattr(x, "shape", None))  # zarr and TensorStore have no len.
    return has_length and hasattr(x, "__getitem__") and not in_memory


class _Columns:
    """A column is an array, or a source of its rows such as a data set of HDF5."""

    def __init__(self, data: Any) -> None:
        _refuse_lists_of_rows(data)
        leaves, self._tree = _leaves(data, "data")
        self._columns = [
            _Source(x, name) if _is_source(x) else _numeric(x, name) for name, x in leaves.items()
        ]
        self._names, self._is_tuple = list(leaves), type(data) is tuple
        for column, name in zip(self._columns, leaves, strict=True):
            if isinstance(column, np.ndarray) and column.ndim == 0:
                raise ValueError(
                    f"PrivateRun: {name} has no rows. If it is one record's value, np.stack those of all the "
                    "records. Pass what all records share to run.grad."
                )
            if len(column) != len(self):
                raise ValueError(
                    f"PrivateRun: {name} has {len(column)} rows, but {next(iter(leaves))} has {len(self)}. "
                    "Give every array one row for each record, and pass what all records share to run.grad."
                )

    def __len__(self) -> int:
        return len(self._columns[0])

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        return self._rows(numbers, lambda source: source.read(numbers))

    def peek(self, number: int) -> tuple[Any, ...]:
        return self._rows(np.array([number]), lambda source: source.peek(number))

    @property
    def is_in_memory(self) -> bool:
        return all(type(column) is np.ndarray for column in self._columns)

    def review(self) -> None:
        shapes = [jax.ShapeDtypeStruct(getattr(x, "shape", (len(x),)), int) for x in self._columns]
        arguments = jax.tree.unflatten(self._tree, shapes)
        review.warn_of_rows_as_columns(arguments if self._is_tuple else arguments[0], len(self))
        for column in self._columns:
            if isinstance(column, _Source):
                column.review()

    def _rows(
        self, numbers: np.ndarray, of_source: Callable[["_Source"], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        def rows(column: Any, name: str) -> Any:
            if isinstance(column, np.ndarray):
                return _for_jax(column[numbers], name)
            arguments = of_source(column)
            return arguments[0] if len(arguments) == 1 else arguments

        return jax.tree.unflatten(self._tree, map(rows, self._columns, self._names))


def _refuse_lists_of_rows(data: Any) -> None:
    """As a pytree, a list of N rows is N columns. Each "record" would then hold a piece of every row."""

    def is_long_list(x: Any) -> bool:
        return isinstance(x, list) and (len(x) > _MOST_BRANCHES or _is_list_of_numbers(x))

    for path, x in jax.tree.leaves_with_path(_with_dicts(data), is_leaf=is_long_list):
        if isinstance(x, list) and not _is_list_of_numbers(x):
            raise TypeError(
                f"PrivateRun: data{jax.tree_util.keystr(path)} is a list of {len(x)} items. If they are the "
                "records' rows, np.stack them. If each is a column of its own, put them in a tuple."
            )


class _Source:
    is_in_memory = False

    def __init__(self, source: Any, name: str) -> None:
        # Of SciPy's sparse formats, only this one reads a row without a pass over all of them.
        self._is_sparse = hasattr(source, "tocsr")
        self._source, self._name = source.tocsr() if self._is_sparse else source, name
        self._first: tuple[int, Any, list[str]] | None = None
        self._peeked: dict[int, tuple[Any, ...]] = {}

    def __len__(self) -> int:
        has_len = hasattr(self._source, "__len__") and not self._is_sparse
        return len(self._source) if has_len else int(self._source.shape[0])

    def review(self) -> None:
        review.warn_of_pipeline(self._source, self._name)

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        peeked, self._peeked, wanted = self._peeked, {}, numbers.tolist()
        records = {n: peeked[n] if n in peeked else self._record(n) for n in dict.fromkeys(wanted)}
        return jax.tree.map(lambda *rows: np.stack(rows), *map(records.get, wanted))

    def peek(self, number: int) -> tuple[Any, ...]:
        self._peeked = {number: self._record(number)}
        return jax.tree.map(lambda x: x[None], self._peeked[number])

    def _record(self, number: int) -> tuple[Any, ...]:
        try:
            given = self._source[[number]].toarray()[0] if self._is_sparse else self._source[number]
        except Exception as error:
            error.add_note(f"PrivateRun: the source raised this for record {number}. No step was spent.")
            raise
        if given is None:
            raise ValueError(
                f"PrivateRun: {self._name}[{number}] is None, as Grain's filter gives for what it drops. "
                "Filter the records before you make the source. Or map each to its values and a 0 or 1 "
                "that the loss multiplies by, which keeps the number of those that pass private. No step "
                "was spent."
            )
        named, tree = _leaves(given, f"{self._name}[{number}]")
        # A copy, since a source may fill the same buffer again.
        leaves = [_for_jax(_numeric(x, name).copy(), self._name) for name, x in named.items()]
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


def _leaves(given: Any, name: str) -> tuple[dict[str, Any], Any]:
    """The leaves of a tuple of arguments or of one argument, by name, and the tuple's structure."""
    given = _with_dicts(given)
    leaves, tree = jax.tree.flatten_with_path(given, is_leaf=_is_list_of_numbers)
    if not leaves:
        raise ValueError(f"PrivateRun: {name} holds no array. {_FORMS}")
    named = {name + jax.tree_util.keystr(path): x for path, x in leaves}
    return named, tree if type(given) is tuple else jax.tree_util.treedef_tuple([tree])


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
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError(f"PrivateRun: {name} is a masked array. Pass its filled() values and its mask apart.")
    if hasattr(x, "to_numpy"):
        advice = 'Convert it with .to_numpy("float32"), once every column holds numbers.'
    try:
        array = np.asarray(x, _common_dtype_of_frame(x))
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"PrivateRun: {name} is no array that this process can read: {error}. {advice}"
        ) from error
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"PrivateRun: {name} has dtype {array.dtype}, which JAX cannot hold. {advice}")
    return array


def _common_dtype_of_frame(x: Any) -> Any:
    """None unless it is a data frame of numbers and bools, of which pandas would make objects."""
    dtypes = list(x.dtypes) if hasattr(x, "columns") and hasattr(x, "dtypes") else []
    are_numbers = all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes)
    return np.result_type(*dtypes) if dtypes and are_numbers else None


def _for_jax(x: np.ndarray, name: str) -> np.ndarray:
    narrowed = x.astype(jax.dtypes.canonicalize_dtype(x.dtype.newbyteorder("=")), copy=False)
    if x.dtype.kind in "iu" and narrowed.itemsize < x.itemsize and (narrowed != x).any():
        warn(
            f"PrivateRun: {name} has integers that do not fit {narrowed.dtype}, to which JAX narrows "
            f"{x.dtype}, so they wrap around. Number them anew, convert them to floats, or set "
            "jax_enable_x64."
        )
    return narrowed
