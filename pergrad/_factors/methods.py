"""Choosing a method from shapes."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from pergrad._core.layout import Layout, Shape, contiguous
from pergrad._core.uses import Conv, Gather, Matmul, Use
from pergrad._factors import convolution, embedding, gram, product
from pergrad._factors.frame import Box, Term, common_frame
from pergrad._factors.product import Sides

Method = Literal["outer", "gram", "embedding", "direct"]


class Block(NamedTuple):
    """A region of a parameter whose gradient shares no element with the rest, and its method.

    Attributes:
      method: how the norm is found.
      terms: the uses of the region, for one step of the `loops`.
      positions: T, summed over the terms.
      loops: how many scans give each of their steps its own part of the region. The norms of such
        a stack are reduced inside the loops, and everything held has an axis for each.
      layout: where `[*loops, *atoms]` lies in the parameter.
      dtype: the parameter's.
    """

    method: Method
    terms: tuple[Term, ...]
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
        sides, _ = _describe(self.terms[0])
        return self.loops == 0 and not {*sides.left} & {*sides.right}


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
    """The block for one region, or None if its uses have no common frame.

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
        if (framed := common_frame([_one_step(use, loops) for use in uses])) is None:
            continue
        frame, terms = framed
        layout = Layout(frame.offset, stack + frame.axes)
        if layout.is_nested:
            method, positions = _choose(terms, frame.size)
            return Block(method, terms, positions, loops, layout, dtype)
    return None


def _one_step(use: Use, loops: int) -> Use:
    layout = Layout(use.layout.offset, use.layout.axes[loops:])
    return use._replace(loops=use.loops - loops, layout=layout, corner=use.corner[loops:])


def _describe(term: Term) -> tuple[Sides, int]:
    op = term.use.op
    assert not isinstance(op, Gather)
    return product.describe(term, op) if isinstance(op, Matmul) else convolution.describe(term, op)


def _choose(terms: Sequence[Term], size: int) -> tuple[Method, int]:
    rows: Counter[Sides] = Counter()
    for term in terms:
        if not isinstance(term.use.op, Gather):
            sides, t = _describe(term)
            rows[sides.swapped() if sides.swapped() in rows else sides] += t
    gathers = [term for term in terms if isinstance(term.use.op, Gather)]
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
    forming = sum(t * prod(sides.box.shape) for sides, t in rows.items())
    return "gram" if gram.cost(list(rows.items()), lookup) < forming else "direct", positions
