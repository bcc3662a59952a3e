"""What the steps of a pull-back do to a sum of networks. A rule gives None for a use that is not linear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, primitives

from pergrad._core.numerics import real_dtype, wide_dtype, widen
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import linear
from pergrad._factors.network import Network
from pergrad._tracing.program import Step


class Sum(NamedTuple):
    """Per-example values that are the sum of `networks`.

    For one example, the factors that they come from have `room` elements, and forming the gradient of their
    layer would take `work` multiplications. Those are the measures of what is small and what is cheap.
    """

    networks: list[Network]
    room: int
    work: int

    @property
    def is_formed(self) -> bool:
        return any(len(x.formats) == 1 and {*x.labels} <= {*x.formats[0][0]} for x in self.networks)

    def form(self, arithmetic: Arithmetic, dtype: Any) -> jax.Array:
        each = (x.gradients(arithmetic) for x in self.networks)
        real = not jnp.issubdtype(dtype, jnp.complexfloating)
        return reduce(jnp.add, ((x.real if real else x).astype(wide_dtype(dtype)) for x in each)).astype(
            dtype
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaled:
    """A shared array times a known number. Kept apart, `2w` needs no memory, and a zero makes no term."""

    array: Any
    scale: float = field(metadata={"static": True})


def bind_shared(
    bind: Callable[[Step, Sequence[Any]], list[Any]], step: Step, operands: Sequence[Any]
) -> list[Any]:
    """Evaluate a step on shared arrays, leaving a multiple of one as it is."""
    known = [v.constant for v in step.operands if v.shape == () and v.is_float and _is_known(v.constant)]
    if step.primitive is lax.integer_pow_p and step.params["y"] == 1:
        return list(operands)
    if step.primitive is lax.mul_p and len(known) == 1 and step.outputs[0].shape:
        return [Scaled(as_array(operands[step.operands[0].shape == ()]), float(known[0]))]
    results = bind(step, [as_array(x) if isinstance(x, Scaled) else x for x in operands])
    return [Scaled(results[0], 0.0)] if step.primitive is lax.broadcast_in_dim_p and known == [0] else results


def _is_known(constant: Any) -> bool:
    return (
        constant is not None and not isinstance(constant, jax.core.Tracer) and not jnp.iscomplexobj(constant)
    )


def _is_zero(x: Any) -> bool:
    return isinstance(x, Scaled) and x.scale == 0


Networks = list[Network] | None
LinearRule = Callable[[Step, Sequence[Any], Callable[[Any], Any]], Networks]
"""`(step, operands, lift)`, where `lift` makes a `Sum` of an operand that is a shared array."""
LINEAR_RULES: dict[Primitive, LinearRule] = {}


def as_array(shared: Any) -> jax.Array:
    return jnp.asarray(shared.array * shared.scale if isinstance(shared, Scaled) else shared)


def rule(*handled: Primitive) -> Callable[[LinearRule], LinearRule]:
    def register(function: LinearRule) -> LinearRule:
        LINEAR_RULES.update(dict.fromkeys(handled, function))
        return function

    return register


def _broadcast(networks: Sequence[Network], shape: tuple[int, ...]) -> list[Network]:
    """An operand of an element-wise step may be a scalar, or have axes of size 1."""
    return [
        linear.rearrange(x, range(len(shape)) if x.axes else [None] * len(shape), shape) for x in networks
    ]


def _times(networks: Sequence[Network], shared: Any) -> list[Network]:
    return [linear.multiply(x, jnp.asarray(shared), range(jnp.ndim(shared))) for x in networks]


@rule(lax.add_p, lax.sub_p, primitives.add_jaxvals_p, lax.complex_p)
def _add(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    shape = step.outputs[0].shape
    first, second = ([] if _is_zero(x) else _broadcast(lift(x).networks, shape) for x in operands)
    if step.primitive in (lax.sub_p, lax.complex_p):
        second = _times(second, np.float32(-1) if step.primitive is lax.sub_p else np.complex64(1j))
    return first + second


@rule(lax.neg_p)
def _negate(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    return _times(operands[0].networks, np.float32(-1))


@rule(lax.mul_p, lax.div_p)
def _multiply(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    x, shared = operands if isinstance(operands[0], Sum) or step.primitive is lax.div_p else operands[::-1]
    if isinstance(shared, Sum):
        return None
    if isinstance(shared, Scaled) and step.primitive is lax.mul_p:
        x, shared = (
            x._replace(networks=_times(x.networks, np.array(shared.scale, real_dtype(shared.array.dtype)))),
            shared.array,
        )
    shared = widen(as_array(shared))
    return _times(
        _broadcast(x.networks, step.outputs[0].shape), shared if step.primitive is lax.mul_p else 1 / shared
    )


@rule(lax.select_n_p)
def _select(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    which, *cases = operands
    if isinstance(which, Sum):
        return None
    which = as_array(which).astype(jnp.int32)
    return [n for i, x in enumerate(cases) if not _is_zero(x) for n in _times(lift(x).networks, which == i)]


@rule(lax.convert_element_type_p, lax.real_p, lax.imag_p, lax.conj_p)
def _convert(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    networks, (old, new) = operands[0].networks, (v.aval.dtype for v in (step.operands[0], step.outputs[0]))
    if not jnp.issubdtype(new, jnp.inexact) or new.itemsize < 2:
        return None
    if step.primitive is lax.conj_p:
        return list(map(linear.conjugate, networks))
    if not jnp.issubdtype(old, jnp.complexfloating) or jnp.issubdtype(new, jnp.complexfloating):
        return networks
    halves = _times(networks, np.complex64(-0.5j) if step.primitive is lax.imag_p else np.float32(0.5))
    return [*halves, *map(linear.conjugate, halves)]


@rule(lax.copy_p, lax.sharding_constraint_p, primitives.name_p, lax.reshape_p, lax.squeeze_p)
def _reshape(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    if step.primitive is lax.reshape_p and step.params["dimensions"] is not None:
        return None
    return linear.every([linear.reshape(x, step.outputs[0].shape) for x in operands[0].networks])


@rule(lax.slice_p, lax.pad_p)
def _window(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    if step.primitive is lax.slice_p:
        starts, plain = step.params["start_indices"], set(step.params["strides"] or ()) <= {1}
    else:
        widths, fill = step.params["padding_config"], step.operands[1].constant
        starts = [-low for low, _, _ in widths]
        plain = not any(interior for _, _, interior in widths) and _is_known(fill) and fill == 0
    return (
        linear.every([linear.box_of(x, starts, step.outputs[0].shape) for x in operands[0].networks])
        if plain
        else None
    )


@rule(lax.transpose_p, lax.reduce_sum_p, lax.broadcast_in_dim_p)
def _rearrange(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    shape, params = step.outputs[0].shape, step.params
    if step.primitive is lax.broadcast_in_dim_p:
        sources = list(
            map({target: i for i, target in enumerate(params["broadcast_dimensions"])}.get, range(len(shape)))
        )
    elif step.primitive is lax.reduce_sum_p:
        sources = [axis for axis in range(len(step.operands[0].shape)) if axis not in params["axes"]]
    else:
        sources = params["permutation"]
    return [linear.rearrange(x, sources, shape) for x in operands[0].networks]


@rule(lax.dot_general_p)
def _product(step: Step, operands: Sequence[Any], lift: Any) -> Networks:
    """Broadcast along the shared array's own axes, multiply, and sum."""
    ours = int(isinstance(operands[1], Sum))
    x, shared, (contracted, batch) = operands[ours], operands[1 - ours], step.params["dimension_numbers"]
    if isinstance(shared, Sum):
        return None
    shape, shared = step.operands[ours].shape, widen(as_array(shared))
    matched = dict(
        zip((*batch[1 - ours], *contracted[1 - ours]), (*batch[ours], *contracted[ours]), strict=True)
    )
    new = [axis for axis in range(shared.ndim) if axis not in matched]
    along = matched | {axis: len(shape) + i for i, axis in enumerate(new)}
    free = [
        [axis for axis in range(len(shape)) if axis not in matched.values()],
        [along[axis] for axis in new],
    ]
    networks = []
    for network in x.networks:
        network = linear.rearrange(
            network, [*range(len(shape)), *[None] * len(new)], (*shape, *(shared.shape[a] for a in new))
        )
        network = linear.multiply(network, shared, [along[axis] for axis in range(shared.ndim)])
        networks.append(
            linear.rearrange(network, [*batch[ours], *free[ours], *free[1 - ours]], step.outputs[0].shape)
        )
    return networks
