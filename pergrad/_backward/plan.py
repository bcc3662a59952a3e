"""Join tracing to the linear algebra: which sites feed which block of which parameter."""

from collections import defaultdict
from collections.abc import Container, Sequence
from math import prod
from typing import NamedTuple

from jax import lax

from pergrad._core.layout import contiguous
from pergrad._core.uses import Conv, Gather
from pergrad._devices.cpu import Load
from pergrad._factors.methods import Block, Goal, plan_block, regions, whole_block
from pergrad._tracing.follow import Site
from pergrad._tracing.program import Step, Value

Index = tuple[int, int]
"""A leaf, and one of its blocks."""
_ELEMENTWISE = {lax.add_p, lax.sub_p, lax.mul_p}


class BlockSites(NamedTuple):
    """A block, the site and the piece behind each of its uses, and the scans inside which it is reduced."""

    block: Block
    sources: tuple[tuple[Site, int], ...]
    loops: tuple[Step, ...]


class LeafPlan(NamedTuple):
    """How one parameter's per-example gradients are found.

    Attributes:
      blocks: its blocks. Empty for a parameter that has no gradient.
      formed: backpropagation forms the gradients, and no site is tapped.
      stopped_by: the step whose lack of a rule leaves it to the direct method.
    """

    blocks: tuple[BlockSites, ...]
    formed: bool
    stopped_by: Step | None


def plan_leaves(
    leaves: Sequence[Value], sites: Sequence[Site], goal: Goal, pulled_back: Container[int]
) -> list[LeafPlan]:
    """The factors of the leaves in `pulled_back` are wanted whole, so no scan may reduce them."""
    sources = defaultdict(list)
    for site in sites:
        for i, piece in enumerate(site.pieces):
            sources[piece.leaf].append((site, i))
    return [
        _plan_leaf(value, sources[leaf], goal, leaf not in pulled_back) for leaf, value in enumerate(leaves)
    ]


def formed_plan(leaf: Value, blamed: Step | None) -> LeafPlan:
    return LeafPlan((BlockSites(whole_block(leaf.shape, leaf.aval.dtype), (), ()),), True, blamed)


def _plan_leaf(leaf: Value, sources: Sequence[tuple[Site, int]], goal: Goal, in_loops: bool) -> LeafPlan:
    uses = [site.use(site.pieces[piece]) for site, piece in sources]
    size = prod(leaf.shape)
    unruled = [(site, use) for (site, _), use in zip(sources, uses, strict=True) if site.formula.on_operand]
    stopped_by = max(unruled, key=lambda pair: pair[1].layout.size)[0].step if unruled else None

    # Uses without a rule are tapped while they read little of the leaf, or one layer of a stack each.
    read = sum(use.layout.size for _, use in unruled)
    stacked = all(site.loops and site.step.primitive not in _ELEMENTWISE for site, _ in unruled)
    if any(site.operand is None for site, _ in unruled) or read > (size if stacked else size // 2):
        return formed_plan(leaf, stopped_by)
    whole = (
        None if in_loops or not uses else plan_block(uses, 0, leaf.aval.dtype, goal, contiguous(leaf.shape))
    )
    if whole is not None:
        return LeafPlan(
            (BlockSites(whole, tuple(sources), ()),), False, stopped_by if 2 * read > size else None
        )
    blocks = []
    for region in regions(uses):
        chosen = tuple(sources[i] for i in region)
        loops = _common_loops(chosen) if in_loops else ()
        block = plan_block([uses[i] for i in region], len(loops), leaf.aval.dtype, goal)
        if block is None:
            return formed_plan(leaf, chosen[-1][0].step)
        blocks.append(BlockSites(block, chosen, loops[: block.loops]))
    direct = sum(each.block.layout.size for each in blocks if each.block.method == "direct")
    blamed = stopped_by if direct and 2 * read > direct else None
    # Tapping a product of parameters would copy the other parameter for each example.
    if 2 * direct > size and any(s.shared_activation and not s.formula.on_operand for s, _ in sources):
        return formed_plan(leaf, blamed)
    return LeafPlan(tuple(blocks), False, blamed)


def _common_loops(sources: Sequence[tuple[Site, int]]) -> tuple[Step, ...]:
    """The outer scans at every step of which all the sources are present."""
    loops = sources[0][0].loops
    for site, piece in sources:
        shape, depth = site.pieces[piece].layout.shape, 0
        while (
            loops[depth : depth + 1] == site.loops[depth : depth + 1] != ()
            and shape[depth] == loops[depth].params["length"]
        ):
            depth += 1
        loops = loops[:depth]
    return loops


def load_of(sites: Sequence[Site], leaves: Sequence[Value]) -> Load:
    uses = [s.use(piece) for s in sites for piece in s.pieces if not isinstance(s.formula.op, Gather)]
    weights = max(sum(use.layout.size for use in uses), sum(prod(x.shape) for x in leaves), 1)
    results = sum(
        prod(loop.params["length"] for loop in site.loops) * x.aval.size * x.aval.dtype.itemsize
        for site in sites
        for x in site.step.outputs
        if x.is_array
    )
    patches = sum(
        use.positions
        * use.layout.size
        // use.op.kernel_shape[use.op.dimension_numbers.rhs_spec[0]]
        * use.dtype.itemsize
        for use in uses
        if isinstance(use.op, Conv)
    )
    return Load(sum(use.positions * use.layout.size for use in uses) / weights, results, patches)
