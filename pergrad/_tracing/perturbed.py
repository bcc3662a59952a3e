"""Differentiate each custom rule in the operands that `jax.grad` would. JAX calls those perturbed.

A rule runs only if an operand is perturbed, and its value may differ from the function's. A `custom_vjp` with
`symbolic_zeros` also learns which operands are, and what it saves may depend on that. JAX traces the forward
rule once for each such pattern, but the backward rule unpacks what was saved as if for the newest pattern.
pergrad differentiates a step several times, with respect to different operands, and would then get wrong
gradients. So the rule is always told of all the operands that `jax.grad` of the loss would perturb.

A jitted function keeps its rules' patterns in JAX's cache. So a loss with such a rule is traced again, with
caches of its own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params  # type: ignore[attr-defined]

from pergrad._core import compat
from pergrad._tracing import flow, opaque
from pergrad._tracing.program import CUSTOM_CALLS, Body, Step, Value

Perturbed = dict[int, set[int]]
"""From the `id` of a forward rule to the places of its perturbed operands."""


def has_rules(jaxpr: Any) -> bool:
    return any(
        compat.forward_rule_with_zeros(eqn.params) or any(map(has_rules, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def learned(program: Body, moving: Sequence[Value]) -> set[flow.Node]:
    """`flow.learned`, which first sets `no_derivative` on the results of closed steps that it does not reach.

    Each mark may cut off further results, so this goes on until there are none.
    """
    while True:
        reached = flow.learned(program, moving)
        steps = (step for step in program.walk() if step in reached)
        if not (unreached := [x for step in steps for x in _not_reached(step, reached) if x in reached]):
            return reached
        for value in unreached:
            value.no_derivative = True


def _not_reached(step: Step, outside: set[flow.Node]) -> list[Value]:
    """The results that have no derivative in the operands among `outside`, as far as the jaxprs show."""
    hidden, results = opaque.hidden_in(step), dict(enumerate(step.outputs))
    if not hidden or not all(value.is_array for value in step.operands):
        return []
    for inner, operands in hidden:
        if operands is None:
            return []
        inside = learned(inner, [x for x, y in zip(inner.inputs, operands, strict=True) if y in outside])
        results = {i: value for i, value in results.items() if inner.outputs[i] not in inside}
    return list(results.values())


def pin(program: Body, on_params: set[flow.Node]) -> None:
    if perturbed := _patterns(program, on_params, {}):
        for step in program.walk():
            step.eqn = _rewrite_equation(perturbed, step.eqn)


def pinned(eqn: JaxprEqn, program: Body, moving: Sequence[Value]) -> JaxprEqn:
    """`eqn`, whose jaxpr is `program`, for when the inputs `moving` are differentiated."""
    perturbed = _patterns(program, learned(program, moving), {})
    return _rewrite_equation(perturbed, eqn) if perturbed else eqn


def _patterns(program: Body, reached: set[flow.Node], perturbed: Perturbed) -> Perturbed:
    """Add those of `program`'s rules to `perturbed`. The calls of one jitted function share a rule."""
    for step in filter(opaque.may_hold_a_rule, program.walk()):
        if (rule := compat.forward_rule_with_zeros(step.params)) is not None:
            operands = step.operands[step.params["num_consts"] :]
            perturbed.setdefault(id(rule), set()).update(i for i, x in enumerate(operands) if x in reached)
        elif step.primitive not in CUSTOM_CALLS and step in reached:
            for inner, operands_of_inner in opaque.hidden_in(step):
                inputs = [x for x in inner.inputs if x.is_float]
                if operands_of_inner is not None:
                    inputs = [x for x, y in zip(inner.inputs, operands_of_inner, strict=True) if y in reached]
                _patterns(inner, learned(inner, inputs), perturbed)
    return perturbed


def _rewrite_equation(perturbed: Perturbed, eqn: JaxprEqn) -> JaxprEqn:
    params = {name: _rewrite_parameter(perturbed, param) for name, param in eqn.params.items()}
    rule = compat.forward_rule_with_zeros(params)
    if id(rule) in perturbed:
        told = partial(_trace_forward_rule, rule, perturbed[id(rule)])
        params[compat.FORWARD_RULE] = linear_util.wrap_init(told, debug_info=rule.debug_info)
    return eqn.replace(params=params)


def _trace_forward_rule(rule: Any, places: set[int], *asked: bool) -> Any:
    """A derivative of pergrad's own results may ask for more, such as the data."""
    return rule.call_wrapped(*(flag or i in places for i, flag in enumerate(asked)))


def _rewrite_parameter(perturbed: Perturbed, param: Any) -> Any:
    """A step with jaxprs may be evaluated whole, from its own equations."""
    if isinstance(param, Jaxpr):
        return param.replace(eqns=[_rewrite_equation(perturbed, eqn) for eqn in param.eqns])
    if isinstance(param, ClosedJaxpr):  # A class of its own only in older versions of JAX.
        return param.replace(jaxpr=_rewrite_parameter(perturbed, param.jaxpr))
    if type(param) is tuple:
        return tuple(_rewrite_parameter(perturbed, each) for each in param)
    return param
