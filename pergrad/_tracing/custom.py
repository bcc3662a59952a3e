"""Reading the derivative of a `custom_vjp` or a `custom_jvp`, which is never replaced.

Where a weight meets an activation and its cotangent is a product, the operands of that are the factors,
whatever the rule did to get them.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import primitives

from pergrad._core.numerics import common_dtype, wide_dtype, widen
from pergrad._core.operands import ByPlace, pull_back
from pergrad._core.trial import trial
from pergrad._core.uses import Matmul
from pergrad._devices.arithmetic import settled
from pergrad._tracing import flow, kinds, opaque
from pergrad._tracing.program import Body, Step, Value, evaluate, from_jaxpr, needed_for
from pergrad._tracing.sites import Formula

Axes = list[int | None]
"""For each axis of an array, the axis of the weight that it becomes. None if its size is 1."""


def derivative_of(step: Step, weights: Sequence[int]) -> Body | None:
    """From the step's operands and the cotangents of its floating-point results to those of `weights`."""
    floats = {i: value.aval for i, value in enumerate(step.outputs) if value.is_float}

    def cotangent(inputs: Sequence[Any], cotangents: ByPlace) -> Any:
        return pull_back(step.bind, inputs, weights, cotangents)

    types = [value.aval for value in step.operands], floats
    jaxpr = None if step.eqn.effects else trial(jax.make_jaxpr(cotangent), *types)
    return None if jaxpr is None else from_jaxpr(jaxpr)


def zeros_in(program: Body) -> set[Value]:
    """The values that are plainly zero: a literal, or a rearrangement of one."""
    zeros = set()
    for value in (*program.outputs, *(value for step in program.steps for value in step.operands)):
        is_number = value.is_concrete and not value.shape and jnp.issubdtype(value.aval.dtype, jnp.number)
        if is_number and value.constant == 0:
            zeros.add(value)
    for step in program.steps:
        if step.primitive in kinds.REARRANGING and step.operands[0] in zeros:
            zeros.update(step.outputs)
    return zeros


def mark_unused_weights(program: Body, learned: set[flow.Node], on_example: set[flow.Node]) -> None:
    """Set `no_gradient` for each `custom_vjp`, so that merely passing through one costs a weight nothing."""
    if not any(step.primitive is primitives.custom_vjp_call_p for step in program.walk()):
        return
    weights = learned - on_example
    unused = {
        step: _given_zeros(step, learned, weights) for step in program.walk() if opaque.may_hold_a_rule(step)
    }
    # A rule before the weight, such as `lambda w, z: z + w`, makes something of a cotangent of zeros.
    of_rules: list[Value] = []
    for step, values in unused.items():
        gives_a_gradient = learned.intersection(step.operands) - values
        is_linear = step.primitive is primitives.custom_jvp_call_p
        if gives_a_gradient and not is_linear and not weights.isdisjoint(step.outputs):
            of_rules += step.outputs
    behind_a_rule = flow.learned(program, of_rules)
    for step, values in unused.items():
        step.no_gradient = frozenset(values - behind_a_rule)


def _given_zeros(step: Step, learned: set[flow.Node], weights: set[flow.Node]) -> set[Value]:
    """Those of `weights` to which the backward rule of a `custom_vjp` gives plain zeros."""
    places = [i for i, value in enumerate(step.operands) if value in learned and value.is_float]
    has_weights = step.primitive is primitives.custom_vjp_call_p and not weights.isdisjoint(step.operands)
    if not (has_weights and places) or (derivative := derivative_of(step, places)) is None:
        return set()
    zeros, pairs = zeros_in(derivative), zip(places, derivative.outputs, strict=True)
    used = {step.operands[i] for i, z in pairs if z not in zeros}
    return {value for value in step.operands if value in weights} - used


def backward_product(step: Step, weight: int) -> Formula | None:
    if (program := derivative_of(step, [weight])) is None:
        return None
    producers = {value: each for each in program.steps for value in each.outputs}
    if (found := _last_product(program.outputs[0], producers)) is None:
        return None
    product, axes, scales = found
    contracted, batch = product.params["dimension_numbers"]
    labels, rest = [], iter(axes[len(batch[0]) :])
    for side, value in enumerate(product.inputs):
        known = dict(zip(batch[side], axes, strict=False)) | {
            a: -1 - i for i, a in enumerate(contracted[side])
        }
        labels.append([known[axis] if axis in known else next(rest) for axis in range(len(value.shape))])
    sides = [next((i for i in (1, 0) if {*along} - {None} <= {*labels[i]}), None) for _, _, along in scales]
    if None in sides or any(jnp.issubdtype(v.aval.dtype, jnp.complexfloating) for v in product.inputs):
        return None
    wanted = [*product.inputs, *(value for value, _, _ in scales)]
    steps = needed_for(program.steps, wanted)

    def factors(inputs: Sequence[Any], cotangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        arrays = evaluate(steps, dict(zip(program.inputs, [*inputs, *cotangents], strict=True)), wanted)
        pair = [
            x if value.is_float and not value.is_narrow else widen(x)
            for x, value in zip(map(settled, arrays[:2]), product.inputs, strict=True)
        ]
        for scale, (_, power, along), side in zip(arrays[2:], scales, sides, strict=True):
            assert side is not None
            own = [label for label in along if label is not None]
            scale = widen(jnp.asarray(scale)).squeeze([i for i, label in enumerate(along) if label is None])
            scale = scale.transpose([own.index(label) for label in labels[side] if label in own])
            scale = jnp.expand_dims(scale, [i for i, label in enumerate(labels[side]) if label not in own])
            pair[side] = widen(pair[side]) * (scale**power).astype(widen(pair[side]).dtype)
        left, right = (
            x.squeeze([i for i, k in enumerate(each) if k is None])
            for x, each in zip(pair, labels, strict=True)
        )
        return left, right

    op = Matmul(*(tuple(label for label in each if label is not None) for each in labels))
    positions = prod(product.inputs[0].shape[axis] for axis in contracted[0])
    if scales or not all(value.is_float and not value.is_narrow for value in product.inputs):
        # Scaled factors fit no narrower type, whatever the layer's own is.
        multiplies_as = wide_dtype(common_dtype(*(value.aval for value in wanted))), lax.Precision.HIGHEST
    else:
        multiplies_as = common_dtype(*(value.aval for value in product.inputs)), product.params["precision"]
    return Formula(op, positions, list, backward=factors, multiplies_as=multiplies_as)


def _before_broadcast(scale: Value, producers: dict[Value, Step]) -> Value:
    """The one number that `scale` repeats, if it does."""
    step = producers.get(scale)
    if step is None or step.primitive is not lax.broadcast_in_dim_p or prod(step.inputs[0].shape) != 1:
        return scale
    return step.inputs[0]


def _last_product(
    value: Value, producers: dict[Value, Step]
) -> tuple[Step, Axes, list[tuple[Value, int, Axes]]] | None:
    """The product that `value` is a transposed and scaled cast of, its result's axes, and the scales."""
    axes: Axes = [None if n == 1 else axis for axis, n in enumerate(value.shape)]
    scales: list[tuple[Value, int, Axes]] = []
    while (step := producers.get(value)) is not None and step.primitive is not lax.dot_general_p:
        source = step.inputs[0] if step.inputs else value
        if step.primitive is lax.transpose_p:
            axes = [axes[list(step.params["permutation"]).index(axis)] for axis in range(len(axes))]
        elif step.primitive in (lax.mul_p, lax.div_p):
            source, scale = step.inputs[0], _before_broadcast(step.inputs[1], producers)
            if step.primitive is lax.mul_p and prod(scale.shape) > prod(source.shape):
                source, scale = scale, source
            if source.shape != value.shape:
                return None
            along = [None if n == 1 else label for n, label in zip(scale.shape, axes, strict=False)]
            scales.append((scale, 1 if step.primitive is lax.mul_p else -1, along))
        elif step.primitive in (lax.squeeze_p, lax.broadcast_in_dim_p) or (
            step.primitive is lax.reshape_p and step.params["dimensions"] is None
        ):
            if [n for n in source.shape if n != 1] != [n for n in value.shape if n != 1]:
                return None
            kept = (label for label in axes if label is not None)
            axes = [None if n == 1 else next(kept) for n in source.shape]
        elif (
            step.primitive is not lax.convert_element_type_p
            or not value.is_float
            or value.aval.dtype.itemsize < 2
        ):
            return None
        value = source
    return None if step is None else (step, axes, scales)
