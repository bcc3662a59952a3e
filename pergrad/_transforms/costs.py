"""Each parameter's share of the plan's prices, for `explain` and for the warning about memory."""

from collections import defaultdict
from itertools import chain
from math import prod
from typing import NamedTuple

from pergrad._backward.blocks import WeightPlan
from pergrad._backward.plan import Plan
from pergrad._core.messages import warn
from pergrad._tracing import flow, kinds
from pergrad._tracing.program import Step, Value, user_line

LARGE = 2**14
"""From this many elements on, a parameter that takes the direct method is given a reason."""
_WARN_ABOVE_BYTES = 2**30
_NAMED = 4
"""The warning names this many parameters."""


class LeafCost(NamedTuple):
    """For one example.

    Attributes:
      stopped_by: the step that has no rule, or None. A bias or a gain is best formed, and has none.
      derived_by: a step that derives a weight from the parameter, or None.
      counted: rules have counted its positions.
      stacked: the bytes that are piled up for it beside what it holds.
      passing: the bytes that it needs briefly.
      cotangent: those of a formed cotangent on the way to it, if that is larger than the parameter.
      is_drawn: it meets an array of its own size that differs between the examples.
    """

    stopped_by: Step | None
    derived_by: Step | None
    counted: bool
    stacked: int
    passing: int
    cotangent: int
    is_drawn: bool


def of_leaves(plan: Plan) -> list[LeafCost]:
    numbers = {weight.value: i for i, weight in enumerate(plan.weights)}
    followed: dict[int, dict[int, Step | None]] = {i: {i: None} for i in range(len(plan.leaves))}
    for derivation in plan.derivations:
        leaf_of = {entry.value: entry.leaf for entry in derivation.entries}
        for value, leaf in leaf_of.items():
            followed[leaf][numbers[value]] = None
        for weight in derivation.weights:
            for entry in weight.entries:
                followed[leaf_of[entry]][numbers[weight.value]] = weight.step
    # What depends on a formed weight and not on the example still has a cotangent for each example.
    dependence = plan.traced.dependence
    shared = (plan.followed.backpropagated & dependence.on_params) - dependence.on_example
    largest = defaultdict(int, flow.largest_downstream(plan.traced.program, shared))
    return [_of_leaf(plan, leaf, own, largest) for leaf, own in followed.items()]


def _of_leaf(
    plan: Plan, leaf: int, followed: dict[int, Step | None], largest: dict[flow.Node, int]
) -> LeafCost:
    """`followed` has the weights that stand for the parameter, by number, and the step that derives each."""
    weights = [plan.weights[i] for i in followed if plan.weights[i].blocks]
    derived_by = next(filter(None, followed.values()), None)
    stacked = sum(plan.prices[i].stacked for i in followed)
    passing = max(plan.prices[i].passing for i in followed)
    if not (stopped := [x for x in weights if x.stopped_by and not _is_a_bias(x)]):
        counted = any(not x.formed and x.stopped_by is None for x in weights)
        return LeafCost(None, derived_by, counted, stacked, passing, 0, False)
    worst = max(stopped, key=lambda x: x.value.bytes)
    cotangent = max(worst.value.bytes, largest[worst.value])
    cotangent = cotangent if cotangent > plan.traced.leaves[leaf].bytes else 0
    drawn = _drawn_for_each_example(plan, worst)
    stacked += sum(value.bytes for value in drawn)
    return LeafCost(worst.stopped_by, derived_by, False, stacked, passing, cotangent, bool(drawn))


def shared_bytes(plan: Plan) -> int:
    """A pull-back makes a few arrays of a derived weight's size, once for all the examples."""
    return 2 * max((weight.value.bytes for weight in plan.weights[len(plan.leaves) :]), default=0)


def _drawn_for_each_example(plan: Plan, weight: WeightPlan) -> list[Value]:
    """The noise and the result of a step such as `w + noise`, which the backward pass keeps."""
    step, on_example = weight.stopped_by, plan.traced.dependence.on_example
    assert step is not None
    own = [value for value in step.inputs if value in on_example and value.shape == weight.value.shape]
    return [*own, *step.outputs] if own and not step.bodies else []


def _is_a_bias(weight: WeightPlan) -> bool:
    """Or a gain: it meets an activation element by element, and is a vector or small."""
    if weight.stopped_by is None or weight.stopped_by.primitive not in kinds.ELEMENTWISE:
        return False
    for use in weight.site_uses:
        sizes = [run.size for run in chain(*use.piece.layout.axes[len(use.site.loops) :]) if run.stride]
        if use.site.step is weight.stopped_by and len(sizes) > 1 and prod(sizes) >= LARGE:
            return False
    return True


def warn_of_size(plan: Plan, paths: list[str], examples: int, caller: str) -> None:
    """Of all the gradients together that are formed for lack of a rule."""
    if not any(weight.stopped_by and not _is_a_bias(weight) for weight in plan.weights):
        return
    costs, held = of_leaves(plan), {}
    for i, cost in enumerate(costs):
        if cost.stopped_by:
            held[i] = examples * (plan.traced.leaves[i].bytes + cost.stacked)
    total = sum(held.values()) + examples * max(cost.cotangent for cost in costs)
    if total <= _WARN_ABOVE_BYTES:
        return
    largest = sorted(held, key=lambda i: held[i] + examples * costs[i].cotangent, reverse=True)
    names = ", ".join(f"params{paths[i]}" for i in largest[:_NAMED])
    others = f" and {len(largest) - _NAMED} more" if len(largest) > _NAMED else ""
    step = costs[largest[0]].stopped_by
    assert step is not None
    remedy = "pass microbatch_size, or leave the parameter out with wrt."
    if any(costs[i].is_drawn for i in largest):
        remedy += " If the weights are drawn for each example, draw them from a shared key: None in in_axes."
    warn(
        f"{caller}: {names}{others} will hold {total / 2**30:.1f} GiB of per-example gradients, because "
        f"there is no rule for its use in {step.primitive.name} at {user_line(step)}. The result is still "
        f"exact. To save the memory, {remedy}"
    )
