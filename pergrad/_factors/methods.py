"""Choosing a method from shapes."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from pergrad._core.layout import Layout, Shape, contiguous
from pergrad._core.uses import Conv, Gather, Matmul, Use
from pergrad._devices import arithmetic
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import convolution, embedding, gram, product
from pergrad._factors.boxes import Box, PlacedUse, common_dims
from pergrad._factors.product import ProductDims

Method = Literal["outer", "gram", "embedding", "direct", "derived"]
_SMALL_BYTES = 2**16


class Goal(NamedTuple):
    """What a call wants: whether a sum follows the norms, and whether all is in full float32."""

    sums: bool = True
    highest: bool = False


class Block(NamedTuple):
    """A region of a parameter whose gradient shares no element with the rest, and its method.

    Attributes:
      method: how the norm is found.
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
        shape = self.layout.shape[self.loops :]
        return Box((0,) * len(shape), shape)


def whole_block(shape: Shape, dtype: np.dtype[Any]) -> Block:
    """The direct method for all of a parameter, whose gradients backpropagation forms."""
    return Block("direct", (), 1, 0, contiguous(shape), dtype, arithmetic.full())


def derived_block(shape: Shape, dtype: np.dtype[Any], sources: Sequence[Block]) -> Block:
    """All of a parameter, whose gradients are pulled back from those of the weights derived from it."""
    own = arithmetic.for_derived([source.arithmetic for source in sources])
    return Block(
        "derived", (), max((b.positions for b in sources), default=1), 0, contiguous(shape), dtype, own
    )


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
    arranged = [convolution.arrange(use, use.op) if isinstance(use.op, Conv) else use for use in uses]
    if None in arranged:
        return None
    uses = [use for use in arranged if use is not None]
    covering = [] if cover is None else [uses[0]._replace(loops=0, layout=cover)]
    for loops in range(common_loops, -1, -1):
        stack = uses[0].layout.axes[:loops]
        if any(use.layout.axes[:loops] != stack for use in uses):
            continue
        if (common := common_dims([_one_step(use, loops) for use in uses] + covering)) is None:
            continue
        step, placed = common[0], common[1][: len(uses)]
        layout = Layout(step.offset, stack + step.axes)
        if layout.is_nested:
            layers = [(use.dtype, use.precision) for use in uses if not isinstance(use.op, Gather)]
            own = arithmetic.full() if goal.highest else arithmetic.of_layers(layers)
            method, positions = _choose(placed, step.size, own, goal, loops > 0)
            return Block(method, placed, positions, loops, layout, dtype, own)
    return None


def _one_step(use: Use, loops: int) -> Use:
    layout = Layout(use.layout.offset, use.layout.axes[loops:])
    return use._replace(loops=use.loops - loops, layout=layout, corner=use.corner[loops:])


def _describe(placed: PlacedUse) -> tuple[ProductDims, int]:
    op = placed.use.op
    assert not isinstance(op, Gather)
    return product.describe(placed, op) if isinstance(op, Matmul) else convolution.describe(placed, op)


def _choose(
    uses: Sequence[PlacedUse], size: int, own: Arithmetic, goal: Goal, stacked: bool
) -> tuple[Method, int]:
    rows: Counter[ProductDims] = Counter()
    for placed in uses:
        if not isinstance(placed.use.op, Gather):
            spans, t = _describe(placed)
            rows[spans.swapped() if spans.swapped() in rows else spans] += t
    gathers = [placed for placed in uses if isinstance(placed.use.op, Gather)]
    lookup = embedding.describe(gathers) if gathers else None
    positions = rows.total() + (lookup[1] if lookup else 0)

    if lookup is not None:
        table, t = lookup
        if t * prod(table.row_shape) >= size or table.height > np.iinfo(np.int32).max:
            return "direct", positions
        if not rows:
            return "embedding", positions
    elif positions == 1 and not any({*spans.left} & {*spans.right} for spans in rows):
        return "outer", positions
    # For one p×q weight these are T²(p + q) and Tpq.
    pairing = gram.cost(list(rows.items()), lookup)
    forming = sum(t * prod(spans.box.shape) for spans, t in rows.items())
    if own.on_cpu:
        # A formed gradient serves the sum too. A few rows make too thin a product to gain by that.
        share = 2 / 3 if goal.sums and positions >= 16 else 1
        return "gram" if pairing < share * forming else "direct", positions

    # An accelerator's time is the longer of a kernel's products and its traffic, here both in products.
    byte, width = own.products_per_byte, 4 if own.half is None else 2
    factors = width * sum(t * (s.box.size(s.left) + s.box.size(s.right)) for s, t in rows.items())
    patches = any(isinstance(p.use.op, Conv) and convolution.overlap(p.use.op) > 1 for p in uses)
    matrices = 8 * positions**2
    by_gram = max(pairing, byte * (factors + matrices)) + byte * (matrices + factors * patches)
    if convolution.pairs_pixels(uses):
        by_gram = max(pairing // 4, byte * matrices) + 2 * byte * matrices
    by_forming = max(forming, byte * (factors * (not patches) + 4 * size)) + byte * 4 * size
    if goal.sums:
        by_gram += forming + byte * factors * (not patches)
        by_forming += byte * 4 * size * (3 if stacked else 1)
    # Small layers take a launch either way, so what is held decides.
    small = max(by_gram, by_forming) < byte * _SMALL_BYTES
    return "gram" if (pairing < forming if small else by_gram < by_forming) else "direct", positions
