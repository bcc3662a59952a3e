"""Whether a step's backward pass is linear in the cotangent, so that it may be given a sum of several."""

from collections.abc import Container
from typing import Any

from jax import lax
from jax.extend.core import primitives

from pergrad._tracing import flow, kinds, opaque
from pergrad._tracing.custom import derivative_of, zeros_in
from pergrad._tracing.program import Body, Step, Value

_UPDATES = {lax.scatter_p, lax.scatter_add_p, lax.scatter_sub_p, lax.dynamic_update_slice_p}
_PRODUCTS = {lax.mul_p, lax.dot_general_p, lax.rev_p, lax.sharding_constraint_p, lax.cumsum_p} | kinds.PICKS
"""These are linear in any one operand."""


def is_linear(step: Step, moving: Container[Any]) -> bool:
    """For its operands among `moving`. False unless it can be shown.

    A `custom_vjp` need not be linear, nor an unknown primitive's rule, and rounding to 8 bits is not.
    """
    if _rounds_coarsely(step):
        return False
    if not opaque.has_own_derivative(step):
        opened = (is_linear(inner, moving) for body in step.bodies for inner in body.steps)
        return all(opened) and all(_is_linear_throughout(each.program) for each in opaque.hidden_in(step))
    floats = [i for i, value in enumerate(step.operands) if value.is_float and value in moving]
    if not floats:
        return True
    if (program := derivative_of(step, floats)) is None:
        return False
    cotangents = program.inputs[len(step.operands) :]
    if step.primitive is not primitives.custom_jvp_call_p:
        return is_linear_in(program, cotangents)
    # JAX's transpose of its own operations is linear, but for any rounding.
    transposed = flow.downstream(program, cotangents)
    has_a_rule = any(opaque.may_hold_a_rule(each) for each in program.walk() if each in transposed)
    return not (has_a_rule or any(map(_rounds_coarsely, program.walk())))


def _is_linear_throughout(program: Body) -> bool:
    moving = flow.learned(program, [value for value in program.inputs if value.is_float])
    return all(is_linear(step, moving) for step in program.steps)


def _rounds_coarsely(step: Step) -> bool:
    return step.primitive is lax.reduce_precision_p or any(v.is_narrow for v in step.operands + step.outputs)


def is_linear_in(program: Body, inputs: list[Value]) -> bool:
    """Whether all the results can be shown to be linear in `inputs`."""
    linear, zeros = set(inputs), zeros_in(program)

    def is_linear_or_zero(value: Value) -> bool:
        return value in linear or value in zeros

    def keeps_linear(step: Step) -> bool:
        if step.primitive in kinds.SUMS:
            summands = step.operands[1:] if step.primitive is lax.select_n_p else step.operands
            return all(map(is_linear_or_zero, summands))
        if step.primitive is lax.gather_p:
            fills = (
                step.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and step.params["fill_value"] != 0
            )
            return not fills
        if step.primitive in _UPDATES:
            return all(is_linear_or_zero(value) for value in step.operands if value.is_float)
        if step.primitive is lax.div_p:
            return step.operands[1] not in linear
        is_product = step.primitive in kinds.REARRANGING | _PRODUCTS
        return is_product and sum(value in linear for value in step.operands) == 1

    for step in program.steps:
        if linear.isdisjoint(step.operands):
            continue
        if not (keeps_linear(step) and step.outputs[0].is_float) or _rounds_coarsely(step):
            return False
        linear.update(step.outputs)
    return all(map(is_linear_or_zero, program.outputs))
