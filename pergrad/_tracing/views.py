"""Views: steps that only rearrange, cast or scale the elements of parameters.

A rule takes a step and the pieces of its inputs, and gives the pieces of its outputs. None means
that it cannot follow this step. The parameter is then used here, which is slower and still exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, primitives

from pergrad._core import compat
from pergrad._core.layout import Axis, Layout, Run, Shape, axis_of, coalesce, range_as_box, regroup, select
from pergrad._tracing.flow import Node
from pergrad._tracing.indices import Indices, as_progression
from pergrad._tracing.program import Step, Value


class Piece(NamedTuple):
    """A box of an array that comes from one weight, which `weight` numbers.

    `layout` and `corner` have a leading axis for each scan around the array. The elements are
    multiplied by `sign` and by each scalar of `scales` to its power.
    """

    weight: int
    layout: Layout
    corner: Shape
    scales: tuple[tuple[Value, int], ...] = ()
    sign: int = 1

    def spliced(self, first: int, last: int, axes: Sequence[Axis], corner: Sequence[int]) -> "Piece":
        """Replace the axes from `first` up to `last`."""
        old = self.layout.axes
        return self._replace(
            layout=Layout(self.layout.offset, (*old[:first], *axes, *old[last:])),
            corner=(*self.corner[:first], *corner, *self.corner[last:]),
        )

    def shifted(self, by: int) -> "Piece":
        return self._replace(layout=self.layout._replace(offset=self.layout.offset + by))


Pieces = tuple[Piece, ...]
"""The pieces whose sum is the part of an array that depends on parameters through views."""


@dataclass
class Context:
    """The lengths of the scans around a step, the known indices, and what depends on the example."""

    loops: Shape
    indices: Indices
    on_example: set[Node]

    @property
    def depth(self) -> int:
        return len(self.loops)


ViewRule = Callable[[Step, Sequence[Pieces], Context], Sequence[Pieces] | None]
PieceRule = Callable[[Step, Piece, Context], Sequence[Piece] | None]
VIEW_RULES: dict[Primitive, ViewRule] = {}

_MOST_PIECES = 1024
"""Adding views to themselves doubles their pieces, so there has to be an end."""


def rule_for(primitive: Primitive) -> ViewRule | None:
    return _identity if compat.is_reshard(primitive) else VIEW_RULES.get(primitive)


def is_view(step: Step, moving: set[Node]) -> bool:
    """Whether a parameter among `moving` can be followed through a step that ignores the example."""
    if step.primitive is primitives.remat_p and step.bodies:
        return all(is_view(inner, moving) for inner in step.bodies[0].steps)
    learned = [value for value in step.inputs if value in moving]
    if rule_for(step.primitive) is None or any(value.is_narrow for value in learned):
        return False
    if step.primitive in (lax.mul_p, lax.div_p):
        factors = step.inputs if step.primitive is lax.mul_p else step.inputs[1:]
        return any(prod(value.shape) == 1 and value not in moving for value in factors)
    if step.primitive in (lax.add_p, lax.sub_p, lax.convert_element_type_p):
        (output,) = step.outputs
        return all(value.shape == output.shape and keeps_gradient(value, output) for value in learned)
    return True


def view(*handled: Primitive) -> Callable[[ViewRule], ViewRule]:
    def register(rule: ViewRule) -> ViewRule:
        VIEW_RULES.update(dict.fromkeys(handled, rule))
        return rule

    return register


def piecewise(*handled: Primitive) -> Callable[[PieceRule], PieceRule]:
    """Register a rule that maps each piece of the first input to none, one or more of the output."""

    def register(rule: PieceRule) -> PieceRule:
        @view(*handled)
        def each_piece(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
            mapped = _gather([rule(step, piece, context) for piece in views[0]])
            return None if mapped is None or any(views[1:]) else [mapped]

        return rule

    return register


def _gather(results: Sequence[Sequence[Piece] | None]) -> Pieces | None:
    pieces = tuple(piece for result in results for piece in result or ())
    return None if None in results or len(pieces) > _MOST_PIECES else pieces


def keeps_gradient(before: Value, after: Value) -> bool:
    """Casts to or from 8 bits round the gradient away, and casts between real and complex project it."""
    old, new = before.aval.dtype, after.aval.dtype
    same_kind = any(
        jnp.issubdtype(old, k) and jnp.issubdtype(new, k) for k in (jnp.floating, jnp.complexfloating)
    )
    return same_kind and not (before.is_narrow or after.is_narrow)


@view(lax.copy_p, lax.sharding_constraint_p, lax.device_put_p, primitives.name_p, lax.optimization_barrier_p)
def _identity(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
    return views


@piecewise(lax.convert_element_type_p)
def _cast(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    return [piece] if keeps_gradient(step.inputs[0], step.outputs[0]) else None


@piecewise(lax.neg_p)
def _negate(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    return [piece._replace(sign=-piece.sign)]


def scaled_input(step: Step, views: Sequence[Pieces], context: Context) -> int | None:
    """The input with pieces that a product or a quotient scales by a shared scalar."""
    for i in {lax.mul_p: (0, 1), lax.div_p: (0,)}.get(step.primitive, ()):
        array, scalar, output = step.inputs[i], step.inputs[1 - i], step.outputs[0]
        constant = prod(scalar.shape) == 1 and scalar not in context.on_example
        if views[i] and constant and array.shape == output.shape and keeps_gradient(array, output):
            return i
    return None


@view(lax.mul_p, lax.div_p)
def _scale(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
    if (i := scaled_input(step, views, context)) is None:
        return None
    scale = (step.inputs[1 - i], 1 if step.primitive is lax.mul_p else -1)
    return [tuple(piece._replace(scales=(*piece.scales, scale)) for piece in views[i])]


@view(lax.add_p, lax.sub_p, primitives.add_jaxvals_p)
def _add(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
    (output,) = step.outputs
    broadcast = any(v and value.shape != output.shape for v, value in zip(views, step.inputs, strict=True))
    if broadcast or output in context.on_example:
        return None
    sign = -1 if step.primitive is lax.sub_p else 1
    pieces = _gather([views[0], [piece._replace(sign=sign * piece.sign) for piece in views[1]]])
    return None if pieces is None else [pieces]


@piecewise(lax.transpose_p)
def _transpose(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    return [_permuted(piece, step.params["permutation"], context.depth)]


def _permuted(piece: Piece, permutation: Sequence[int], depth: int) -> Piece:
    order = [depth + axis for axis in permutation]
    axes, corner = [piece.layout.axes[a] for a in order], [piece.corner[a] for a in order]
    return piece.spliced(depth, len(piece.corner), axes, corner)


@piecewise(lax.rev_p)
def _reverse(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    for dimension in step.params["dimensions"]:
        axis = context.depth + dimension
        runs = piece.layout.axes[axis]
        start = step.inputs[0].shape[dimension] - piece.corner[axis] - piece.layout.shape[axis]
        piece = piece.shifted(sum((size - 1) * stride for size, stride in runs))
        piece = piece.spliced(axis, axis + 1, [tuple(Run(n, -stride) for n, stride in runs)], [start])
    return [piece]


@piecewise(lax.reshape_p, lax.squeeze_p)
def _reshape(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    old, new = list(step.inputs[0].shape), list(step.outputs[0].shape)
    if step.primitive is lax.reshape_p and (order := step.params["dimensions"]) is not None:
        piece, old = _permuted(piece, order, context.depth), [old[axis] for axis in order]
    first = context.depth
    for before, after in _matching_groups(old, new):
        last = first + len(before)
        corner, sizes = piece.corner[first:last], piece.layout.shape[first:last]
        start = sum(index * prod(before[i + 1 :]) for i, index in enumerate(corner))
        box = range_as_box(start, prod(sizes), after)
        if box is None or range_as_box(start, prod(sizes), before) != (corner, sizes):
            return None
        axes = regroup([run for axis in piece.layout.axes[first:last] for run in axis], box[1])
        if axes is None:
            return None
        piece, first = piece.spliced(first, last, axes, box[0]), first + len(after)
    return [piece]


def _matching_groups(old: list[int], new: list[int]) -> list[tuple[list[int], list[int]]]:
    """Cut two shapes of one size wherever both have covered the same number of elements."""
    groups = []
    while old or new:
        i, j = min(len(old), 1), min(len(new), 1)
        while (covered := prod(old[:i])) != prod(new[:j]):
            i, j = (i + 1, j) if covered < prod(new[:j]) else (i, j + 1)
        groups.append((old[:i], new[:j]))
        old, new = old[i:], new[j:]
    return groups


@piecewise(lax.broadcast_in_dim_p)
def _broadcast(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    shape, depth = step.outputs[0].shape, context.depth
    axes, corner = [axis_of(size, 0) for size in shape], [0] * len(shape)
    for source, target in enumerate(step.params["broadcast_dimensions"]):
        if step.inputs[0].shape[source] == shape[target]:
            axes[target], corner[target] = (piece.layout.axes[depth + source], piece.corner[depth + source])
    return [piece.spliced(depth, len(piece.corner), axes, corner)]


@piecewise(lax.tile_p)
def _tile(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    """A piece that fills an axis repeats with stride 0. Any other has gaps, so each copy is a piece."""
    pieces = [piece]
    for dimension, (size, count) in enumerate(zip(step.inputs[0].shape, step.params["reps"], strict=True)):
        axis = context.depth + dimension
        runs, starts = piece.layout.axes[axis], range(count)
        if count and piece.layout.shape[axis] == size:
            runs, starts = (*axis_of(count, 0), *runs), range(1)
        if len(pieces) * len(starts) > _MOST_PIECES:
            return None
        pieces = [
            p.spliced(axis, axis + 1, [runs], [p.corner[axis] + i * size]) for p in pieces for i in starts
        ]
    return pieces


@piecewise(lax.pad_p)
def _pad(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    widths, depth = step.params["padding_config"], context.depth
    if any(interior for _, _, interior in widths):
        return None
    return _window(piece, depth, [-low for low, _, _ in widths], step.outputs[0].shape)


def _window(
    piece: Piece, first: int, starts: Sequence[int], counts: Sequence[int], steps: Sequence[int] = ()
) -> Sequence[Piece] | None:
    """The piece within `array[start::step][:count]`, along the axes from `first` on."""
    for i, (start, count) in enumerate(zip(map(int, starts), map(int, counts), strict=True)):
        axis, step = first + i, int(steps[i]) if steps else 1
        low, high = piece.corner[axis], piece.corner[axis] + piece.layout.shape[axis]
        begin, end = max(0, -((start - low) // step)), min(count, -((start - high) // step))
        if begin >= end:
            return []
        selected = select(piece.layout.axes[axis], start + begin * step - low, end - begin, step)
        if selected is None:
            return None
        piece = piece.shifted(selected[0]).spliced(axis, axis + 1, [selected[1]], [begin])
    return [piece]


@piecewise(lax.slice_p)
def _slice(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    starts, strides = step.params["start_indices"], step.params["strides"] or ()
    return _window(piece, context.depth, starts, step.outputs[0].shape, strides)


@piecewise(lax.dynamic_slice_p)
def _known_slice(step: Step, piece: Piece, context: Context) -> Sequence[Piece] | None:
    """A slice whose start is constant, or moves evenly with the counters of loops."""
    depth, shape = context.depth, step.inputs[0].shape
    for dimension, (start, size) in enumerate(zip(step.inputs[1:], step.outputs[0].shape, strict=True)):
        if size == shape[dimension]:
            continue
        axis, index = depth + dimension, context.indices.get(start, depth)
        progression = None if index is None else as_progression(np.clip(index, 0, shape[dimension] - size))
        if progression is None:
            return None
        first, increments = progression
        if any(increments):
            if piece.layout.shape[axis] != shape[dimension]:
                return None
            if (moving := _move_with_loops(piece, axis, increments, context.loops)) is None:
                return None
            piece = moving
        if not (window := _window(piece, axis, [first], [size])):
            return window
        (piece,) = window
    return [piece]


def _move_with_loops(piece: Piece, axis: int, increments: Sequence[int], loops: Shape) -> Piece | None:
    runs = coalesce(piece.layout.axes[axis])
    for loop, (increment, length) in enumerate(zip(increments, loops, strict=True)):
        if increment:
            if len(runs) != 1 or piece.layout.axes[loop] != axis_of(length, 0):
                return None
            piece = piece.spliced(loop, loop + 1, [axis_of(length, increment * runs[0].stride)], [0])
    return piece


@view(lax.split_p, compat.unstack_p)
def _split(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
    axis, unstack = context.depth + step.params["axis"], step.primitive is compat.unstack_p
    sizes = [1] * len(step.outputs) if unstack else step.params["sizes"]
    outputs = []
    for start, size in zip(accumulate(sizes, initial=0), sizes, strict=False):
        if (pieces := _gather([_window(piece, axis, [start], [size]) for piece in views[0]])) is None:
            return None
        outputs.append(tuple(p.spliced(axis, axis + 1, [], []) for p in pieces) if unstack else pieces)
    return outputs


@view(lax.concatenate_p, compat.stack_p)
def _concatenate(step: Step, views: Sequence[Pieces], context: Context) -> Sequence[Pieces] | None:
    if step.outputs[0] in context.on_example:
        return None
    adds_axis = step.primitive is compat.stack_p
    dimension = step.params["axis" if adds_axis else "dimension"]
    axis, start, pieces = context.depth + dimension, 0, []
    for value, parts in zip(step.inputs, views, strict=True):
        for piece in (p.spliced(axis, axis, [()], [0]) if adds_axis else p for p in parts):
            pieces.append(
                piece.spliced(axis, axis + 1, [piece.layout.axes[axis]], [piece.corner[axis] + start])
            )
        start += 1 if adds_axis else value.shape[dimension]
    joined = _gather([pieces])
    return None if joined is None else [joined]
