"""Tell a `custom_vjp` with `symbolic_zeros` the same thing each time that it is differentiated.

Its forward rule learns which operands are perturbed, and what it saves may depend on that. JAX traces the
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
from pergrad._tracing.program import CUSTOM_CALLS, Body, Value

Perturbed = dict[int, set[int]]
"""From the `id` of a forward rule to the places of its perturbed operands."""


def has_rules(jaxpr: Any) -> bool:
    return any(
        compat.forward_rule_with_zeros(eqn.params) or any(map(has_rules, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def pin(program: Body, on_params: set[flow.Node]) -> None:
    if perturbed := _patterns(program, on_params, {}):
        for step in program.walk():
            step.eqn = _rewrite_equation(perturbed, step.eqn)


def pinned(eqn: JaxprEqn, program: Body, moving: Sequence[Value]) -> JaxprEqn:
    """`eqn`, whose jaxpr is `program`, for when the inputs `moving` are differentiated."""
    perturbed = _patterns(program, flow.learned(program, moving), {})
    return _rewrite_equation(perturbed, eqn) if perturbed else eqn


def _patterns(program: Body, learned: set[flow.Node], perturbed: Perturbed) -> Perturbed:
    """Add those of `program`'s rules to `perturbed`. The calls of one jitted function share a rule."""
    for step in filter(opaque.may_hold_a_rule, program.walk()):
        if (rule := compat.forward_rule_with_zeros(step.params)) is not None:
            operands = step.operands[step.params["num_consts"] :]
            perturbed.setdefault(id(rule), set()).update(i for i, x in enumerate(operands) if x in learned)
        elif step.primitive not in CUSTOM_CALLS and step in learned:
            for inner, operands_of_inner in opaque.hidden_in(step):
                inputs = [x for x in inner.inputs if x.is_float]
                if operands_of_inner is not None:
                    inputs = [x for x, y in zip(inner.inputs, operands_of_inner, strict=True) if y in learned]
                _patterns(inner, flow.learned(inner, inputs), perturbed)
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
