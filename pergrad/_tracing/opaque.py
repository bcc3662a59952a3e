"""What a step may hide. Every analysis asks here, and an unknown step is taken at its worst.

`program` opens jit, scan, cond and checkpoint. Any other step that carries a jaxpr stays closed, and so
does a primitive that is not JAX's. Such a step may be non-linear in its cotangent, hold a custom rule, talk
to other devices in its backward pass, and mix examples.

- The derivative of `shard_map`, `platform_dependent` and a few others is that of their jaxprs. An analysis
  descends into them.
- Every other closed step may have a derivative of its own. An analysis reads that, or gives up.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jax import lax
from jax.extend.core import Primitive, jaxprs_in_params, primitives

from pergrad._core import compat
from pergrad._tracing.program import Body, Step, Value, from_jaxpr


def _primitives_of(*modules: object) -> set[Primitive]:
    return {p for module in modules for p in vars(module).values() if isinstance(p, Primitive)}


_OPERATIONS = _primitives_of(lax) | {primitives.add_jaxvals_p}
_ALSO_JAXS = _primitives_of(lax.linalg) | {primitives.name_p}
_DIFFERENTIATE_THEIR_JAXPRS = {
    primitives.jit_p, primitives.remat_p, lax.cond_p, lax.scan_p, lax.while_p, lax.reduce_p,
    lax.reduce_window_p, lax.scatter_add_p, lax.scatter_sub_p, lax.scatter_mul_p, lax.scatter_min_p,
    lax.scatter_max_p,
}  # fmt: skip
"""Any other step with a jaxpr may run it on the cotangent, as `custom_linear_solve` runs a solver."""


class Hidden(NamedTuple):
    """A jaxpr of a closed step. `operands` are the values that its inputs get, or None if that is unknown."""

    program: Body
    operands: list[Value] | None


def is_closed(step: Step) -> bool:
    """Whether it is anything but an opened step or one plain operation of `jax.lax`."""
    return not step.bodies and (step.primitive not in _OPERATIONS or _has_jaxprs(step))


def has_own_derivative(step: Step) -> bool:
    """Whether its derivative may be anything but that of JAX's operations on its jaxprs."""
    primitive = step.primitive
    if _has_jaxprs(step):
        return not (primitive in _DIFFERENTIATE_THEIR_JAXPRS or compat.is_shard_map(primitive))
    return not (primitive in _OPERATIONS or primitive in _ALSO_JAXS or compat.is_plain_but_private(primitive))


def may_hold_a_rule(step: Step) -> bool:
    """Whether a closed step has its own derivative, or anything in it has."""
    return not step.bodies and any(map(has_own_derivative, with_all_inside(step)))


def hidden_in(step: Step, *, values_only: bool = False) -> list[Hidden]:
    if step.bodies:
        return []
    operands = None
    if compat.is_shard_map(step.primitive):
        operands = step.operands
    elif step.primitive is lax.cond_p:
        operands = step.operands[1:]
    return [Hidden(from_jaxpr(x, values_only=values_only), operands) for x in jaxprs_in_params(step.params)]


def with_all_inside(step: Step) -> Iterator[Step]:
    """The step, and every step within it at any depth."""
    yield step
    for body in (*step.bodies, *(hidden.program for hidden in hidden_in(step))):
        for inner in body.steps:
            yield from with_all_inside(inner)


def all_steps(jaxpr: Any) -> Iterator[Step]:
    """Every step of a jaxpr, opened or hidden."""
    for step in from_jaxpr(jaxpr).steps:
        yield from with_all_inside(step)


def _has_jaxprs(step: Step) -> bool:
    return any(True for _ in jaxprs_in_params(step.params))
