"""Choosing a method from shapes."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from pergrad._core.layout import Layout, Shape, contiguous
from pergrad._core.uses import Conv, Gather, Matmul, Use
from pergrad._factors import convolution, embedding, gram, product
from pergrad._factors.boxes import Box, PlacedUse, common_dims
from pergrad._factors.product import ProductDims

Method = Literal["outer", "gram", "embedding", "direct"]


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
    """

    method: Method
    uses: tuple[PlacedUse, ...]
    positions: int
    loops: int
    layout: Layout
    dtype: np.dtype[Any]

    @property
    def box(self) -> Box:
        shape = self.layout.shape[self.loops :]
        return Box((0,) * len(shape), shape)

    @property
    def is_one_product(self) -> bool:
        """Whether it is the paper's case: one activation row, one cotangent row, and no stack."""
        if self.method != "outer":
            return False
        spans, _ = _describe(self.uses[0])
        return self.loops == 0 and not {*spans.left} & {*spans.right}


def whole_block(shape: Shape, dtype: np.dtype[Any]) -> Block:
    """The direct method for all of a parameter, whose gradients backpropagation forms."""
    return Block("direct", (), 1, 0, contiguous(shape), dtype)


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


def plan_block(uses: Sequence[Use], common_loops: int, dtype: np.dtype[Any]) -> Block | None:
    """The block for one region, or None if its uses have no common dims.

    `common_loops` is the number of scans that surround all of the uses.
    """
    arranged = [convolution.arrange(use, use.op) if isinstance(use.op, Conv) else use for use in uses]
    if None in arranged:
        return None
    uses = [use for use in arranged if use is not None]
    for loops in range(common_loops, -1, -1):
        stack = uses[0].layout.axes[:loops]
        if any(use.layout.axes[:loops] != stack for use in uses):
            continue
        if (common := common_dims([_one_step(use, loops) for use in uses])) is None:
            continue
        step, placed = common
        layout = Layout(step.offset, stack + step.axes)
        if layout.is_nested:
            method, positions = _choose(placed, step.size)
            return Block(method, placed, positions, loops, layout, dtype)
    return None


def _one_step(use: Use, loops: int) -> Use:
    layout = Layout(use.layout.offset, use.layout.axes[loops:])
    return use._replace(loops=use.loops - loops, layout=layout, corner=use.corner[loops:])


def _describe(placed: PlacedUse) -> tuple[ProductDims, int]:
    op = placed.use.op
    assert not isinstance(op, Gather)
    return product.describe(placed, op) if isinstance(op, Matmul) else convolution.describe(placed, op)


def _choose(uses: Sequence[PlacedUse], size: int) -> tuple[Method, int]:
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
    elif positions == 1:
        return "outer", positions
    # For one p×q weight this is T²(p + q) < Tpq.
    forming = sum(t * prod(spans.box.shape) for spans, t in rows.items())
    return "gram" if gram.cost(list(rows.items()), lookup) < forming else "direct", positions
