"""Linear maps on tensor networks. Each changes labels, or adds an array that all examples share.

A map gives None where its result is no network. The caller then forms the gradients.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from math import prod
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.layout import Shape
from pergrad._core.numerics import add_arrays, common_dtype, leading, one_or_nan, widen
from pergrad._devices.arithmetic import Arithmetic
from pergrad._networks.contraction import EXAMPLE, Contraction, Label, Operand, gather, size
from pergrad._networks.network import Network, absent_labels


def every(networks: Iterable[Network | None]) -> list[Network] | None:
    """All of them, or None if a map could not make one."""
    made = []
    for network in networks:
        if network is None:
            return None
        made.append(network)
    return made


def reshape(network: Network, shape: Shape) -> Network | None:
    """None if a new axis would cut a label unevenly."""
    operands, pending, new_label = network.operands, network.labels, network.new_label()
    axes = []
    for wanted in shape:
        axis = []
        while wanted > 1:
            label = pending.pop(0)
            if max(label.size, wanted) % min(label.size, wanted):
                return None
            if label.size > wanted:
                outer, inner = new_label(wanted), new_label(label.size // wanted)
                operands = list(chain.from_iterable(_split(x, label, outer, inner) for x in operands))
                label, pending = outer, [inner, *pending]
            axis.append(label)
            wanted //= label.size
        axes.append(tuple(axis))
    return Network.of(operands, tuple(axes))


def _split(x: Operand, label: Label, outer: Label, inner: Label) -> list[Operand]:
    if x.one_hot == label:
        high, low = jnp.divmod(x.array, inner.size)
        return [Operand(high, x.labels, outer), Operand(low, x.labels, inner)]
    if label not in x.labels:
        return [x]
    i, shape = x.labels.index(label), x.array.shape
    array = x.array.reshape(*shape[:i], outer.size, inner.size, *shape[i + 1 :])
    return [Operand(array, (*x.labels[:i], outer, inner, *x.labels[i + 1 :]), x.one_hot)]


def rearrange(network: Network, from_axes: Sequence[int | None], shape: Shape) -> Network:
    """Axis i of the result is axis `from_axes[i]`, or a broadcast. The axes that are left out are summed."""
    new_label, operands = network.new_label(), network.operands
    axes = []
    for source, extent in zip(from_axes, shape, strict=True):
        axis = () if source is None else network.axes[source]
        if not axis and extent != 1:
            axis = (new_label(extent),)
        axes.append(axis)
    if (repeats := size(absent_labels(network) - {*chain(*axes)})) > 1:  # Summing a broadcast multiplies.
        operands.append(Operand(jnp.float32(repeats), ()))
    return Network.of(operands, tuple(axes))


def multiply(network: Network, shared: jax.Array, axes: Sequence[int]) -> Network:
    """By an array whose axes lie along `axes`, or have size 1. A boolean one selects, and so drops NaNs."""
    labels: list[Label] = []
    for axis, extent in zip(axes, shared.shape, strict=True):
        if extent != 1:
            labels += network.axes[axis]
    new = Operand(shared.reshape([label.size for label in labels]), tuple(labels))
    if shared.dtype == bool:
        operands = _selected(network.operands, new)
    elif labels:
        operands = network.operands
    else:
        return _times_a_number(network, widen(new.array))
    return Network.of([*operands, new._replace(array=widen(new.array))], network.axes)


def _times_a_number(network: Network, number: jax.Array) -> Network:
    """The number goes into a factor that conjugation changes too, so that `merge` sees one difference."""
    operands = network.operands
    _, _, i = min((not jnp.iscomplexobj(x.array), x.size, i) for i, x in enumerate(operands) if x.is_factor)
    dtype = common_dtype(operands[i].array, number)
    operands[i] = operands[i]._replace(array=operands[i].array.astype(dtype) * number.astype(dtype))
    return Network.of(operands, network.axes)


def _selected(operands: Sequence[Operand], mask: Operand) -> list[Operand]:
    """Zero the entries that the mask drops wherever they are used."""
    looked_up = gather(mask, [x for x in operands if x.one_hot in mask.labels])
    selected = []
    for x in operands:
        own_mask = mask if x.is_shared else looked_up
        common = tuple(label for label in own_mask.labels if label in x.labels)
        if x.one_hot is None and (common or not own_mask.labels):
            others = [i for i, label in enumerate(own_mask.labels) if label not in common]
            used = Operand(own_mask.array.any(others), common)
            x = x._replace(array=jnp.where(used.spread(x.labels), x.array, 0))
        selected.append(x)
    return selected


def for_examples(network: Network, chosen: jax.Array) -> Network:
    """Zero for the examples that are not `chosen`, even where a shared array holds a NaN.

    Such a NaN moves into the factors of the chosen ones.
    """
    operands, is_finite = network.operands, jnp.asarray(True)
    for i, x in enumerate(operands):
        if x.is_shared:
            is_finite &= jnp.isfinite(x.array).all()
            operands[i] = x._replace(array=jnp.where(jnp.isfinite(x.array), x.array, 0))

    def mask(factor: jax.Array) -> jax.Array:
        return jnp.where(leading(chosen, factor.ndim), factor, 0)

    return _times_a_number(
        Network.of(operands, network.axes), one_or_nan(is_finite, jnp.float32)
    ).map_factors(mask)


def window(network: Network, axis: int, start: Any, count: int) -> Network | None:
    """`count` elements of an axis from `start` on, with zeros beyond its ends. A traced start stays within.

    None for an axis that is merged from several labels.
    """
    if len(network.axes[axis]) > 1:
        return None
    new_label, operands = network.new_label(), network.operands
    (old,) = network.axes[axis] or (new_label(1),)
    new = () if count == 1 else (new_label(count),)
    if old.size == 1 or old in absent_labels(network):
        operands.append(Operand(jnp.ones(old.size, jnp.float32), (old,)))
    cut = []
    for x in operands:
        if x.one_hot == old:
            index = x.array - start
            cut.append(Operand(((index >= 0) & (index < count)).astype(jnp.float32), x.labels))
            cut += [Operand(jnp.clip(index, 0, count - 1), x.labels, label) for label in new]
        elif old in x.labels:
            i = x.labels.index(old)
            array = _window_of(x.array, i, start, count)
            cut.append(
                Operand(array if new else array.squeeze(i), x.labels[:i] + new + x.labels[i + 1 :], x.one_hot)
            )
        else:
            cut.append(x)
    return Network.of(cut, (*network.axes[:axis], new, *network.axes[axis + 1 :]))


def _window_of(x: jax.Array, axis: int, start: Any, count: int) -> jax.Array:
    if not isinstance(start, int):
        return lax.dynamic_slice_in_dim(x, start, count, axis)
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (-start, start + count - x.shape[axis], 0)
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def box_of(network: Network, starts: Sequence[int], shape: Shape) -> Network | None:
    """A `window` along every axis: a slice, or with negative starts a pad."""
    for axis, (start, count) in enumerate(zip(starts, shape, strict=True)):
        if (start, count) != (0, network.box.shape[axis]):
            if count == 0 or (cut := window(network, axis, int(start), count)) is None:
                return None
            network = cut
    return network


def simplify(network: Network, arithmetic: Arithmetic) -> Network:
    """Contract what does not grow by it: a scale goes into a factor, and `x @ a` replaces x."""
    largest_factor = max(x.size for x in network.formats if not x.is_shared)

    def does_not_grow(a: Operand, b: Operand, made: int) -> bool:
        if a.is_shared and b.is_shared:
            return made <= max(a.size, b.size)
        if a.is_shared or b.is_shared:
            return made <= largest_factor
        return made <= a.size + b.size

    operands = Contraction(arithmetic)(network.operands, [EXAMPLE, *network.labels], does_not_grow)
    return Network.of(operands, network.axes)


def absorb_shared_sums(network: Network, arithmetic: Arithmetic, room: int) -> Network | None:
    """Carry out every sum that a shared array takes part in. None if a result would exceed `room` elements.

    A sum such as `Σ_j z̄_j B_kj` may cancel. Left inside an inner product it would do so unseen, so that no
    estimate of the error would know. Once it is carried out, its result is a factor like any other.
    """
    summed, kept = network.summed_labels, [EXAMPLE, *network.labels]

    def sums_a_shared_array(a: Operand, b: Operand, made: int) -> bool:
        return (a.is_shared or b.is_shared) and bool(summed & {*a.labels} & {*b.labels})

    cost = Contraction(arithmetic)
    left = cost(network.formats, kept, sums_a_shared_array)
    if cost.peak > room * EXAMPLE.size or any(x.is_shared and summed & {*x.labels} for x in left):
        return None
    return Network.of(Contraction(arithmetic)(network.operands, kept, sums_a_shared_array), network.axes)


def merge(networks: Sequence[Network]) -> list[Network]:
    """Add up the networks that differ in one factor alone."""
    merged: list[Network] = []
    for new in networks:
        for i, old in enumerate(merged):
            if (both := _added(old, new)) is not None:
                merged[i] = both
                break
        else:
            merged.append(new)
    return merged


def _added(a: Network, b: Network) -> Network | None:
    if (a.formats, a.axes) != (b.formats, b.axes):
        return None
    differing = [i for i in range(len(a.arrays)) if a.arrays[i] is not b.arrays[i]]
    if len(differing) != 1 or not a.formats[i := differing[0]].is_factor:
        return None
    factor = add_arrays([a.operands[i].array, b.operands[i].array])
    return replace(a, arrays=(*a.arrays[:i], factor, *a.arrays[i + 1 :]))


def align(networks: Sequence[Network]) -> list[Network] | None:
    """Give networks of one shape the same `axes`, or None if they cut it at unrelated places."""
    cuts = {1}
    for network in networks:
        cuts.update(accumulate((label.size for label in network.labels), mul))
    sizes = tuple(after // before for before, after in pairwise(sorted(cuts)))
    if prod(sizes) != max(cuts):
        return None
    return every(reshape(_numbered(x, sizes), x.box.shape) for x in networks)


def _numbered(network: Network, sizes: Shape) -> Network:
    """Cut into axes of these sizes, whose labels are numbered from 0."""
    fine = reshape(network, sizes)
    assert fine is not None
    common = list(map(Label, range(len(sizes)), sizes))
    names = dict(zip(fine.labels, common, strict=True)) | {EXAMPLE: EXAMPLE}

    def rename(label: Label) -> Label:
        return names.get(label) or label._replace(number=label.number + len(common))

    return Network.of([x.renamed(rename) for x in fine.operands], tuple(zip(common)))
