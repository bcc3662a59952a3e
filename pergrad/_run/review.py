"""Is a record what the user means by one?

ε is for adding or removing one row of `data`. These checks look for the ordinary ways in which that is not
one person's data: a person in several rows, several people in one row, or everybody's data in something
public. They only warn, and they cannot see everything.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from pergrad._core.messages import warn
from pergrad._inputs.arrays import is_array, is_key
from pergrad._tracing import flow, kinds
from pergrad._tracing.program import Body, Step, Value, user_line

_FEW_RECORDS = 16
"""With fewer, an axis of the same length is more likely a coincidence."""
_MOST_ALIKE_ARGUMENTS, _MOST_ALIKE_COLUMNS = 8, 3
"""So many arrays of one shape are usual in a tuple, such as tokens and their masks, or a triplet."""


def warn_of_rows_as_columns(data: Any, count: int) -> None:
    """As a pytree, a sequence of rows is so many columns. Each "record" then holds a piece of every row."""
    sequences = dict(_sequences_of_equals(data, "data"))
    if type(data) is tuple and len(data) > _MOST_ALIKE_ARGUMENTS and _are_alike(data):
        sequences = {"data": data}
    # A column that stands alone tells the number of records, unless the sequence has that length too.
    are_all_the_data = len(jax.tree.leaves(list(sequences.values()))) == len(jax.tree.leaves(data))
    for name, items in sequences.items():
        # One triplet is usual, and so are several pairs. A list is how rows are collected.
        most_in_a_tuple = _MOST_ALIKE_COLUMNS if len(sequences) == 1 else 2
        looks_like_rows = isinstance(items, list) or len(items) > most_in_a_tuple
        if looks_like_rows and (are_all_the_data or len(items) == count):
            warn(
                f"PrivateRun: {name} is a sequence of {len(items)} items of one shape, which are read as "
                f"columns of {count} records. If they are the records' rows, each of those holds a piece of "
                "everybody, and ε protects nobody: np.stack them. If they are columns, put them in a dict."
            )
            return


def _sequences_of_equals(tree: Any, name: str) -> Iterator[tuple[str, Sequence[Any]]]:
    def is_one(x: Any) -> bool:
        is_the_arguments = x is tree
        return not is_the_arguments and type(x) in (list, tuple) and _are_alike(x)

    for path, x in jax.tree.leaves_with_path(tree, is_leaf=is_one):
        if is_one(x):
            yield name + jax.tree_util.keystr(path), x


def _are_alike(items: Sequence[Any]) -> bool:
    """Whether there are several, and all are trees of arrays with the same shapes."""
    shapes = [jax.tree.map(lambda x: x.shape, item) for item in items]
    return len(items) > 1 and all(each == shapes[0] for each in shapes)


def warn_of_pipeline(source: Any, name: str) -> None:
    """Ask a data set of Grain, Keras or PyTorch what it is, without importing any of them."""
    for stage in _stages(source):
        classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(stage).__mro__}
        parents, origins = _parents(stage), [x for x in _stages(stage) if not _parents(x)]
        is_batch = ("grain", "BatchMapDataset") in classes and len(stage) < len(parents[0])
        if is_batch or ("keras", "PyDataset") in classes:
            warn(
                f"PrivateRun: {name} gives batches, from a {type(stage).__name__}. A record is then a whole "
                "batch, and removing one person changes all the later ones, so ε does not hold for a person. "
                "Pass the arrays, or the source before it is batched. The run draws its own batches."
            )
            return
        if parents and len(stage) > (originals := min(map(_distinct_records, (parents, origins)))):
            warn(
                f"PrivateRun: {name} has a {type(stage).__name__}, which makes {len(stage)} records out of "
                f"{originals}. One person is then several records, and ε holds only for one of those. Pass "
                "each record once: leave out repeat(), and set the length of the run with steps."
            )
            return


def _distinct_records(sources: Sequence[Any]) -> int:
    return sum({id(source): len(source) for source in sources}.values())


def _stages(source: Any) -> Iterator[Any]:
    """The earliest come first."""
    for parent in _parents(source):
        yield from _stages(parent)
    yield source


def _parents(stage: Any) -> list[Any]:
    libraries = {kind.__module__.partition(".")[0] for kind in type(stage).__mro__}
    if "grain" in libraries and hasattr(stage, "parents"):
        return list(stage.parents) or ([stage._source] if hasattr(stage, "_source") else [])
    if type(stage).__module__.startswith("torch."):  # ConcatDataset and Subset.
        return list(getattr(stage, "datasets", [stage.dataset] if hasattr(stage, "dataset") else []))
    return []


def warn_of_public_rows(
    program: Body, leaves: int, count: int, given: Sequence[Any], sample: Mapping[int, Any]
) -> None:
    """Look at the arrays that the loss closes over or is given, which all count as public.

    One with an entry for each of the `count` records is suspect, unless the loss uses it as a layer. So is
    one that holds the record in `sample`, by its number. `given` has the arguments of `run.grad`. The
    program's first `leaves` inputs are parameters.
    """
    readers: dict[Value, list[Step]] = defaultdict(list)
    for step in program.walk():
        for value in step.inputs:
            readers[value].append(step)
    public = [value for value in readers if value.constant is not None and count in value.shape]
    on_example = flow.downstream(program, program.inputs[leaves:])
    uses = _Uses(readers, count, on_example, flow.downstream(program, program.inputs))
    has_more_rows = any(x.constant is not None and x.shape[:1] > (max(count, _FEW_RECORDS),) for x in readers)
    if has_more_rows and program.outputs[0] not in on_example:
        warn(
            "PrivateRun.grad: the loss ignores its record, and reads a longer array that counts as public. "
            "If that is the whole data set, ε does not hold for it. Compute the loss from its own "
            "arguments."
        )
    places = {
        value.shape: f", at {user_line(use)}"
        for value in (public if count >= _FEW_RECORDS else [])
        if (use := uses.first_that_is_no_layer(value))
    }
    for array in [*given, *(value.constant for value in public if value.is_concrete)]:
        if is_array(array) and array.shape[:1] == (count,) and _holds_a_record(array, sample):
            places.setdefault(array.shape, "")
    for shape, place in places.items():
        warn(
            f"PrivateRun.grad: the loss reads an array of shape {shape}{place}, which has an entry for each "
            f"of the {count} records and does not come through data. It counts as public. If it holds their "
            "data, such as all the labels for class weights, one record changes every gradient and ε does "
            "not hold. Put a record's own values in data, and take statistics from public data."
        )


def _holds_a_record(array: Any, sample: Mapping[int, Any]) -> bool:
    if is_key(array) or not getattr(array, "is_fully_addressable", True):
        return False
    for number, record in sample.items():
        for column in jax.tree.leaves(record):
            is_telling = column.shape[1:] == array.shape[1:] and len(np.unique(column)) > 1
            if is_telling and np.array_equal(jax.device_get(array)[number].astype(column.dtype), column[0]):
                return True
    return False


class _Uses(NamedTuple):
    """The steps that read each value. `varying` has what depends on the parameters or the example."""

    readers: Mapping[Value, list[Step]]
    records: int
    on_example: set[flow.Node]
    varying: set[flow.Node]

    def first_that_is_no_layer(self, array: Value) -> Step | None:
        """Follow a public array, for as long as it stays public, to the steps where it meets the rest."""
        waiting, seen = [array], {array}
        while waiting:
            value = waiting.pop()
            for step in self.readers.get(value, ()):
                if self._is_a_layer(step, value):
                    continue
                kept = [result for result in step.outputs if self.records in result.shape]
                if not kept or any(result in self.varying for result in kept):
                    return step
                waiting += [result for result in kept if result not in seen]
                seen.update(kept)
        return None

    def _is_a_layer(self, step: Step, weight: Value) -> bool:
        if step.is_scan:  # Over a stack of layers, and not over the records.
            return step.params["length"] != self.records
        others = [value for value in step.inputs if value in self.varying]
        if not others:
            return False
        if step.primitive in kinds.LAYERS - {lax.gather_p}:
            # A weight meets the example. `all_inputs @ w` meets the parameters alone.
            return weight.is_float and not self.on_example.isdisjoint(others)
        # A bias, a gain, a mask or a table, beside or for an activation that is as wide.
        is_wide = any(self.records in value.shape for value in others)
        return is_wide or (step.primitive is lax.gather_p and self.records in step.outputs[0].shape)
