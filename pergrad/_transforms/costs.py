"""What a parameter costs for lack of a rule, for `explain` and for the warning about memory."""

from math import prod
from typing import NamedTuple

from jax import lax

from pergrad._backward.run import Backward
from pergrad._core.messages import warn
from pergrad._tracing import flow
from pergrad._tracing.program import Step, Value, user_line

LARGE = 2**14
"""From this many elements on, a parameter that takes the direct method is given a reason."""
_WARN_ABOVE_BYTES = 2**30
_ELEMENTWISE = {lax.add_p, lax.sub_p, lax.mul_p, lax.div_p}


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


def of_leaf(backward: Backward, leaf: int) -> LeafCost:
    traced = backward.traced
    weights = [*traced.leaves, *traced.derivation.inputs]
    derived = [
        len(traced.leaves) + k for k, (_, leaves) in enumerate(traced.derivation.origins) if leaf in leaves
    ]
    plans = {i: backward.plans[i] for i in (leaf, *derived) if backward.plans[i].blocks}
    stopped = {
        i: plan.stopped_by
        for i, plan in plans.items()
        if plan.stopped_by and not _is_a_bias(plan.stopped_by, backward, i)
    }
    counted = any(not plan.formed and plan.stopped_by is None for plan in plans.values())
    if not stopped:
        return LeafCost(None, counted, 0, 0)
    worst = max(stopped, key=lambda i: _bytes(weights[i]))
    # What depends on a formed weight and not on the example still has a cotangent for each example.
    behind = flow.learned(traced.program, [weights[worst]]) - flow.downstream(traced.program, traced.example)
    passing = max(_bytes(node) for node in behind if isinstance(node, Value) and node.is_array)
    own = _bytes(weights[leaf])
    return LeafCost(stopped[worst], False, max(own, passing), passing if passing > own else 0)


def _is_a_bias(step: Step, backward: Backward, weight: int) -> bool:
    """Or a gain: it meets an activation element by element, and is a vector or small."""
    pieces = [
        (len(s.loops), piece)
        for s in backward.sites
        if s.step is step
        for piece in s.pieces
        if piece.leaf == weight
    ]
    runs = [
        [n for axis in piece.layout.axes[loops:] for n, stride in axis if stride] for loops, piece in pieces
    ]
    return step.primitive in _ELEMENTWISE and all(len(each) < 2 or prod(each) < LARGE for each in runs)


def _bytes(value: Value) -> int:
    return prod(value.shape) * int(value.aval.dtype.itemsize)


def warn_of_size(backward: Backward, paths: list[str], examples: int, caller: str, warned: set[str]) -> None:
    program = backward.traced.program
    values = [*program.inputs, *(value for step in program.walk() for value in step.outputs)]
    if examples * max(_bytes(value) for value in values if value.is_array) <= _WARN_ABOVE_BYTES:
        return
    for leaf, path in enumerate(paths):
        cost = of_leaf(backward, leaf)
        if (
            cost.stopped_by
            and (held := examples * cost.formed_bytes) > _WARN_ABOVE_BYTES
            and path not in warned
        ):
            warned.add(path)
            warn(
                f"{caller}: params{path} will hold {held / 2**30:.1f} GiB of per-example gradients, because "
                f"there is no rule for its use in {cost.stopped_by.primitive.name} at "
                f"{user_line(cost.stopped_by)}. The result is still exact. To save the memory, leave the "
                "parameter out with wrt, or pass microbatch_size to grad or grad_norms."
            )
