"""What a parameter costs for lack of a rule, for `explain` and for the warning about memory."""

from itertools import chain
from math import prod
from typing import NamedTuple

from pergrad._backward.plan import Plan
from pergrad._core.messages import warn
from pergrad._tracing import flow, kinds
from pergrad._tracing.program import Step, Value, user_line

LARGE = 2**14
"""From this many elements on, a parameter that takes the direct method is given a reason."""
_WARN_ABOVE_BYTES = 2**30


class LeafCost(NamedTuple):
    """For one example.

    Attributes:
      stopped_by: the step that has no rule, or None. A bias or a gain is best formed, and has none.
      counted: rules have counted its positions.
      formed_bytes: what is formed for lack of a rule.
      passing_bytes: the largest cotangent that is formed on the way, if it is larger than the parameter.
    """

    stopped_by: Step | None
    counted: bool
    formed_bytes: int
    passing_bytes: int


def derived_from(plan: Plan, leaf: int) -> dict[Value, Step | None]:
    """The values that are followed in a parameter's place, each with the step that derives it, if any."""
    found: dict[Value, Step | None] = {}
    for derivation in plan.derivations:
        for entry in derivation.entries:
            if entry.leaf == leaf:
                found[entry.value] = None
                found.update({x.value: x.step for x in derivation.weights if entry.value in x.entries})
    return found


def of_leaf(plan: Plan, leaf: int) -> LeafCost:
    derived = derived_from(plan, leaf)
    stopped, counted = {}, False
    for i, own in enumerate(plan.weights):
        if own.blocks and (i == leaf or own.value in derived):
            counted |= not own.formed and own.stopped_by is None
            if own.stopped_by and not _is_a_bias(own.stopped_by, plan, i):
                stopped[own.value] = own.stopped_by
    if not stopped:
        return LeafCost(None, counted, 0, 0)
    worst = max(stopped, key=_bytes)
    # What depends on a formed weight and not on the example still has a cotangent for each example.
    behind = (
        flow.learned(plan.traced.program, [worst])
        & plan.followed.backpropagated - plan.traced.dependence.on_example
    )
    passing = max(_bytes(node) for node in (worst, *behind) if isinstance(node, Value) and node.is_array)
    own_bytes = _bytes(plan.traced.leaves[leaf])
    return LeafCost(stopped[worst], False, max(own_bytes, passing), passing if passing > own_bytes else 0)


def _is_a_bias(step: Step, plan: Plan, weight: int) -> bool:
    """Or a gain: it meets an activation element by element, and is a vector or small."""
    if step.primitive not in kinds.ELEMENTWISE:
        return False
    for site in plan.followed.sites:
        for piece in site.pieces:
            if site.step is step and piece.weight == weight:
                axes = piece.layout.axes[len(site.loops) :]
                sizes = [run.size for run in chain(*axes) if run.stride]
                if len(sizes) > 1 and prod(sizes) >= LARGE:
                    return False
    return True


def _bytes(value: Value) -> int:
    return value.bytes


def warn_of_size(plan: Plan, paths: list[str], examples: int, caller: str) -> None:
    program = plan.traced.program
    values = [*program.inputs, *(value for step in program.walk() for value in step.outputs)]
    if examples * max(_bytes(value) for value in values if value.is_array) <= _WARN_ABOVE_BYTES:
        return
    for leaf, path in enumerate(paths):
        cost = of_leaf(plan, leaf)
        if cost.stopped_by and (held := examples * cost.formed_bytes) > _WARN_ABOVE_BYTES:
            warn(
                f"{caller}: params{path} will hold {held / 2**30:.1f} GiB of per-example gradients, because "
                f"there is no rule for its use in {cost.stopped_by.primitive.name} at "
                f"{user_line(cost.stopped_by)}. The result is still exact. To save the memory, leave the "
                "parameter out with wrt, or pass microbatch_size to grad or grad_norms."
            )
