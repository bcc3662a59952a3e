"""Plan the blocks of a parameter from shapes alone, and choose each one's method by its cost."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np

from pergrad._core.layout import Layout, Shape, contiguous
from pergrad._core.uses import Conv, Gather, Matmul, Use
from pergrad._devices import arithmetic
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import convolution, gram, lookup, product
from pergrad._factors.boxes import Box, PlacedUse, common_dims
from pergrad._factors.lookup import Table
from pergrad._factors.product import Spans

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


class Sizes(NamedTuple):
    """What the costs of a block depend on, for one example.

    Attributes:
      uses: its uses.
      elements: those of its gradient.
      rows: the positions of its products and convolutions, by the dims that their factors span.
      table: None, or the table of its look-ups.
      lookups: their positions.
    """

    uses: Sequence[PlacedUse]
    elements: int
    rows: Counter[Spans]
    table: Table | None
    lookups: int

    @property
    def positions(self) -> int:
        return self.rows.total() + self.lookups


def sizes_of(uses: Sequence[PlacedUse], elements: int) -> Sizes:
    rows: Counter[Spans] = Counter()
    gathers = []
    for placed in uses:
        op = placed.use.op
        if isinstance(op, Gather):
            gathers.append(placed)
            continue
        spans, t = (
            product.describe(placed, op) if isinstance(op, Matmul) else convolution.describe(placed, op)
        )
        rows[spans.swapped() if spans.swapped() in rows else spans] += t
    if not gathers:
        return Sizes(uses, elements, rows, None, 0)
    return Sizes(uses, elements, rows, *lookup.describe(gathers))


def _choose(sizes: Sizes, chosen: Arithmetic, goal: Goal, stacked: bool) -> Method:
    if sizes.table is not None:
        rows_outweigh_table = sizes.lookups * prod(sizes.table.row_shape) >= sizes.elements
        if rows_outweigh_table or sizes.table.height > np.iinfo(np.int32).max:
            return "direct"
        if not sizes.rows:
            return "embedding"
    elif sizes.positions == 1 and not any(spans.has_batch_dims for spans in sizes.rows):
        return "outer"
    if (kernel := chosen.device.kernel) is None:
        # A formed gradient serves the sum too. A few rows make too thin a product to gain by that.
        share = 2 / 3 if goal.sums and sizes.positions >= 16 else 1
        gram_is_cheaper = gram_cost(sizes) < share * forming_cost(sizes)
    else:
        gram_is_cheaper = _gram_suits_an_accelerator(sizes, chosen, goal, stacked, kernel)
    return "gram" if gram_is_cheaper else "direct"


def gram_cost(sizes: Sizes) -> int:
    """The multiplications of the Gram sum: `T²(p + q)` for one p×q weight."""
    cost = 0
    for a, t in sizes.rows.items():
        for b, u in sizes.rows.items():
            cost += t * u * min(product.pairing_cost(a, b), product.pairing_cost(a, b.swapped()))
        if sizes.table is not None and (overlap := a.box.overlap(sizes.table.box)):
            cost += t * sizes.lookups * overlap.size(sizes.table.features)
    return cost


def forming_cost(sizes: Sizes) -> int:
    """The multiplications that form the gradient: `Tpq` for one p×q weight."""
    return sum(t * prod(spans.box.shape) for spans, t in sizes.rows.items())


def factor_elements(placed: PlacedUse) -> int:
    """What the activations and cotangents of one use hold: `T(p + q)` for a p×q weight."""
    op = placed.use.op
    if isinstance(op, Gather):
        table, positions = lookup.describe([placed])
        return positions * prod(table.row_shape)
    if isinstance(op, Matmul):
        spans, positions = product.describe(placed, op)
        return positions * (spans.box.size(spans.left) + spans.box.size(spans.right))
    spans, positions = convolution.describe(placed, op)
    return int(
        positions * (spans.box.size(spans.left) / convolution.overlap(op) + spans.box.size(spans.right))
    )


def gram_elements(sizes: Sizes) -> int:
    """What a Gram sum holds briefly: its two matrices, and the patches of any convolution."""
    elements = 2 * min(sizes.rows.total() ** 2, gram.MOST_ELEMENTS)
    for placed in () if convolution.pixel_gram_is_cheaper(sizes.uses) else sizes.uses:
        if isinstance(placed.use.op, Conv):
            spans, positions = convolution.describe(placed, placed.use.op)
            elements += positions * spans.box.size(spans.left)
    return elements


def _gram_suits_an_accelerator(
    sizes: Sizes, chosen: Arithmetic, goal: Goal, stacked: bool, kernel: int
) -> bool:
    """A kernel takes the longer of its products and its memory traffic. Both are counted in products."""
    pairing, forming, byte = gram_cost(sizes), forming_cost(sizes), chosen.products_per_byte
    of_factors = sum(t * (x.box.size(x.left) + x.box.size(x.right)) for x, t in sizes.rows.items())
    move_factors = byte * of_factors * (4 if chosen.half is None else 2)
    move_matrices = byte * 8 * sizes.positions**2
    move_gradient = byte * 4 * sizes.elements
    # A convolution's sum reads its image, which is small. Patches are charged to the Gram sum alone: on a GPU
    # forming writes them too, but in bands, where the Gram sum holds them all at once.
    write_patches, read_factors = 0, move_factors
    if any(isinstance(x.use.op, Conv) and convolution.overlap(x.use.op) > 1 for x in sizes.uses):
        write_patches, read_factors = move_factors, 0

    by_gram = max(pairing, move_factors + move_matrices) + move_matrices + write_patches
    if convolution.pixel_gram_is_cheaper(sizes.uses):
        by_gram = max(pairing // 4, move_matrices) + 2 * move_matrices
    by_forming = max(forming, read_factors + move_gradient) + move_gradient
    if sizes.table is not None:  # The rows are scattered into a gradient of their own, which is then added.
        by_forming += 2 * move_gradient
    if goal.sums:
        by_gram += forming + read_factors
        by_forming += move_gradient * (3 if stacked else 1)
    if max(by_gram, by_forming) < byte * kernel:  # Either takes a launch, so what is held decides.
        return pairing < forming
    return by_gram < by_forming
