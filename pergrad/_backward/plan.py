"""Join tracing to the linear algebra: which sites feed which block of which parameter."""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from jax import lax

from pergrad._factors.methods import Block, plan_block, regions, whole_block
from pergrad._tracing.follow import Site
from pergrad._tracing.program import Step, Value

_ELEMENTWISE = {lax.add_p, lax.sub_p, lax.mul_p}


class Source(NamedTuple):
    """One piece of one site."""

    site: Site
    piece: int


class Feed(NamedTuple):
    """A block, the source of each of its terms, and the scans inside which it is reduced."""

    block: Block
    sources: tuple[Source, ...]
    loops: tuple[Step, ...]


class LeafPlan(NamedTuple):
    """How one parameter's per-example gradients are found.

    Attributes:
      feeds: its blocks. Empty for a parameter that has no gradient.
      formed: backpropagation forms the gradients, and no site is tapped.
      stopped_by: the step whose lack of a rule leaves it to the direct method.
    """

    feeds: tuple[Feed, ...]
    formed: bool
    stopped_by: Step | None


def plan_leaves(leaves: Sequence[Value], sites: Sequence[Site]) -> list[LeafPlan]:
    sources = defaultdict(list)
    for site in sites:
        for i, piece in enumerate(site.pieces):
            sources[piece.leaf].append(Source(site, i))
    return [_plan_leaf(value, sources[leaf]) for leaf, value in enumerate(leaves)]


def formed_plan(leaf: Value, blamed: Step | None) -> LeafPlan:
    return LeafPlan((Feed(whole_block(leaf.shape, leaf.aval.dtype), (), ()),), True, blamed)


def _plan_leaf(leaf: Value, sources: Sequence[Source]) -> LeafPlan:
    uses = [site.use(site.pieces[piece]) for site, piece in sources]
    size = prod(leaf.shape)
    unruled = [(s.site, use) for s, use in zip(sources, uses, strict=True) if s.site.reading.on_operand]
    stopped_by = max(unruled, key=lambda pair: pair[1].layout.size)[0].step if unruled else None

    # Uses without a rule are tapped while they read little of the leaf, or one layer of a stack each.
    read = sum(use.layout.size for _, use in unruled)
    stacked = all(site.loops and site.step.primitive not in _ELEMENTWISE for site, _ in unruled)
    if any(site.operand is None for site, _ in unruled) or read > (size if stacked else size // 2):
        return formed_plan(leaf, stopped_by)
    feeds = []
    for region in regions(uses):
        chosen = tuple(sources[i] for i in region)
        loops = _common_loops(chosen)
        block = plan_block([uses[i] for i in region], len(loops), leaf.aval.dtype)
        if block is None:
            return formed_plan(leaf, chosen[-1].site.step)
        feeds.append(Feed(block, chosen, loops[: block.loops]))
    direct = sum(feed.block.layout.size for feed in feeds if feed.block.method == "direct")
    blamed = stopped_by if direct and 2 * read > direct else None
    # Tapping a product of parameters would copy the other parameter for each example.
    if 2 * direct > size and any(s.site.shared_activation and not s.site.reading.on_operand for s in sources):
        return formed_plan(leaf, blamed)
    return LeafPlan(tuple(feeds), False, blamed)


def _common_loops(sources: Sequence[Source]) -> tuple[Step, ...]:
    """The outer scans at every step of which all the sources are present."""
    loops = sources[0].site.loops
    for site, piece in sources:
        shape, depth = site.pieces[piece].layout.shape, 0
        while (
            loops[depth : depth + 1] == site.loops[depth : depth + 1] != ()
            and shape[depth] == loops[depth].params["length"]
        ):
            depth += 1
        loops = loops[:depth]
    return loops
