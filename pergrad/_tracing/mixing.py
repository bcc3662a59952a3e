"""Does a loss let examples influence each other?

The loss is traced on a batch whose size is a prime that divides no other dimension, so the batch
axis can be recognised in any array, through any reshape. Each value then gets a `Role`.
"""

from collections.abc import Sequence
from enum import IntEnum
from itertools import count
from math import prod

from jax import lax
from jax.extend.core import primitives

from pergrad._tracing import compat, flow
from pergrad._tracing.program import Body, Step, Value


class Role(IntEnum):
    SHARED = 0
    """Has nothing of the examples."""
    SEPARATE = 1
    """Has the examples side by side, or has one of them."""
    STATISTIC = 2
    """Pools the examples' data without any parameter, as the count of unmasked tokens does."""
    SHARES = 3
    """Separate, and scaled by a scalar statistic: harmless if only summed from here on."""
    TOTAL = 4
    """Pools the examples' losses: harmless if only summed and scaled from here on."""


_PICKS = {lax.slice_p, lax.dynamic_slice_p, lax.gather_p, lax.split_p, lax.unstack_p}
_LINEAR = _PICKS | {
    lax.add_p, lax.sub_p, lax.neg_p, lax.reduce_sum_p, lax.reshape_p, lax.squeeze_p, lax.transpose_p,
    lax.broadcast_in_dim_p, lax.convert_element_type_p, lax.concatenate_p, lax.stack_p, lax.copy_p,
    lax.select_n_p, lax.stop_gradient_p, lax.real_p, lax.sharding_constraint_p, lax.psum_p,
    lax.reduce_precision_p, primitives.add_jaxvals_p, primitives.name_p,
}  # fmt: skip
_PRODUCTS = {lax.mul_p, lax.div_p, lax.dot_general_p}
_ALONG_AXIS = {
    lax.cumsum_p: "axis", lax.cumprod_p: "axis", lax.cummax_p: "axis", lax.cummin_p: "axis",
    lax.cumlogsumexp_p: "axis", lax.sort_p: "dimension",
}  # fmt: skip


def marker_size(program: Body) -> int:
    """The smallest odd prime that divides no dimension in the program for one example."""
    values = [*program.inputs, *(v for step in program.walk() for v in step.inputs + step.outputs)]
    sizes = {size for value in values for size in value.shape if size}
    primes = (n for n in count(3, 2) if all(n % k for k in range(3, n)))
    return next(n for n in primes if all(size % n for size in sizes))


def find_mixing(program: Body, leaves: Sequence[Value], batch: Sequence[Value], size: int) -> Step | None:
    """The first step on the way to the loss where examples meet, in a program for `size` of them."""
    roles = dict.fromkeys(batch, Role.SEPARATE)
    live, learned = flow.upstream(program, program.outputs[:1]), flow.downstream(program, leaves)

    def link(sources: Sequence[Value], targets: Sequence[Value]) -> None:
        for source, target in zip(sources, targets, strict=False):
            roles[target] = max(roles.get(source, Role.SHARED), roles.get(target, Role.SHARED))

    def walk(body: Body) -> Step | None:
        for step in body.steps:
            for inner in step.bodies:
                link(step.inputs, inner.inputs)
                for _ in range(2 if step.carried else 1):
                    if found := walk(inner):
                        return found
                    link(inner.outputs[: step.carried], inner.inputs)
                link(inner.outputs, step.outputs)
            if not step.bodies and step in live:
                role = _role(step, [roles.get(v, Role.SHARED) for v in step.inputs], size, step in learned)
                if role is None:
                    return step
                roles.update(dict.fromkeys(step.outputs, role))
        return None

    return walk(program)


def _role(step: Step, roles: list[Role], size: int, learned: bool) -> Role | None:
    """The role of a step's outputs, or None if it mixes examples."""

    def batch_axes(value: Value) -> int:
        elements = prod(value.shape)
        return 0 if not elements or elements % size else 1 if elements % size**2 else 2

    def having(*wanted: Role) -> list[Value]:
        return [value for value, role in zip(step.inputs, roles, strict=True) if role in wanted]

    summed = having(Role.SHARES, Role.TOTAL)
    if summed and not _is_linear(step, summed):
        return None
    separate = having(Role.SEPARATE, Role.SHARES)
    if not separate:
        return max(roles, default=Role.SHARED)
    totals, adds = having(Role.TOTAL), step.primitive in (lax.add_p, lax.sub_p)
    if totals and any(map(batch_axes, separate)) and not (adds and totals[0].shape == ()):
        return None
    if statistics := having(Role.STATISTIC):
        scales = step.primitive in (lax.mul_p, lax.div_p, lax.select_n_p)
        return Role.SHARES if scales and all(prod(v.shape) == 1 for v in statistics) else None
    before, after = max(map(batch_axes, separate)), max(map(batch_axes, step.outputs), default=0)
    if (after == 2 and len(separate) > 1) or _moves_along_batch(step, separate[0], size):
        return None
    if before and not after and step.primitive not in _PICKS:
        return Role.TOTAL if learned else Role.STATISTIC
    return max(roles)


def _is_linear(step: Step, summed: list[Value]) -> bool:
    if "axes" in step.params and not any(isinstance(axis, int) for axis in step.params["axes"]):
        return True  # It acts between devices.
    if step.primitive in _PRODUCTS:
        return len(summed) == 1 and (step.primitive is not lax.div_p or summed[0] is step.inputs[0])
    return step.primitive in _LINEAR or compat.is_reshard(step.primitive)


def _moves_along_batch(step: Step, operand: Value, size: int) -> bool:
    """Cumulative sums, sorting, reversing, and the slices that `roll` and `diff` take."""
    if step.primitive in _ALONG_AXIS:
        return operand.shape[step.params[_ALONG_AXIS[step.primitive]]] % size == 0
    if step.primitive is lax.rev_p:
        return any(operand.shape[axis] % size == 0 for axis in step.params["dimensions"])
    if step.primitive in (lax.slice_p, lax.split_p):
        shapes = (zip(operand.shape, output.shape, strict=True) for output in step.outputs)
        return any((old, new) == (size, size - 1) for shape in shapes for old, new in shape)
    return False
