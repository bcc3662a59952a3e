"""Choose how each weight is treated, by its price.

A weight is either tapped, or left to plain backpropagation under the `vmap`. Tapping is usually far cheaper.
But where the steps of a loop share a weight, backpropagation adds its gradient up inside the loop, while the
taps stack every step's factors and so undo the user's checkpoints.
"""

from collections.abc import Sequence
from itertools import chain
from math import ceil, prod
from typing import NamedTuple

from jax import lax
from jax.extend.core import primitives

from pergrad._backward.blocks import PlannedBlock, WeightPlan, formed_plan
from pergrad._core.numerics import wide_dtype
from pergrad._core.uses import Conv, Gather
from pergrad._devices import profile
from pergrad._factors import prices
from pergrad._factors.methods import Goal
from pergrad._factors.prices import Price
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Body, Value

_ALLOWED = 1.15
"""The most memory that a plan may be priced at, as a multiple of that of `vmap(grad)`."""
_NEGLIGIBLE = 2**16
"""The bytes for one example that are not worth any time."""
_AS_FAST = 1.5
"""A way with up to this many times the products counts as no slower, since the count is rough."""
_TYPICAL_BATCH = 32
"""No method depends on the size of the batch, so a price that does takes this one."""
_MOST_PARTS = 4
"""Into how many microbatches a CPU cuts a batch, before it prefers plain backpropagation."""


class Choice(NamedTuple):
    """The way of each weight, and its price. The batch has to go through in `parts` microbatches or more."""

    weights: list[WeightPlan]
    prices: list[Price]
    parts: int


def choose(traced: Traced, planned: Sequence[WeightPlan], goal: Goal, stacks: set[Value]) -> Choice:
    """Tap what was `planned` so, unless backpropagation is no worse, or memory calls for it."""
    tapped = [_as_planned(x, goal.sums, goal.holds_layers and x.value not in stacks) for x in planned]
    formed = list(map(_by_backpropagation, planned))
    # Where nothing is stacked, the block's method has weighed forming its gradients already.
    to_form = {i for i in range(len(planned)) if tapped[i].stacked and _is_better(formed[i], tapped[i])}

    # What each tapped weight adds to the memory of `vmap(grad)`, which holds every parameter's gradient.
    parameters, extra = set(traced.leaves), {}
    for i, (ours, plain) in enumerate(zip(tapped, formed, strict=True)):
        if i not in to_form and (planned[i].value in parameters or ours.peak > plain.peak):
            extra[i] = ours.held + ours.stacked - plain.held
    of_vmap = sum(leaf.bytes for leaf in parameters) + _residual_bytes(traced.program, traced)
    allowed = _ALLOWED * of_vmap + _NEGLIGIBLE
    needed = of_vmap + sum(extra.values()) + max((tapped[i].passing for i in extra), default=0)

    # A CPU is slow at adding up each example's gradient step by step, and loses little by a smaller batch.
    parts = max(ceil(needed / allowed), 1)
    if parts > _MOST_PARTS or not goal.may_split:
        parts = 1
        for i in sorted(extra, key=extra.__getitem__, reverse=True):
            if needed > allowed and tapped[i].peak > formed[i].peak:
                to_form.add(i)
                needed -= extra[i]

    weights, chosen = list(planned), list(tapped)
    for i in to_form:
        weights[i] = formed_plan(planned[i].weight, planned[i].site_uses, planned[i].stopped_by)
        chosen[i] = formed[i]
    return Choice(weights, chosen, parts)


def _is_better(price: Price, other: Price) -> bool:
    """It takes less memory, and about as little time."""
    return price.peak + _NEGLIGIBLE < other.peak and price.products <= _AS_FAST * other.products


def _as_planned(weight: WeightPlan, sums: bool, holds_layers: bool) -> Price:
    if weight.formed:
        return _by_backpropagation(weight)
    *added, passing = zip(Price(), *(_of_block(x, sums, holds_layers) for x in weight.blocks), strict=True)
    return Price._make([*map(sum, added), max(passing)])


def _of_block(planned: PlannedBlock, sums: bool, holds_layers: bool) -> Price:
    block = planned.block
    layers, formed = prod(block.layout.shape[: block.loops]), block.method == "direct"
    item = 2 if block.arithmetic.half else wide_dtype(block.dtype).itemsize
    sizes = prices.sizes_of(block.uses, prod(block.box.shape))
    one = prices.price(sizes, block.arithmetic, item, formed=formed, sums=sums, stacked=block.loops > 0)
    # The factors of several products wait to be joined. An activation that all examples share is copied.
    are_joined = sum(not isinstance(placed.use.op, Gather) for placed in block.uses) > 1
    stacked = 0
    for placed, (site, _) in zip(block.uses, planned.uses, strict=True):
        is_copied = site.shared_activation and not site.formula.on_operand
        if formed and (placed.use.loops or are_joined or is_copied):
            stacked += item * prices.factor_elements(placed)
    held = one.held * (layers if holds_layers else 1)
    return Price(layers * one.time, layers * one.products, held, stacked, one.passing)


def _by_backpropagation(weight: WeightPlan) -> Price:
    """Each further use, as in each step of a loop, reads and writes the whole gradient again."""
    size, outer, device = _gradient_bytes(weight), len(weight.weight.loops), profile.current()
    products = passes = passing = 0
    for site, number in weight.site_uses:
        use = site.use(site.pieces[number])
        loops = chain(*use.layout.axes[outer : use.loops])
        passes += prod(run.size for run in loops if run.stride == 0)
        if not isinstance(use.op, Gather):
            products += use.positions * prod(use.layout.shape[outer:])
        if isinstance(use.op, Conv):  # XLA fills the gaps between the examples' kernels.
            passing = max(passing, size * use.op.feature_group_count * _TYPICAL_BATCH)
    if passes > 1:
        products = max(products, 2 * passes * size * device.rates.full)
        passing = max(passing, size)
    # An accelerator adds a product to the gradient in place, and fills no gaps between kernels.
    return Price(products, products, size if weight.blocks else 0, 0, passing if device.fills_groups else 0)


def _gradient_bytes(weight: WeightPlan) -> int:
    """A weight that is cast before the loop that uses it has its gradient added up in that type."""
    if len(weight.site_uses) == 1 and (site := weight.site_uses[0].site).loops and site.operand is not None:
        operand = site.step.inputs[site.operand]
        if operand.aval.size == weight.value.aval.size and operand in site.loops[0].operands:
            return operand.bytes
    return weight.value.bytes


def _residual_bytes(body: Body, traced: Traced) -> int:
    """The least that any backward pass keeps of one example: carries, and the operands of products."""
    saved, in_bodies = set[Value](), 0
    for step in body.steps:
        if step.is_scan:
            carried = sum(value.bytes for value in step.inputs[: step.carried])
            in_bodies += step.params["length"] * max(carried, _residual_bytes(step.bodies[0], traced))
        elif step.primitive in (lax.mul_p, lax.dot_general_p, lax.conv_general_dilated_p, primitives.remat_p):
            saved.update(value for value in step.inputs if value in traced.dependence.on_example)
    return in_bodies + sum(value.bytes for value in saved)
