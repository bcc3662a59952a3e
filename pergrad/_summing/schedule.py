"""When each block is summed, and how many examples go through at a time. `explain` reads this too."""

from math import prod
from typing import Literal, NamedTuple

from pergrad._backward.plan import Plan
from pergrad._backward.run import Pass
from pergrad._core.uses import Conv, Gather
from pergrad._devices import cpu
from pergrad._privacy.rules import Rule
from pergrad._summing.by_layer import EarlyGroup, early_groups
from pergrad._tracing.program import lengths_of


class Schedule(NamedTuple):
    """How a plan is run.

    Attributes:
      way: the way of summing, by the name of its file.
      early_groups: for "by_layer", what is summed during the backward pass.
      microbatch: the number of examples in one pass.
    """

    way: Literal["at_the_end", "by_layer", "recompute"]
    early_groups: tuple[EarlyGroup, ...]
    microbatch: int


def make_schedule(
    pass_: Pass, rule: Rule | None, *, recompute: bool, microbatch_size: int | None, keeps_factors: bool
) -> Schedule:
    """`pass_` has the whole batch. With `keeps_factors`, the caller gets the factors and not a sum."""
    plan, m = pass_.plan, len(pass_.example_weights)
    if microbatch_size is None and plan.goal.may_split:
        fastest = cpu.microbatch(m, _load(plan), keeps_factors) or m
        microbatch_size = min(fastest, max(m // plan.parts, 1))
    microbatch = min(microbatch_size or m, m)
    if m and recompute:
        return Schedule("recompute", (), microbatch)
    if m and (groups := early_groups(pass_, rule)):
        return Schedule("by_layer", tuple(groups), microbatch)
    return Schedule("at_the_end", (), microbatch)


def _load(plan: Plan) -> cpu.Load:
    """What one example costs, for a CPU to choose its microbatch by."""
    products = elements = result_bytes = patch_bytes = 0
    for site in plan.followed.sites:
        result_bytes += prod(lengths_of(site.loops)) * sum(value.bytes for value in site.step.outputs)
        for use in map(site.use, site.pieces):
            if isinstance(use.op, Gather):
                continue
            elements += use.layout.size
            products += use.positions * use.layout.size
            if isinstance(use.op, Conv):
                output_channels = use.op.kernel_shape[use.op.dimension_numbers.rhs_spec[0]]
                patch_bytes += use.positions * use.layout.size // output_channels * use.dtype.itemsize
    elements = max(elements, sum(prod(leaf.shape) for leaf in plan.leaves), 1)
    return cpu.Load(products / elements, result_bytes, patch_bytes)
