"""Plan one weight: cut it into blocks that its sites feed, or leave it for backpropagation to form."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from pergrad._core.layout import contiguous
from pergrad._core.uses import Use
from pergrad._factors.methods import Block, Goal, one_step, plan_block, regions, whole_block
from pergrad._factors.stacks import Stack
from pergrad._tracing import kinds
from pergrad._tracing.follow import Site, Weight
from pergrad._tracing.program import Loops, Step, Value
from pergrad._tracing.views import Piece


class SiteUse(NamedTuple):
    """A site, and which of the pieces of its operand is the weight's."""

    site: Site
    number: int

    @property
    def piece(self) -> Piece:
        return self.site.pieces[self.number]


class PlannedBlock(NamedTuple):
    """A block, the site of each of its uses, and the scans inside which it is reduced."""

    block: Block
    uses: tuple[SiteUse, ...]
    loops: Loops


class WeightPlan(NamedTuple):
    """How one weight's per-example gradients are found.

    Attributes:
      weight: the parameter or the derived weight.
      site_uses: all its uses.
      blocks: its blocks. Empty for a weight that has no gradient.
      formed: backpropagation forms the gradients, and no site is tapped.
      stopped_by: the step whose lack of a rule leaves it to the direct method.
    """

    weight: Weight
    site_uses: Sequence[SiteUse]
    blocks: tuple[PlannedBlock, ...]
    formed: bool
    stopped_by: Step | None

    @property
    def value(self) -> Value:
        return self.weight.value


def formed_plan(weight: Weight, site_uses: Sequence[SiteUse], blamed: Step | None) -> WeightPlan:
    if 0 in weight.value.shape:
        return WeightPlan(weight, site_uses, (), False, None)
    whole = whole_block(weight.value.shape, weight.value.aval.dtype)
    return WeightPlan(weight, site_uses, (PlannedBlock(whole, (), weight.loops),), True, blamed)


def plan_stack(weight: Weight, site_uses: Sequence[SiteUse], goal: Goal, stack: Stack) -> WeightPlan:
    """Blocks that tell the layers apart if there are such, and otherwise blocks that no scan reduces."""
    plan = plan_weight(weight, site_uses, goal, by_layer=True)
    if stack.fits([each.block for each in plan.blocks]):
        return plan
    return plan_weight(weight, site_uses, goal, whole=True)


def plan_weight(
    weight: Weight, site_uses: Sequence[SiteUse], goal: Goal, *, whole: bool = False, by_layer: bool = False
) -> WeightPlan:
    """With `whole`, all the factors are needed at once, as by a pull-back, so no further scan reduces them.

    With `by_layer`, even a bias is tapped in each layer, so that its norm is known there.
    """
    value = weight.value
    uses = [one_step(x.site.use(x.piece), len(weight.loops)) for x in site_uses]
    unruled = [(x.site, use) for x, use in zip(site_uses, uses, strict=True) if x.site.formula.on_operand]
    stopped_by = max(unruled, key=lambda pair: pair[1].layout.size)[0].step if unruled else None
    read_without_a_rule = sum(use.layout.size for _, use in unruled)
    size = prod(value.shape)
    if not _is_worth_tapping(unruled, size, by_layer):
        return formed_plan(weight, site_uses, stopped_by)
    if whole and value.is_narrow and sum(1 + use.loops for use in uses) > 1:
        return formed_plan(
            weight, site_uses, site_uses[0].site.step
        )  # Backpropagation rounds after each use.

    if whole and uses and (block := plan_block(uses, 0, value.aval.dtype, goal, contiguous(value.shape))):
        blamed = stopped_by if 2 * read_without_a_rule > size else None
        return WeightPlan(
            weight, site_uses, (PlannedBlock(block, tuple(site_uses), weight.loops),), False, blamed
        )

    blocks = []
    for region in regions(uses):
        chosen = tuple(site_uses[i] for i in region)
        loops = () if whole else _common_loops(chosen)
        block = plan_block([uses[i] for i in region], len(loops), value.aval.dtype, goal)
        if block is None:
            return formed_plan(weight, site_uses, chosen[-1].site.step)
        blocks.append(PlannedBlock(block, chosen, weight.loops + loops[: block.loops]))
    direct = sum(each.block.layout.size for each in blocks if each.block.method == "direct")
    blamed = stopped_by if direct and 2 * read_without_a_rule > direct else None
    return WeightPlan(weight, site_uses, tuple(blocks), False, blamed)


def _is_worth_tapping(unruled: Sequence[tuple[Site, Use]], size: int, by_layer: bool) -> bool:
    """If the uses without a rule read at most half the weight, or one layer each. So a bias is formed."""
    if any(site.operand is None for site, _ in unruled):
        return False
    if by_layer:
        return sum(use.layout.size for _, use in unruled if not use.loops) <= size
    are_layers = all(use.loops and site.step.primitive not in kinds.ELEMENTWISE for site, use in unruled)
    return sum(use.layout.size for _, use in unruled) <= (size if are_layers else size // 2)


def _common_loops(uses: Sequence[SiteUse]) -> Loops:
    """The outer scans at every step of which all the uses are present."""

    def is_at_every_step(use: SiteUse, depth: int, loop: Step) -> bool:
        is_inside = use.site.loops[depth : depth + 1] == (loop,)
        return is_inside and use.piece.layout.shape[depth] == loop.params["length"]

    loops = uses[0].site.loops
    for depth, loop in enumerate(loops):
        if not all(is_at_every_step(use, depth, loop) for use in uses):
            return loops[:depth]
    return loops
