"""The data of a run, as arrays or as a source. Either gives records as the loss's arguments, in NumPy."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._inputs.arrays import is_key
from pergrad._run import review

_MOST_RECORDS, _MOST_BRANCHES = 2**50, 32
_COMPARED_BYTES, _COMPARED_RECORDS = 2**26, 32
_DESCRIBED_RECORDS = 8
_FORMS = "Pass a tuple of arrays with one row for each record, or a source with len(source) and source[i]."


class Records(Protocol):
    def __len__(self) -> int: ...

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """The loss's arguments, with one row for each of the numbers. There is at least one, and
        all have one shape.
        """

    def peek(self, number: int) -> tuple[Any, ...]:
        """`read` for one record. A source is not asked for it again by the next `read` of it."""

    def shapes(self, numbers: Sequence[int]) -> list[Hashable]:
        """What is equal for records of one shape. They are held as by `peek`."""

    def forget(self) -> None:
        """Drop the records that are held."""

    @property
    def may_vary(self) -> bool:
        """Whether the records may have several shapes. That follows from the kind of data alone."""

    @property
    def is_in_memory(self) -> bool:
        """Whether many rows are cheap to read."""

    def review(self) -> None:
        """Warn if a record may be something else than the user means."""


def of(data: Any) -> Records:
    records = _unreviewed(data)
    records.review()
    return records


def _unreviewed(data: Any) -> Records:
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
    return records


def spread(records: Records) -> tuple[Any, ...]:
    """Records from all over the data, to compare between processes. Small arrays are taken whole."""
    row_bytes = sum(x.nbytes for x in jax.tree.leaves(records.peek(0)))
    count = max(_COMPARED_BYTES // max(row_bytes, 8), 2) if records.is_in_memory else _COMPARED_RECORDS
    return records.read(_evenly_spaced(records, count))


def described(data: Any) -> str:
    """The shapes and types of a few fixed records, by a new reader that knows nothing of any sample."""
    records = _unreviewed(data)
    numbers = _evenly_spaced(records, _DESCRIBED_RECORDS if records.may_vary else 1)
    return types_of(*map(records.peek, numbers.tolist()))


def _evenly_spaced(records: Records, count: int) -> np.ndarray:
    return np.linspace(0, len(records) - 1, min(count, len(records))).round().astype(np.int64)


def types_of(*arguments: tuple[Any, ...]) -> str:
    """The shapes and types of a record in each of `arguments`. A length in which they differ is a star."""

    def of_column(*arrays: Any) -> str:
        lengths = [set(each) for each in zip_longest(*(x.shape[1:] for x in arrays))]
        return f"{arrays[0].dtype}{[each.pop() if len(each) == 1 else '*' for each in lengths]}"

    types = jax.tree.map(of_column, *arguments)
    return str(types[0] if len(types) == 1 else types).replace("'", "").replace('"', "")


def _is_source(x: Any) -> bool:
    """Whether it is read a record at a time. pandas is not, since it indexes by label."""
    in_memory = isinstance(x, np.ndarray | np.generic | jax.Array | str | bytes | list) or hasattr(
        x, "to_numpy"
    )
    has_length = hasattr(x, "__len__") or bool(getattr(x, "shape", None))  # zarr and TensorStore have no len.
    return has_length and (hasattr(x, "__getitem__") or hasattr(x, "__getitems__")) and not in_memory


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

    def shapes(self, numbers: Sequence[int]) -> list[Hashable]:
        return list(zip(*(x.shapes(numbers) for x in self._sources), strict=True))

    def forget(self) -> None:
        for source in self._sources:
            source.forget()

    @property
    def _sources(self) -> list["_Source"]:
        return [x for x in self._columns if isinstance(x, _Source)]

    @property
    def may_vary(self) -> bool:
        return any(x.may_vary for x in self._sources)

    @property
    def is_in_memory(self) -> bool:
        return all(type(column) is np.ndarray for column in self._columns)

    def review(self) -> None:
        shapes = [jax.ShapeDtypeStruct(getattr(x, "shape", (len(x),)), int) for x in self._columns]
        arguments = jax.tree.unflatten(self._tree, shapes)
        review.warn_of_rows_as_columns(arguments if self._is_tuple else arguments[0], len(self))
        for source in self._sources:
            source.review()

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
        # Each process reads only its own rows, so several could not agree on a part's shape.
        self.may_vary = jax.process_count() == 1 and not _has_a_fixed_shape(source)
        self._reads_batches = _offers_batches(source)
        self._first: tuple[int, Any] | None = None
        self._held: dict[int, tuple[Any, ...]] = {}

    def __len__(self) -> int:
        has_len = hasattr(self._source, "__len__") and not self._is_sparse
        return len(self._source) if has_len else int(self._source.shape[0])

    def review(self) -> None:
        review.warn_of_pipeline(self._source, self._name)

    def read(self, numbers: np.ndarray) -> tuple[Any, ...]:
        self._hold(wanted := numbers.tolist())
        records = {n: self._held.pop(n) for n in dict.fromkeys(wanted)}
        return jax.tree.map(lambda *rows: np.stack(rows), *map(records.get, wanted))

    def peek(self, number: int) -> tuple[Any, ...]:
        self._hold([number])
        return jax.tree.map(lambda x: x[None], self._held[number])

    def shapes(self, numbers: Sequence[int]) -> list[Hashable]:
        self._hold(numbers)
        return [tuple(x.shape for x in jax.tree.leaves(self._held[n])) for n in numbers]

    def _hold(self, numbers: Sequence[int]) -> None:
        missing = [n for n in dict.fromkeys(numbers) if n not in self._held]
        if self._reads_batches and missing:
            batch = _asking(self._source.__getitems__, missing)
            self._reads_batches = self._are_records(batch, missing)
            if self._reads_batches:
                self._held.update({n: self._record(n, x) for n, x in zip(missing, batch, strict=True)})
                return
        for number in missing:
            self._held[number] = self._record(number, _asking(self._item, number))

    def _are_records(self, batch: Any, numbers: list[int]) -> bool:
        """Some sources give a list of stacked columns. Its length does not follow that of `numbers`."""
        if not isinstance(batch, list | np.ndarray) or len(batch) != len(numbers):
            return False
        is_stacked = all(np.shape(x)[:1] == (len(numbers),) for x in jax.tree.leaves(batch[0]))
        return not is_stacked or len(self._source.__getitems__([*numbers, numbers[0]])) > len(numbers)

    def forget(self) -> None:
        self._held.clear()

    def _item(self, number: int) -> Any:
        return self._source[[number]].toarray()[0] if self._is_sparse else self._source[number]

    def _record(self, number: int, given: Any) -> tuple[Any, ...]:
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
        record: tuple[Any, ...] = jax.tree.unflatten(tree, leaves)
        self._check_like_the_first(number, record)
        return record

    def _check_like_the_first(self, number: int, record: tuple[Any, ...]) -> None:
        def kind(record: Any) -> Any:
            leaves, tree = jax.tree.flatten(record)
            return tree, [(x.dtype, None if self.may_vary else x.shape) for x in leaves]

        first_number, first = self._first = self._first or (number, record)
        if kind(record) != kind(first):
            own, other = (types_of(jax.tree.map(lambda x: x[None], each)) for each in (record, first))
            fix = "structure and types" if self.may_vary else "shapes and types: pad them, and add a mask"
            raise ValueError(
                f"PrivateRun: record {number} is {own}, but record {first_number} is {other}. Give all "
                f"records the same {fix}. Only a single process takes several shapes. No step was spent."
            )


def _has_a_fixed_shape(source: Any) -> bool:
    """An array on disk has. A table's shape counts its columns, and says nothing of what they hold."""
    return hasattr(source, "dtype") and len(getattr(source, "shape", ())) > 1


def _offers_batches(source: Any) -> bool:
    """An inherited `__getitems__` would go around a subclass's own `__getitem__`."""
    owners = [vars(kind) for kind in type(source).__mro__ if {"__getitem__", "__getitems__"} & {*vars(kind)}]
    return bool(owners) and owners[0].get("__getitems__") is not None


def _asking(read: Callable[[Any], Any], wanted: Any) -> Any:
    try:
        return read(wanted)
    except Exception as error:
        error.add_note(f"PrivateRun: the source raised this for record {wanted}. No step was spent.")
        raise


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
