"""Sites: steps that use a parameter, and the factors that make up its gradient there.

A rule takes a step and the position of the parameter among its inputs. It describes the use, or
gives None, which leaves the parameter to the direct method.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from pergrad._core.layout import Shape
from pergrad._core.uses import Conv, Gather, Labels, Matmul
from pergrad._tracing.program import Step, Value


class Formula(NamedTuple):
    """How to read a site.

    Attributes:
      op: the form of the operand's gradient.
      positions: how many outer products it sums: T.
      activation: computes the factor that goes with the cotangent, from the step's inputs and then `extra`.
      on_operand: the cotangent is that of the operand, and not of the step's result.
      extra: other values that `activation` reads.
      backward: None, or computes both factors from what `activation` gave and the cotangents of all the
        step's floating-point results.
      multiplies_as: the dtype and precision of the factors' product, where the step's own do not tell.
    """

    op: Matmul | Conv | Gather
    positions: int
    activation: Callable[[Sequence[jax.Array]], Any]
    on_operand: bool = False
    extra: tuple[Value, ...] = ()
    backward: Callable[[Any, Sequence[jax.Array]], tuple[jax.Array, jax.Array]] | None = None
    multiplies_as: tuple[Any, Any] | None = None


SiteRule = Callable[[Step, int], Formula | None]
SITE_RULES: dict[Primitive, SiteRule] = {}


def site(*handled: Primitive) -> Callable[[SiteRule], SiteRule]:
    def register(rule: SiteRule) -> SiteRule:
        SITE_RULES.update(dict.fromkeys(handled, rule))
        return rule

    return register


def whole_operand(shape: Shape) -> Formula:
    """The formula of any use: backpropagation forms the operand's gradient."""
    return Formula(Gather((), tuple(range(len(shape)))), 1, lambda _: jnp.zeros(0, jnp.int32), True)


def _is_projected(step: Step, weight: int) -> bool:
    """A real weight gets only the real part of a complex product's gradient."""
    real, result = (
        jnp.issubdtype(v.aval.dtype, jnp.floating) for v in (step.inputs[weight], step.outputs[0])
    )
    return real != result


@site(lax.dot_general_p)
def matmul(step: Step, weight: int) -> Formula | None:
    if _is_projected(step, weight):
        return None
    contracted, batch = step.params["dimension_numbers"]
    other = 1 - weight
    matched = dict(
        zip((*batch[other], *contracted[other]), (*batch[weight], *contracted[weight]), strict=True)
    )
    shape = step.inputs[other].shape
    activation = tuple(matched.get(axis, axis - len(shape)) for axis in range(len(shape)))
    positions = [label for label in activation if label < 0]
    free = [axis for axis in range(len(step.inputs[weight].shape)) if axis not in matched.values()]
    cotangent = (*batch[weight], *(positions + free if weight == 1 else free + positions))

    def factor(inputs: Sequence[jax.Array]) -> jax.Array:
        x = inputs[other]
        return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(step.outputs[0].aval.dtype)

    return Formula(Matmul(activation, cotangent), prod(shape[t] for t in positions), factor)


@site(lax.conv_general_dilated_p)
def _convolution(step: Step, weight: int) -> Formula | None:
    params, shape = step.params, step.outputs[0].shape
    if weight != 1 or params["batch_group_count"] != 1 or not params["window_strides"]:
        return None
    if _is_projected(step, weight):
        return None
    op = Conv(step.inputs[1].shape, *(params[name] for name in Conv._fields[1:]))
    if prod(op.lhs_dilation) > 1 and (transposed := _transposed(op, step.inputs[0].shape)):
        return transposed
    return Formula(op, prod(shape) // shape[op.dimension_numbers.out_spec[1]], lambda x: x[0])


def _transposed(op: Conv, image_shape: Shape) -> Formula | None:
    """A transposed convolution's kernel has the gradient of a strided one from the cotangent to the image.

    That has a position for each pixel of the image, and not of the larger result. Mirroring both factors
    leaves the kernel the right way round. None if the windows may miss a pixel, which could hold a NaN.
    """
    image, (outputs, inputs, *window), result = op.dimension_numbers
    if {*op.window_strides, *op.rhs_dilation, op.feature_group_count} != {1} or min(map(min, op.padding)) < 0:
        return None
    reach = [op.kernel_shape[axis] - 1 for axis in window]
    strided = op._replace(
        window_strides=op.lhs_dilation,
        padding=tuple((n - high, n - low) for n, (low, high) in zip(reach, op.padding, strict=True)),
        lhs_dilation=op.window_strides,
        dimension_numbers=lax.ConvDimensionNumbers(result, (inputs, outputs, *window), image),
    )

    def factors(x: jax.Array, cotangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return lax.rev(cotangents[0], result[2:]), lax.rev(x, image[2:])

    return Formula(strided, prod(image_shape) // image_shape[image[1]], lambda x: x[0], backward=factors)


@site(lax.gather_p)
def gather(step: Step, table: int) -> Formula | None:
    numbers, sizes, mode = (step.params[name] for name in ("dimension_numbers", "slice_sizes", "mode"))
    modes = lax.GatherScatterMode
    if mode not in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS):
        return None
    shape, result = step.inputs[0].shape, step.outputs[0].shape
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = dict(zip([a for a in range(len(shape)) if a not in dropped], numbers.offset_dims, strict=True))
    lookups = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]

    def starts(inputs: Sequence[jax.Array]) -> tuple[dict[int, jax.Array], jax.Array]:
        found, valid = {}, jnp.ones((1,) * len(result), bool)
        for i, axis in enumerate(numbers.start_index_map):
            start = jnp.expand_dims(inputs[1][..., i], numbers.offset_dims)
            found[axis] = _clamp(start, shape[axis] - sizes[axis])
            if mode != modes.CLIP:
                # The gradient drops a row that is out of range, even where the value clamps it.
                valid = valid & (found[axis].astype(start.dtype) == start)
        for axis, source in zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        ):
            found[axis] = _count_along(result, lookups[source])
        return found, valid

    return _lookup(shape, result, windows, starts)


@site(lax.dynamic_slice_p)
def _dynamic_slice(step: Step, table: int) -> Formula | None:
    shape, result = step.inputs[0].shape, step.outputs[0].shape

    def starts(inputs: Sequence[jax.Array]) -> tuple[dict[int, jax.Array], jax.Array]:
        found = {axis: _clamp(start, shape[axis] - result[axis]) for axis, start in enumerate(inputs[1:])}
        return found, jnp.asarray(True)

    return _lookup(shape, result, {axis: axis for axis in range(len(shape))}, starts)


def _lookup(
    shape: Shape,
    result: Shape,
    windows: dict[int, int],
    starts: Callable[[Sequence[jax.Array]], tuple[dict[int, jax.Array], jax.Array]],
) -> Formula:
    """`windows` maps the axes of the table that the result keeps to the result's axes."""
    features = {kept: axis for axis, kept in windows.items() if result[kept] == shape[axis] > 1}
    indexed = tuple(axis for axis in range(len(shape)) if axis not in features.values())
    cotangent: Labels = tuple(features.get(axis, axis - len(result)) for axis in range(len(result)))
    positions = tuple(1 if axis in features else size for axis, size in enumerate(result))

    def coordinates(inputs: Sequence[jax.Array]) -> jax.Array:
        found, valid = starts(inputs)
        each = []
        for axis in indexed:
            along = found.get(axis, 0) + (_count_along(result, windows[axis]) if axis in windows else 0)
            each.append(jnp.where(valid, along, -1).astype(jnp.int32) + np.zeros(positions, np.int32))
        return jnp.stack(each).squeeze([1 + axis for axis in features])

    if not indexed:
        # The one window is the whole table, so a new axis of size 1 would be needed to drop it.
        return whole_operand(shape)
    return Formula(Gather(indexed, cotangent), prod(positions), coordinates)


def _clamp(index: jax.Array, highest: int) -> jax.Array:
    index = jnp.asarray(index)
    return jnp.clip(index, 0, min(highest, jnp.iinfo(index.dtype).max)).astype(jnp.int32)


def _count_along(shape: Shape, axis: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, [n if i == axis else 1 for i, n in enumerate(shape)], axis)
