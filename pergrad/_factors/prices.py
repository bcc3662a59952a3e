"""What a block costs by each method, for one example, from shapes and the device's profile."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from pergrad._core.uses import Conv, Gather, Matmul
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import convolution, gram, lookup, product
from pergrad._factors.boxes import PlacedUse
from pergrad._factors.lookup import Table
from pergrad._factors.product import Spans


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


class Price(NamedTuple):
    """One way of treating a weight.

    Attributes:
      time: its products and its memory traffic, counted in the multiplications that would take as long.
      products: the multiplications alone.
      held: the bytes that wait for the sum.
      stacked: the bytes that a loop or the `vmap` piles up on the way, for all such weights at once.
      passing: the bytes that are needed briefly, for one weight at a time.
    """

    time: float = 0
    products: int = 0
    held: int = 0
    stacked: int = 0
    passing: int = 0

    @property
    def peak(self) -> int:
        return self.held + self.stacked + self.passing


def price(sizes: Sizes, chosen: Arithmetic, item: int, *, formed: bool, sums: bool, stacked: bool) -> Price:
    """With the gradients `formed`, or as factors. An element has `item` bytes."""
    pairing, forming = _gram_cost(sizes), _forming_cost(sizes)
    if chosen.device.kernel is not None:
        time: float = _with_traffic(sizes, chosen, formed, sums, stacked)
    elif formed:
        time = forming
    else:  # A formed gradient serves the sum too. A few rows make too thin a product to gain by that.
        time = pairing + (forming / 3 if sums and sizes.positions >= 16 else 0)
    if formed:
        return Price(time, forming, item * sizes.elements)
    held = item * sum(map(factor_elements, sizes.uses))
    return Price(time, forming + pairing, held, 0, item * _gram_elements(sizes))


def _gram_cost(sizes: Sizes) -> int:
    """The multiplications of the Gram sum: `T²(p + q)` for one p×q weight."""
    cost = 0
    for a, t in sizes.rows.items():
        for b, u in sizes.rows.items():
            cost += t * u * min(product.pairing_cost(a, b), product.pairing_cost(a, b.swapped()))
        if sizes.table is not None and (overlap := a.box.overlap(sizes.table.box)):
            cost += t * sizes.lookups * overlap.size(sizes.table.features)
    return cost


def _forming_cost(sizes: Sizes) -> int:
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


def _gram_elements(sizes: Sizes) -> int:
    """What a Gram sum holds briefly: its two matrices, and the patches of any convolution."""
    elements = 2 * min(sizes.rows.total() ** 2, gram.MOST_ELEMENTS)
    for placed in () if convolution.pixel_gram_is_cheaper(sizes.uses) else sizes.uses:
        if isinstance(placed.use.op, Conv):
            spans, positions = convolution.describe(placed, placed.use.op)
            elements += positions * spans.box.size(spans.left)
    return elements


def _with_traffic(sizes: Sizes, chosen: Arithmetic, formed: bool, sums: bool, stacked: bool) -> int:
    """An accelerator's kernel takes the longer of its products and its memory traffic."""
    pairing, forming, byte = _gram_cost(sizes), _forming_cost(sizes), chosen.products_per_byte
    of_factors = sum(t * (x.box.size(x.left) + x.box.size(x.right)) for x, t in sizes.rows.items())
    move_factors = byte * of_factors * (4 if chosen.half is None else 2)
    move_matrices = byte * 8 * sizes.positions**2
    move_gradient = byte * 4 * sizes.elements
    # A convolution's sum reads its image, which is small. Patches are charged to the Gram sum alone: on a GPU
    # forming writes them too, but in bands, where the Gram sum holds them all at once.
    write_patches, read_factors = 0, move_factors
    if any(isinstance(x.use.op, Conv) and convolution.overlap(x.use.op) > 1 for x in sizes.uses):
        write_patches, read_factors = move_factors, 0

    if formed:
        scatter = 0 if sizes.table is None else 2  # The rows go into a gradient of their own, which is added.
        add_up = (3 if stacked else 1) if sums else 0
        return max(forming, read_factors + move_gradient) + (1 + scatter + add_up) * move_gradient
    of_norm = max(pairing, move_factors + move_matrices) + move_matrices + write_patches
    if convolution.pixel_gram_is_cheaper(sizes.uses):
        of_norm = max(pairing // 4, move_matrices) + 2 * move_matrices
    return of_norm + (forming + read_factors if sums else 0)
