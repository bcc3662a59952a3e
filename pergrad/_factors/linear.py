"""Linear maps on networks. Each changes labels, or adds an array that all examples share."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.layout import Shape
from pergrad._core.numerics import common_dtype, widen
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box, extend
from pergrad._factors.contraction import EXAMPLE, Contraction, Label, Operand, gather, size
from pergrad._factors.direct import Formed
from pergrad._factors.embedding import Lookup
from pergrad._factors.network import Axes, Network
from pergrad._factors.product import Product


def from_term(term: Product | Lookup | Formed, box: Box, loops: Shape = ()) -> Network:
    """A term of a block that fills `box`. A stack's `loops` become the first axes."""
    dims = [Label(dim, n) for dim, n in enumerate(box.shape)]
    layers = [Label(len(dims) + 1 + i, n) for i, n in enumerate(loops)]

    def own(x: jax.Array, spanned: Sequence[int], one_hot: Label | None = None) -> Operand:
        x = x if one_hot else extend(widen(x), spanned, term.box, box)
        positions = [Label(len(dims), n) for n in x.shape[1 + len(loops) : x.ndim - len(spanned)]]
        labels = [
            label for label in (*layers, *positions, *(dims[dim] for dim in spanned)) if label.size != 1
        ]
        return Operand(x.reshape(len(x), *(label.size for label in labels)), (EXAMPLE, *labels), one_hot)

    if isinstance(term, Product):
        # Along a dim that neither factor spans, the term lies at one index.
        fixed = [dim for dim in range(len(dims)) if dim not in (*term.spans.left, *term.spans.right)]
        left = term.left.reshape(*term.left.shape, *[1] * len(fixed))
        operands = [own(left, [*term.spans.left, *fixed]), own(term.right, term.spans.right)]
    elif isinstance(term, Lookup):
        operands, index = [own(term.rows, term.table.features)], term.index
        for dim in reversed(term.table.indexed):
            index, digit = jnp.divmod(index, term.box.shape[dim])
            operands.append(own(digit + term.box.start[dim], [], dims[dim]))
    else:
        operands = [own(term.values, range(len(dims)))]
    return Network.of(operands, tuple((label,) * (label.size != 1) for label in layers + dims))


def from_array(values: jax.Array) -> Network:
    """`[m, ...]`."""
    box = Box((0,) * (values.ndim - 1), values.shape[1:])
    return from_term(Formed(values, box), box)


def every(networks: Sequence[Network | None]) -> list[Network] | None:
    """All of them, or None if a map could not make one."""
    made = [network for network in networks if network is not None]
    return made if len(made) == len(networks) else None


def _fresh(network: Network) -> Iterator[int]:
    labels = [*network.labels, *(k for own, one_hot in network.formats for k in (*own, one_hot) if k)]
    return itertools.count(1 + max(label.number for label in labels))


def reshape(network: Network, shape: Shape) -> Network | None:
    """None if a new axis would cut a label unevenly."""
    operands, pending, numbers, axes = network.operands, network.labels, _fresh(network), []
    for wanted in shape:
        axis = []
        while wanted > 1:
            label = pending.pop(0)
            if max(label.size, wanted) % min(label.size, wanted):
                return None
            if label.size > wanted:
                outer, inner = Label(next(numbers), wanted), Label(next(numbers), label.size // wanted)
                operands = [new for x in operands for new in _split(x, label, outer, inner)]
                label, pending = outer, [inner, *pending]
            axis.append(label)
            wanted //= label.size
        axes.append(tuple(axis))
    return Network.of(operands, tuple(axes))


def _split(x: Operand, label: Label, outer: Label, inner: Label) -> list[Operand]:
    if x.one_hot == label:
        digits = jnp.divmod(x.array, inner.size)
        return [Operand(digit, x.labels, new) for digit, new in zip(digits, (outer, inner), strict=True)]
    if label not in x.labels:
        return [x]
    i, shape = x.labels.index(label), x.array.shape
    array = x.array.reshape(*shape[:i], outer.size, inner.size, *shape[i + 1 :])
    return [Operand(array, (*x.labels[:i], outer, inner, *x.labels[i + 1 :]), x.one_hot)]


def rearrange(network: Network, sources: Sequence[int | None], shape: Shape) -> Network:
    """Axis i of the result is axis `sources[i]`, or a broadcast. The axes that are left out are summed."""
    numbers, operands = _fresh(network), network.operands
    axes = [() if source is None else network.axes[source] for source in sources]
    axes = [axis or (Label(next(numbers), n),) * (n != 1) for axis, n in zip(axes, shape, strict=True)]
    present = {label for own, one_hot in network.formats for label in (*own, one_hot)}
    if (repeats := size({*network.labels} - present - {k for axis in axes for k in axis})) > 1:
        operands.append(Operand(jnp.float32(repeats), ()))
    return Network.of(operands, tuple(axes))


def multiply(network: Network, shared: jax.Array, axes: Sequence[int]) -> Network:
    """By an array whose axes lie along `axes`, or have size 1. A boolean one selects, and so drops NaNs."""
    labels = tuple(
        k for axis, n in zip(axes, shared.shape, strict=True) if n != 1 for k in network.axes[axis]
    )
    new, operands = Operand(shared.reshape([label.size for label in labels]), labels), network.operands
    if not labels and shared.dtype != bool:  # Into the factor that conjugation changes too, for `merge`.
        own = [i for i, x in enumerate(operands) if EXAMPLE in x.labels and not x.one_hot]
        i = min(own, key=lambda i: (not jnp.iscomplexobj(operands[i].array), operands[i].size))
        dtype = common_dtype(operands[i].array, widen(shared))
        operands[i] = operands[i]._replace(array=operands[i].array.astype(dtype) * new.array.astype(dtype))
        return Network.of(operands, network.axes)
    if shared.dtype == bool:
        looked_up = gather(new, [x for x in operands if x.one_hot in labels])
        operands = [
            x if x.one_hot else _select(x, looked_up if EXAMPLE in x.labels else new) for x in operands
        ]
    return Network.of([*operands, new._replace(array=widen(new.array))], network.axes)


def _select(x: Operand, mask: Operand) -> Operand:
    """Zero the entries of `x` that the mask drops wherever they are used."""
    common = tuple(label for label in mask.labels if label in x.labels)
    if mask.labels and not common:
        return x
    kept = mask.array.any([i for i, label in enumerate(mask.labels) if label not in common])
    return x._replace(array=jnp.where(Operand(kept, common).spread(x.labels), x.array, 0))


def window(network: Network, axis: int, start: Any, count: int) -> Network | None:
    """`count` elements of an axis from `start` on, with zeros beyond its ends. A traced start stays within.

    None for an axis that is merged from several labels.
    """
    if len(network.axes[axis]) > 1:
        return None
    numbers = _fresh(network)
    (old,), new = network.axes[axis] or (Label(next(numbers), 1),), Label(next(numbers), count)
    operands = network.operands
    if not any(old in (*x.labels, x.one_hot) for x in operands):
        operands.append(Operand(jnp.ones(old.size, jnp.float32), (old,)))
    cut = []
    for x in operands:
        if x.one_hot == old:
            index = x.array - start
            cut += [Operand(((index >= 0) & (index < count)).astype(jnp.float32), x.labels)]
            cut += [Operand(jnp.clip(index, 0, count - 1), x.labels, new)] * (count != 1)
        elif old in x.labels:
            i = x.labels.index(old)
            if isinstance(start, int):
                widths = [(-start, start + count - old.size, 0) if k == old else (0, 0, 0) for k in x.labels]
                array = lax.pad(x.array, jnp.zeros((), x.array.dtype), widths)
            else:
                array = lax.dynamic_slice_in_dim(x.array, start, count, i)
            labels = (*x.labels[:i], *[new] * (count != 1), *x.labels[i + 1 :])
            cut.append(Operand(array.squeeze([i] * (count == 1)), labels, x.one_hot))
        else:
            cut.append(x)
    return Network.of(cut, (*network.axes[:axis], (new,) * (count != 1), *network.axes[axis + 1 :]))


def box_of(network: Network | None, starts: Sequence[int], shape: Shape) -> Network | None:
    """A `window` along every axis: a slice, or with negative starts a pad."""
    for axis, (start, count) in enumerate(zip(starts, shape, strict=True)):
        if network is not None and (start, count) != (0, network.box.shape[axis]):
            network = window(network, axis, int(start), count) if count else None
    return network


def conjugate(network: Network) -> Network:
    return Network.of(
        [x._replace(array=x.array.conj()) if jnp.iscomplexobj(x.array) else x for x in network.operands],
        network.axes,
    )


def simplify(network: Network, arithmetic: Arithmetic) -> Network:
    """Contract what does not grow by it: a scale goes into a factor, and `x @ a` replaces x."""
    largest = max(size(labels) for labels, _ in network.formats if EXAMPLE in labels)

    def allowed(a: Operand, b: Operand, made: int) -> bool:
        own = (EXAMPLE in a.labels) + (EXAMPLE in b.labels)
        return made <= (max(a.size, b.size), largest, a.size + b.size)[own]

    return Network.of(
        Contraction(arithmetic)(network.operands, [EXAMPLE, *network.labels], allowed), network.axes
    )


def merge(networks: Sequence[Network]) -> list[Network]:
    """Add up the networks that differ in one factor alone."""
    merged: list[Network] = []
    for new in networks:
        for i, old in enumerate(merged):
            if (old.formats, old.axes) != (new.formats, new.axes):
                continue
            differing = [k for k, (a, b) in enumerate(zip(old.arrays, new.arrays, strict=True)) if a is not b]
            if len(differing) == 1 and EXAMPLE in old.formats[k := differing[0]][0] and not old.formats[k][1]:
                dtype = common_dtype(old.arrays[k], new.arrays[k])
                added = old.arrays[k].astype(dtype) + new.arrays[k].astype(dtype)
                merged[i] = replace(old, arrays=(*old.arrays[:k], added, *old.arrays[k + 1 :]))
                break
        else:
            merged.append(new)
    return merged


def align(networks: Sequence[Network]) -> list[Network] | None:
    """Give networks of one shape the same `axes`, or None if they cut it at unrelated places."""
    cuts = sorted({1, *(n for x in networks for n in itertools.accumulate((k.size for k in x.labels), mul))})
    sizes = tuple(b // a for a, b in zip(cuts, cuts[1:], strict=False))
    if prod(sizes) != cuts[-1]:
        return None
    common = [Label(i, n) for i, n in enumerate(sizes)]
    aligned = []
    for network in networks:
        fine = reshape(network, sizes)
        assert fine is not None
        names = dict(zip(fine.labels, common, strict=True)) | {EXAMPLE: EXAMPLE}

        def rename(label: Label, names: dict[Label, Label] = names) -> Label:
            return names.get(label) or label._replace(number=label.number + len(common))

        operands = [
            Operand(x.array, tuple(map(rename, x.labels)), x.one_hot and rename(x.one_hot))
            for x in fine.operands
        ]
        axes: Axes = tuple((label,) for label in common)
        aligned.append(reshape(Network.of(operands, axes), network.box.shape))
    return every(aligned)
