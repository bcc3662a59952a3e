"""Where the elements of a view lie in a parameter, as offsets and strides into its flat data.

Tracing builds layouts and the linear algebra reads them. All of it is integer arithmetic on shapes.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

Shape = tuple[int, ...]


class Run(NamedTuple):
    """`size` elements, `stride` apart. A stride of 0 repeats one element."""

    size: int
    stride: int


Axis = tuple[Run, ...]
"""The runs that a reshape has merged into one axis, outermost first. Runs of size 1 are left out."""


class Layout(NamedTuple):
    """Element `i` of the view is element `offset + Σ i_run · stride_run` of the flat parameter."""

    offset: int
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> Shape:
        return tuple(prod(run.size for run in axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def runs(self) -> Axis:
        return tuple(run for axis in self.axes for run in axis)

    @property
    def start(self) -> int:
        """The lowest flat index that the view reads."""
        return self.offset + sum((n - 1) * stride for n, stride in self.runs if stride < 0)

    @property
    def stop(self) -> int:
        """One more than the highest flat index that the view reads."""
        return self.offset + sum((n - 1) * stride for n, stride in self.runs if stride > 0) + 1

    @property
    def is_nested(self) -> bool:
        """Whether each run steps over all the finer ones, so that no element is read twice."""
        span = 1
        for size, stride in sorted(self.runs, key=lambda run: abs(run.stride)):
            if abs(stride) < span:
                return False
            span += (size - 1) * abs(stride)
        return True


def axis_of(size: int, stride: int) -> Axis:
    return (Run(size, stride),) if size != 1 else ()


def contiguous(shape: Shape) -> Layout:
    return Layout(0, tuple(axis_of(n, prod(shape[i + 1 :])) for i, n in enumerate(shape)))


def coalesce(runs: Iterable[Run]) -> Axis:
    """Join the neighbours that continue each other."""
    joined: list[Run] = []
    for run in runs:
        if joined and joined[-1].stride == run.size * run.stride:
            joined[-1] = Run(joined[-1].size * run.size, run.stride)
        elif run.size != 1:
            joined.append(run)
    return tuple(joined)


def regroup(runs: Iterable[Run], shape: Sequence[int]) -> tuple[Axis, ...] | None:
    """Deal runs out to the axes of `shape`, or None if a boundary cuts one unevenly."""
    pending = list(coalesce(runs))
    axes = []
    for wanted in shape:
        axis = []
        while wanted > 1:
            size, stride = pending.pop(0)
            taken = min(size, wanted)
            if size % taken or wanted % taken:
                return None
            axis.append(Run(taken, stride * (size // taken)))
            if taken < size:
                pending.insert(0, Run(size // taken, stride))
            wanted //= taken
        axes.append(tuple(axis))
    return tuple(axes)


def range_as_box(start: int, count: int, shape: Sequence[int]) -> tuple[Shape, Shape] | None:
    """The corner and sizes of the box that a flat range fills in `shape`, or None if it is no box."""
    corner, sizes = [], []
    for i, extent in enumerate(shape):
        inner = prod(shape[i + 1 :])
        index, start = divmod(start, inner)
        size = max(count // inner, 1)
        if count % size or index + size > extent:
            return None
        count //= size
        if size > 1 and (start or count != inner):
            return None
        corner.append(index)
        sizes.append(size)
    return (tuple(corner), tuple(sizes)) if count == 1 else None


def select(axis: Axis, start: int, count: int, step: int = 1) -> tuple[int, Axis] | None:
    """The added offset and the runs of `axis[start::step][:count]`, or None if it has no strides."""
    runs = coalesce(axis)
    if len(runs) == 1:
        return start * runs[0].stride, axis_of(count, step * runs[0].stride)
    box = range_as_box(start, count, [run.size for run in runs])
    if box is None or (step != 1 and count != 1):
        return None
    offset = sum(index * run.stride for index, run in zip(box[0], runs, strict=True))
    return offset, coalesce(Run(n, run.stride) for n, run in zip(box[1], runs, strict=True))
