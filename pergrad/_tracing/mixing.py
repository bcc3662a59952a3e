"""Does a loss let examples influence each other?

The loss is traced on a batch whose size is a prime that divides no other dimension, so the batch
axis can be recognised in any array, through any reshape. Each value then gets a `Role`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from itertools import count
from math import prod
from typing import Any

import jax
from jax import lax
from jax.extend.core import primitives

from pergrad._core import compat
from pergrad._devices.sharding import axes_by_dim
from pergrad._tracing import flow, kinds, opaque
from pergrad._tracing.program import Body, Step, Value


class Role(IntEnum):
    SHARED = 0
    """Has nothing of the examples."""
    SEPARATE = 1
    """Has the examples side by side, or has one of them."""
    STATISTIC = 2
    """Pools the examples' data, and has no gradient."""
    COUNT = 3
    """A statistic that is one number, such as the count of unmasked tokens."""
    SHARES = 4
    """Separate, and scaled by a count: harmless if only summed from here on."""
    TOTAL = 5
    """Pools the examples' losses: harmless if only summed and scaled from here on."""


_LINEAR = kinds.REARRANGING | kinds.PICKS | kinds.SUMS | {
    lax.stop_gradient_p, lax.real_p, lax.imag_p, lax.conj_p, lax.complex_p, lax.sharding_constraint_p,
    lax.psum_p, lax.reduce_precision_p, primitives.add_jaxvals_p, primitives.name_p,
}  # fmt: skip
"""These keep a total of the examples' losses a sum of them."""
_TESTS = {lax.eq_p, lax.ne_p, lax.is_finite_p}
_PRODUCTS = {lax.mul_p, lax.div_p, lax.dot_general_p}
_ALONG_AXIS = {
    lax.cumsum_p: "axis", lax.cumprod_p: "axis", lax.cummax_p: "axis", lax.cummin_p: "axis",
    lax.cumlogsumexp_p: "axis", lax.sort_p: "dimension",
}  # fmt: skip


def marker_sizes(program: Body) -> Iterator[int]:
    """The odd primes that divide no dimension in the program for one example."""
    values = [*program.inputs, *(v for step in program.walk() for v in step.inputs + step.outputs)]
    sizes = {size for value in values for size in value.shape if size}
    primes = (n for n in count(3, 2) if all(n % k for k in range(3, n)))
    return (n for n in primes if all(size % n for size in sizes))


def has_rows(program: Body, m: int) -> bool:
    """Whether the program for one example reads a constant with an axis of m."""
    return any(v.constant is not None and m in v.shape for step in program.walk() for v in step.inputs)


def find_mixing(
    program: Body, leaves: Sequence[Value], batch: Sequence[Value], size: int, axis_name: Any
) -> Step | None:
    """The first step on the way to the loss where examples meet, in a program for `size` of them.

    What passes through a collective over `axis_name` is that of the whole batch, however the batch is cut.
    """
    return _first_mixing(program, leaves, batch, program.outputs[:1], size, axis_name)


def _first_mixing(
    program: Body,
    leaves: Sequence[Value],
    batch: Sequence[Value],
    results: Sequence[Value],
    size: int,
    axis_name: Any = None,
) -> Step | None:
    roles = dict.fromkeys(batch, Role.SEPARATE)
    used, learned = flow.upstream(program, results), flow.learned(program, leaves)
    harmless = _harmless(program)
    divisors: set[Value] = set()  # Statistics that were divided by, such as `1 / count`.

    def link(origins: Sequence[Value], targets: Sequence[Value]) -> None:
        for origin, target in zip(origins, targets, strict=False):
            roles[target] = max(roles.get(origin, Role.SHARED), roles.get(target, Role.SHARED))

    def walk(body: Body) -> Step | None:
        for step in body.steps:
            for inner in step.bodies:
                link(step.inputs, inner.inputs)
                for _ in range(2 if step.carried else 1):
                    if found := walk(inner):
                        return found
                    link(inner.outputs[: step.carried], inner.inputs)
                link(inner.outputs, step.outputs)
            if step in harmless:
                inputs = step.inputs[:2] if compat.is_ragged_dot(step.primitive) else step.inputs
                for value in inputs:
                    link([value] * len(step.outputs), step.outputs)
            elif not step.bodies and step in used and axis_name not in compat.axis_names(step.eqn.effects):
                if Role.SEPARATE in map(roles.get, step.inputs) and (found := _mixing_inside(step, size)):
                    return found
                role = _role(step, [roles.get(v, Role.SHARED) for v in step.inputs], size, step in learned)
                if _divides_by_a_statistic(step, roles) or not divisors.isdisjoint(step.inputs):
                    divisors.update(step.outputs if role is Role.STATISTIC else ())
                if role is None or _weighs_a_total(step, roles, divisors):
                    return step
                roles.update(dict.fromkeys(step.outputs, role))
        return None

    return walk(program)


def _mixing_inside(step: Step, size: int) -> Step | None:
    """In the jaxprs of a closed step, such as a `while`, whatever has a batch axis is taken for examples."""
    for program, _ in opaque.hidden_in(step, values_only=True):
        batch = [value for value in program.inputs if value.is_array and prod(value.shape) % size == 0]
        if batch and (found := _first_mixing(program, [], batch, program.outputs, size)):
            return found
    return None


def _divides_by_a_statistic(step: Step, roles: dict[Value, Role]) -> bool:
    inverts = step.primitive is lax.div_p or (step.primitive is lax.integer_pow_p and step.params["y"] < 0)
    return inverts and roles.get(step.inputs[-1]) is Role.STATISTIC


def _weighs_a_total(step: Step, roles: dict[Value, Role], divisors: set[Value]) -> bool:
    """A product of two means over the batch, as in a balance loss. Dividing by a count is a masked mean."""
    factors = {roles.get(value) for value in step.inputs if value not in divisors}
    return step.primitive in (lax.mul_p, lax.dot_general_p) and factors == {Role.STATISTIC, Role.TOTAL}


def mesh_axes_of_batch(program: Body, size: int) -> frozenset[Any]:
    """The mesh axes over which a program for `size` examples shards them."""
    names: set[Any] = set()
    for step in program.walk():
        constraint = step.params.get("sharding")
        if step.primitive is lax.sharding_constraint_p and isinstance(constraint, jax.NamedSharding):
            for extent, axes in zip(step.inputs[0].shape, axes_by_dim(constraint.spec), strict=False):
                names.update(() if extent % size else axes)
    return frozenset(names)


def _harmless(program: Body) -> set[Step]:
    """The steps that look as if they mix examples, where what follows undoes that.

    They are roots that are only squared again, as in `norm(x) ** 2`; the sorts and group sizes that route
    tokens to experts; and the slices that cut a batch into chunks.
    """
    readers = defaultdict(list)
    for step in program.walk():
        for value in step.inputs:
            readers[value].append(step)

    @cache
    def only_indexes(value: Value) -> bool:
        return all(
            step.inputs[0] is not value
            if step.primitive in (lax.gather_p, lax.scatter_p)
            else not any(v.is_float for v in step.outputs if readers[v])
            and all(map(only_indexes, step.outputs))
            for step in readers[value]
        )

    def routes(step: Step) -> bool:
        return step.primitive is lax.sort_p and all(
            only_indexes(v) and not (v.is_float and readers[v]) for v in step.outputs
        )

    def chunks(step: Step) -> bool:
        first = step.outputs[0] if step.primitive in (lax.slice_p, lax.split_p) else None
        after = readers[first] if first else []
        return bool(after) and all(
            s.primitive is lax.reshape_p and len(s.outputs[0].shape) > len(s.inputs[0].shape) for s in after
        )

    def squares(step: Step) -> bool:
        return step.primitive is lax.square_p or (
            step.primitive is lax.integer_pow_p and step.params["y"] == 2
        )

    pairs = ((step, readers[step.outputs[0]]) for step in program.walk() if step.primitive is lax.sqrt_p)
    roots = {step for root, after in pairs if after and all(map(squares, after)) for step in (root, *after)}
    return roots | {s for s in program.walk() if routes(s) or chunks(s) or compat.is_ragged_dot(s.primitive)}


def _role(step: Step, roles: list[Role], size: int, learned: bool) -> Role | None:
    """The role of a step's outputs, or None if it mixes examples."""

    def batch_axes(value: Value) -> int:
        elements = prod(value.shape)
        return 0 if not elements or elements % size else 1 if elements % size**2 else 2

    def having(*wanted: Role) -> list[Value]:
        return [value for value, role in zip(step.inputs, roles, strict=True) if role in wanted]

    statistic = Role.COUNT if all(prod(v.shape) == 1 for v in step.outputs) else Role.STATISTIC
    separate, summed = having(Role.SEPARATE, Role.SHARES), having(Role.SHARES, Role.TOTAL)
    if summed and not separate and step.primitive in _TESTS:
        return statistic
    if summed and not _is_linear(step, summed):
        return None
    by_group_sizes = roles in ([Role.SHARED, Role.COUNT], [Role.SHARED, Role.STATISTIC])
    if step.primitive is lax.gather_p and by_group_sizes and batch_axes(step.inputs[1]):
        return Role.SEPARATE  # `repeat` gives each sorted token its expert's row.
    if not separate:
        if Role.STATISTIC in roles and Role.TOTAL not in roles:
            return statistic
        return max(roles, default=Role.SHARED)
    totals, adds = having(Role.TOTAL), step.primitive in (lax.add_p, lax.sub_p)
    if totals and any(map(batch_axes, separate)) and not (adds and totals[0].shape == ()):
        return None
    if having(Role.STATISTIC, Role.COUNT):
        scales = step.primitive in (lax.mul_p, lax.div_p, lax.select_n_p)
        return Role.SHARES if scales and Role.STATISTIC not in roles else None
    before, after = max(map(batch_axes, separate)), max(map(batch_axes, step.outputs), default=0)
    if (after == 2 and len(separate) > 1 and step.primitive not in kinds.PICKS) or _moves_along_batch(
        step, separate[0], size
    ):
        return None
    is_empty = all(0 in value.shape for value in step.outputs)
    if before and not (after or is_empty) and step.primitive not in kinds.PICKS:
        return Role.TOTAL if learned else statistic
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
