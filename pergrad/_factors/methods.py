"""Plan the blocks of a parameter from shapes alone, and choose each one's method by its cost."""

from collections.abc import Sequence
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from pergrad._core.layout import Layout, Shape, contiguous
from pergrad._core.uses import Conv, Gather, Use
from pergrad._devices import arithmetic
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import convolution
from pergrad._factors.boxes import Box, PlacedUse, common_dims
from pergrad._factors.prices import Sizes, price, sizes_of

Method = Literal["outer", "gram", "embedding", "direct", "derived", "sliced"]


class Goal(NamedTuple):
    """What a call wants.

    Attributes:
      sums: a sum may follow the norms.
      highest: all products are in full float32.
      holds_layers: the layers of a scan all wait for the sum.
      may_split: the batch can go through in microbatches.
    """

    sums: bool
    highest: bool
    holds_layers: bool
    may_split: bool


class Block(NamedTuple):
    """A region of a parameter whose gradient shares no element with the rest, and its method.

    Attributes:
      method: how the norm is found. With "derived", that depends on the terms that a pull-back gives.
        "sliced" is the direct method for a stack that no scan reduces. `LeafGrads.method` gives the
        name that users see.
      uses: the uses of the region, for one step of the `loops`.
      positions: T, summed over the uses.
      loops: how many scans give each of their steps its own part of the region. The norms of such
        a stack are reduced inside the loops, and everything held has an axis for each.
      layout: where `[*loops, *dims]` lies in the parameter.
      dtype: the parameter's.
      arithmetic: how its products are made.
    """

    method: Method
    uses: tuple[PlacedUse, ...]
    positions: int
    loops: int
    layout: Layout
    dtype: np.dtype[Any]
    arithmetic: Arithmetic

    @property
    def box(self) -> Box:
        return Box.whole(self.layout.shape[self.loops :])


def whole_block(shape: Shape, dtype: np.dtype[Any]) -> Block:
    """The direct method for all of a parameter, whose gradients backpropagation forms."""
    return Block("direct", (), 1, 0, contiguous(shape), dtype, arithmetic.full())


def regions(uses: Sequence[Use]) -> list[list[int]]:
    """Group the indices of the uses whose flat ranges overlap, in the order of the ranges."""
    groups: list[list[int]] = []
    stop = 0
    for i, use in sorted(enumerate(uses), key=lambda item: item[1].layout.start):
        if use.layout.start >= stop:
            groups.append([])
        groups[-1].append(i)
        stop = max(stop, use.layout.stop)
    return [sorted(group) for group in groups]


def plan_block(
    uses: Sequence[Use], common_loops: int, dtype: np.dtype[Any], goal: Goal, cover: Layout | None = None
) -> Block | None:
    """The block for one region, or None if its uses have no common dims.

    `common_loops` is the number of scans that surround all of the uses. With `cover`, the block fills that.
    """
    arranged = []
    for use in uses:
        fitted = convolution.arrange(use, use.op) if isinstance(use.op, Conv) else use
        if fitted is None:
            return None
        arranged.append(fitted)
    for loops in range(common_loops, -1, -1):
        if (found := _in_common_dims(arranged, loops, cover)) is not None:
            layout, placed = found
            chosen = _arithmetic_for(arranged, goal)
            sizes = sizes_of(placed, prod(layout.shape[loops:]))
            method = _choose(sizes, chosen, goal, stacked=loops > 0)
            return Block(method, placed, sizes.positions, loops, layout, dtype, chosen)
    return None


def _in_common_dims(
    uses: Sequence[Use], loops: int, cover: Layout | None
) -> tuple[Layout, tuple[PlacedUse, ...]] | None:
    """The block's layout and its uses, if each step of the outer `loops` has its own part of the region."""
    loop_axes = uses[0].layout.axes[:loops]
    if any(use.layout.axes[:loops] != loop_axes for use in uses):
        return None
    in_one_step = [one_step(use, loops) for use in uses]
    if cover is not None:
        in_one_step.append(uses[0]._replace(loops=0, layout=cover))
    if (common := common_dims(in_one_step)) is None:
        return None
    step, placed = common
    layout = Layout(step.offset, loop_axes + step.axes)
    return (layout, placed[: len(uses)]) if layout.is_nested else None


def one_step(use: Use, loops: int) -> Use:
    """A use as one step of the outer `loops` sees it."""
    layout = Layout(use.layout.offset, use.layout.axes[loops:])
    return use._replace(loops=use.loops - loops, layout=layout, corner=use.corner[loops:])


def _arithmetic_for(uses: Sequence[Use], goal: Goal) -> Arithmetic:
    if goal.highest:
        return arithmetic.full()
    return arithmetic.of_layers(
        [(use.dtype, use.precision) for use in uses if not isinstance(use.op, Gather)]
    )


def _choose(sizes: Sizes, chosen: Arithmetic, goal: Goal, stacked: bool) -> Method:
    if sizes.table is not None:
        rows_outweigh_table = sizes.lookups * prod(sizes.table.row_shape) >= sizes.elements
        if rows_outweigh_table or sizes.table.height > np.iinfo(np.int32).max:
            return "direct"
        if not sizes.rows:
            return "embedding"
    elif sizes.positions == 1 and not any(spans.has_batch_dims for spans in sizes.rows):
        return "outer"
    by_gram, direct = (
        price(sizes, chosen, 1, formed=x, sums=goal.sums, stacked=stacked) for x in (False, True)
    )
    if max(by_gram.time, direct.time) < chosen.products_per_byte * (chosen.device.kernel or 0):
        # Either takes one launch, so the Gram sum is taken if it has fewer products than forming.
        return "gram" if by_gram.products < 2 * direct.products else "direct"
    return "gram" if by_gram.time < direct.time else "direct"
