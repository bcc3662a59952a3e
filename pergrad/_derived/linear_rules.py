"""What each step of a pull-back does to a sum of networks. A rule gives None for a use that is not linear."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, primitives

from pergrad._core.layout import Shape
from pergrad._core.numerics import real_dtype, widen
from pergrad._derived.chunked import bind_as_traced
from pergrad._derived.scaled import Scaled, as_array, bind_shared, is_zero, known_number
from pergrad._derived.sums import Flags, Sum, lift
from pergrad._devices.arithmetic import Arithmetic
from pergrad._networks import convert, linear
from pergrad._networks.network import Network
from pergrad._tracing.program import Step

Networks = list[Network] | None
LinearRule = Callable[[Step, Sequence[Any], int], Networks]
"""`(step, operands, number of examples)`. At least one operand is a `Sum`."""
_RULES: dict[Primitive, LinearRule] = {}
_MOST_NETWORKS = 16
"""A norm has a cross term for each pair, so more are formed instead."""


def read_step(arithmetic: Arithmetic, m: int, step: Step, operands: list[Any]) -> list[Any]:
    """Operands and results are shared arrays, flags, sums of networks, or None for what could not be read."""
    unread = [None] * len(step.outputs)
    sums = [x for x in operands if isinstance(x, Sum)]
    if any(x is None for x in operands):
        return unread
    if not sums:
        has_flags = any(isinstance(x, Flags) for x in operands)
        return unread if has_flags else bind_shared(bind_as_traced, step, operands)
    room, work = max(x.room for x in sums), max(x.work for x in sums)
    is_small = all(prod(value.shape) <= room for value in step.operands + step.outputs)
    rule = None if is_small and all(x.is_formed for x in sums) else _RULES.get(step.primitive)
    if rule and (networks := rule(step, operands, m)):
        networks = linear.merge([linear.simplify(x, arithmetic) for x in networks])
        if len(networks) <= _MOST_NETWORKS:
            return [Sum(networks, room, work, sums[0].conjugates)]
    if not is_small or not all(x.can_be_formed(arithmetic) for x in sums):
        return unread
    results: list[Sum | None] = []
    for value, x in zip(step.outputs, _on_formed(step, operands, arithmetic), strict=True):
        results.append(Sum([convert.from_array(widen(x))], room, work, {}) if value.is_float else None)
    return results


def _on_formed(step: Step, operands: Sequence[Any], arithmetic: Arithmetic) -> list[jax.Array]:
    """Any step at all, on each example's whole arrays."""
    arrays, axes = [], []
    for x, value in zip(operands, step.operands, strict=True):
        if isinstance(x, Sum):
            arrays.append(x.form(arithmetic, value.aval.dtype))
        else:
            arrays.append(x.values if isinstance(x, Flags) else as_array(x))
        axes.append(0 if isinstance(x, Sum | Flags) else None)
    return jax.vmap(partial(bind_as_traced, step), (axes,))(arrays)


def _rule(*handled: Primitive) -> Callable[[LinearRule], LinearRule]:
    def register(rule: LinearRule) -> LinearRule:
        _RULES.update(dict.fromkeys(handled, rule))
        return rule

    return register


def _spread(x: Any, shape: Shape, m: int) -> Sum:
    """An operand of an element-wise step, which may be shared, a scalar, or have axes of size 1."""
    own = Sum([], 0, 0, {}) if is_zero(x) else lift(x, m)
    assert own is not None
    networks = []
    for network in own.networks:
        from_axes = range(len(shape)) if network.axes else [None] * len(shape)
        networks.append(linear.rearrange(network, from_axes, shape))
    return own._replace(networks=networks)


@_rule(lax.add_p, lax.sub_p, primitives.add_jaxvals_p, lax.complex_p)
def _add(step: Step, operands: Sequence[Any], m: int) -> Networks:
    operands = [
        Scaled(x, 0.0) if known_number(v) == 0 else x for x, v in zip(operands, step.operands, strict=True)
    ]
    first, second = (_spread(x, step.outputs[0].shape, m) for x in operands)
    if step.primitive is lax.sub_p:
        second = second.times(np.float32(-1))
    elif step.primitive is lax.complex_p:
        second = second.times(np.complex64(1j))
    return first.networks + second.networks


@_rule(lax.neg_p)
def _negate(step: Step, operands: Sequence[Any], m: int) -> Networks:
    return operands[0].times(np.float32(-1)).networks


@_rule(lax.mul_p, lax.div_p)
def _multiply(step: Step, operands: Sequence[Any], m: int) -> Networks:
    x, shared = operands
    if step.primitive is lax.mul_p and not isinstance(x, Sum):
        x, shared = shared, x
    if isinstance(shared, Sum):
        return None
    x = _spread(x, step.outputs[0].shape, m)
    if step.primitive is lax.div_p:
        return x.times(1 / widen(as_array(shared))).networks
    if isinstance(shared, Scaled):
        x, shared = x.times(np.array(shared.scale, real_dtype(shared.array.dtype))), shared.array
    return x.times(widen(as_array(shared))).networks


@_rule(lax.select_n_p)
def _select(step: Step, operands: Sequence[Any], m: int) -> Networks:
    which, *cases = operands
    networks = []
    for i, case in enumerate(cases):
        x = _spread(case, step.outputs[0].shape, m)
        if isinstance(which, Flags):
            networks += [linear.for_examples(each, which.values == bool(i)) for each in x.networks]
        else:
            networks += x.times(as_array(which).astype(jnp.int32) == i).networks
    return networks


@_rule(lax.convert_element_type_p, lax.real_p, lax.imag_p, lax.conj_p)
def _convert(step: Step, operands: Sequence[Any], m: int) -> Networks:
    (x,), (old,), (new,) = operands, step.operands, step.outputs
    if not new.is_float or new.is_narrow:
        return None
    if step.primitive is lax.conj_p:
        return x.conjugate().networks
    if not old.is_complex or new.is_complex:
        return x.networks
    # Re(x) = (x + x̄) / 2, and Im(x) = Re(-ix).
    halves = x.times(np.complex64(-0.5j) if step.primitive is lax.imag_p else np.float32(0.5))
    return halves.networks + halves.conjugate().networks


@_rule(lax.copy_p, lax.sharding_constraint_p, primitives.name_p, lax.reshape_p, lax.squeeze_p)
def _reshape(step: Step, operands: Sequence[Any], m: int) -> Networks:
    if step.primitive is lax.reshape_p and step.params["dimensions"] is not None:
        return None
    return linear.every(linear.reshape(x, step.outputs[0].shape) for x in operands[0].networks)


@_rule(lax.slice_p)
def _slice(step: Step, operands: Sequence[Any], m: int) -> Networks:
    if any(stride != 1 for stride in step.params["strides"] or ()):
        return None
    return _box_of(operands[0], step.params["start_indices"], step.outputs[0].shape)


@_rule(lax.pad_p)
def _pad(step: Step, operands: Sequence[Any], m: int) -> Networks:
    widths = step.params["padding_config"]
    if known_number(step.operands[1]) != 0 or any(interior for _, _, interior in widths):
        return None
    return _box_of(operands[0], [-low for low, _, _ in widths], step.outputs[0].shape)


def _box_of(x: Sum, starts: Sequence[int], shape: Shape) -> Networks:
    return linear.every(linear.box_of(network, starts, shape) for network in x.networks)


@_rule(lax.scatter_p, lax.dynamic_update_slice_p)
def _set_to_zero(step: Step, operands: Sequence[Any], m: int) -> Networks:
    """The pull-back of `w.at[...].set`. Where the elements make a box, each mask is along one axis."""
    x, *others = operands
    place = 2 if step.primitive is lax.scatter_p else 1
    is_zeros = is_zero(operands[place]) or known_number(step.operands[place]) == 0
    if not is_zeros or any(isinstance(other, Sum | Flags) for other in others):
        return None
    arrays = [jnp.zeros(step.outputs[0].shape, step.outputs[0].aval.dtype), *map(as_array, others)]
    arrays[place] = jnp.ones_like(arrays[place])
    is_set = bind_as_traced(step, arrays)[0] != 0
    if not (axes := _axes_of_box(step)):
        return x.times(~is_set).networks
    networks = []
    for axis in axes:  # An element is kept by the first axis along which it lies outside of the box.
        inside = is_set.any([other for other in range(is_set.ndim) if other != axis], keepdims=True)
        networks += x.times(~inside).networks
        x = x.times(inside)
    return networks


def _axes_of_box(step: Step) -> list[int]:
    """If the elements that are set are a product of sets along the axes, those where the set is not all.

    With no axis, one mask of the weight's whole shape has to serve.
    """
    shape = step.outputs[0].shape
    if step.primitive is lax.dynamic_update_slice_p:
        return [axis for axis, size in enumerate(step.operands[1].shape) if size < shape[axis]]
    numbers, (_, indices, updates) = step.params["dimension_numbers"], step.operands
    has_many_places = prod(indices.shape[:-1]) > 1
    if numbers.operand_batching_dims or (has_many_places and len(numbers.scatter_dims_to_operand_dims) > 1):
        return []
    in_window = [axis for axis in range(len(shape)) if axis not in numbers.inserted_window_dims]
    sizes = {
        axis: updates.shape[own] for axis, own in zip(in_window, numbers.update_window_dims, strict=True)
    }
    return [axis for axis in range(len(shape)) if sizes.get(axis, 1) < shape[axis]]


@_rule(lax.gather_p)
def _take(step: Step, operands: Sequence[Any], m: int) -> Networks:
    """Whole slices along one axis, as for the values of `w.at[rows].set`: a product with one-hot rows.

    For k rows of `[V, d]`, broadcast to `[V, d, k]`, multiply by the one-hot `[k, V]`, and sum over V.
    """
    (x, index), numbers, shape = operands, step.params["dimension_numbers"], step.operands[0].shape
    if isinstance(index, Sum | Flags) or len(numbers.start_index_map) != 1 or numbers.operand_batching_dims:
        return None
    (axis,), result = numbers.start_index_map, step.outputs[0].shape
    is_whole = tuple(step.params["slice_sizes"]) == (*shape[:axis], 1, *shape[axis + 1 :])
    fills = step.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not is_whole or numbers.collapsed_slice_dims != (axis,) or (fills and step.params["fill_value"] != 0):
        return None
    index = as_array(index)
    if shape[axis] > jnp.iinfo(index.dtype).max:
        return None
    index = index if fills else jnp.clip(index, 0, shape[axis] - 1)
    is_taken = index == lax.broadcasted_iota(index.dtype, (*index.shape[:-1], shape[axis]), index.ndim - 1)
    added = list(range(len(shape), len(shape) + index.ndim - 1))
    kept, places = (i for i in range(len(shape)) if i != axis), iter(added)
    from_axes = [next(kept if i in numbers.offset_dims else places) for i in range(len(result))]
    networks = []
    for each in x.networks:
        each = linear.rearrange(each, [*range(len(shape)), *[None] * len(added)], (*shape, *index.shape[:-1]))
        networks.append(linear.rearrange(linear.multiply(each, is_taken, [*added, axis]), from_axes, result))
    return networks


@_rule(lax.transpose_p, lax.reduce_sum_p, lax.broadcast_in_dim_p)
def _rearrange(step: Step, operands: Sequence[Any], m: int) -> Networks:
    shape = step.outputs[0].shape
    from_axes: list[int | None]
    if step.primitive is lax.broadcast_in_dim_p:
        from_axes = [None] * len(shape)
        for source, target in enumerate(step.params["broadcast_dimensions"]):
            from_axes[target] = source
    elif step.primitive is lax.reduce_sum_p:
        from_axes = [axis for axis in range(len(step.operands[0].shape)) if axis not in step.params["axes"]]
    else:
        from_axes = list(step.params["permutation"])
    return [linear.rearrange(x, from_axes, shape) for x in operands[0].networks]


@_rule(lax.dot_general_p)
def _product(step: Step, operands: Sequence[Any], m: int) -> Networks:
    """Broadcast along the shared array's own axes, multiply, and sum."""
    ours, theirs = (0, 1) if isinstance(operands[0], Sum) else (1, 0)
    if isinstance(operands[theirs], Sum):
        return None
    contracted, batch = step.params["dimension_numbers"]
    shape, shared = step.operands[ours].shape, widen(as_array(operands[theirs]))
    along = dict(zip((*batch[theirs], *contracted[theirs]), (*batch[ours], *contracted[ours]), strict=True))
    free = {ours: [axis for axis in range(len(shape)) if axis not in along.values()], theirs: []}
    widened = list(shape)
    for axis, size in enumerate(shared.shape):
        if axis not in along:
            along[axis] = len(widened)
            free[theirs].append(len(widened))
            widened.append(size)
    networks = []
    for x in operands[ours].networks:
        x = linear.rearrange(x, [*range(len(shape)), *[None] * len(free[theirs])], tuple(widened))
        x = linear.multiply(x, shared, [along[axis] for axis in range(shared.ndim)])
        networks.append(linear.rearrange(x, [*batch[ours], *free[0], *free[1]], step.outputs[0].shape))
    return networks
