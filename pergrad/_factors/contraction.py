"""Sums of products of many labelled arrays, taken two at a time in the order that keeps them small."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import inf, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.numerics import common_dtype
from pergrad._devices.arithmetic import Arithmetic


class Label(NamedTuple):
    """The name of an axis. An axis of size 1 has none, and is left out."""

    number: int
    size: int


EXAMPLE, OTHER = Label(-1, 64), Label(-2, 64)
"""The examples of a batch, and of a second one. The size stands for any, so that no method depends on it."""


class Operand(NamedTuple):
    """An array, or None while only the cost is wanted, and the labels of its axes.

    With `one_hot`, it holds indices, and stands for their one-hot encoding along that label.
    """

    array: Any
    labels: tuple[Label, ...]
    one_hot: Label | None = None

    @property
    def size(self) -> int:
        return size(self.labels)

    def spread(self, labels: Sequence[Label]) -> jax.Array:
        """The array with an axis for each of `labels`, of size 1 where it has none."""
        x = self.array.transpose([self.labels.index(label) for label in labels if label in self.labels])
        return jnp.expand_dims(x, [i for i, label in enumerate(labels) if label not in self.labels])


def size(labels: Collection[Label]) -> int:
    return prod(label.size for label in labels)


@dataclass
class Contraction:
    """Contracts operands, and keeps the largest result, the multiplications, and the length of each sum."""

    arithmetic: Arithmetic
    in_parts: bool = True
    peak: int = 0
    multiplications: int = 0
    lengths: list[int] = field(default_factory=list)

    def __call__(
        self,
        operands: Sequence[Operand],
        kept: Collection[Label],
        allowed: Callable[[Operand, Operand, int], bool] | None = None,
    ) -> list[Operand]:
        """Sum over the labels outside `kept`, for as long as a pair is `allowed` a result of its size.

        Without `allowed`, one operand is left beside the one-hot ones whose label is kept.
        """
        indices, arrays = self._look_up(operands, kept)
        kept = {*kept, *(label for x in indices for label in x.labels)}

        def result(*chosen: int) -> tuple[Label, ...]:
            outside = {*kept, *(label for i, x in enumerate(arrays) if i not in chosen for label in x.labels)}
            return _example_first([label for i in chosen for label in arrays[i].labels if label in outside])

        def cost(pair: tuple[int, int]) -> tuple[float, int]:
            a, b, made = arrays[pair[0]], arrays[pair[1]], size(result(*pair))
            return made if allowed is None or allowed(a, b, made) else inf, size({*a.labels, *b.labels})

        arrays = [_sum_to(x, result(i)) for i, x in enumerate(arrays)]
        while len(arrays) > 1 and cost(pair := min(combinations(range(len(arrays)), 2), key=cost))[0] < inf:
            product = self._multiply(arrays[pair[0]], arrays[pair[1]], result(*pair))
            arrays = [x for i, x in enumerate(arrays) if i not in pair] + [product]
        return [*arrays, *indices]

    def _multiply(self, a: Operand, b: Operand, labels: tuple[Label, ...]) -> Operand:
        summed = {*a.labels, *b.labels} - {*labels}
        self.peak = max(self.peak, size(labels) * (EXAMPLE in labels or OTHER in labels))
        self.multiplications += size({*a.labels, *b.labels})
        self.lengths += [size(summed)] * bool(summed and {*a.labels} != {*b.labels})
        if a.array is None:
            return Operand(None, labels)
        if not summed or {*a.labels} == {*b.labels}:
            dtype, both = common_dtype(a.array, b.array), (*labels, *(k for k in a.labels if k in summed))
            return _sum_to(Operand(a.spread(both).astype(dtype) * b.spread(both).astype(dtype), both), labels)
        a, b = sorted(
            (a, b), key=lambda x: min((labels.index(k) for k in x.labels if k in labels), default=0)
        )
        einsum = self.arithmetic.einsum_in_parts if self.in_parts else self.arithmetic.einsum
        x, y = (self.arithmetic.stored(x.array) if EXAMPLE in x.labels else x.array for x in (a, b))
        return Operand(einsum(x, a.labels, y, b.labels, labels), labels)

    def _look_up(
        self, operands: Sequence[Operand], kept: Collection[Label]
    ) -> tuple[list[Operand], list[Operand]]:
        """`one_hot(i)[v] · x[v] = one_hot(i)[v] · x[i]`, after which only `kept` can need v."""
        arrays = [x for x in operands if x.one_hot is None]
        indices: dict[Label, Operand] = {}
        for index in operands:
            if index.one_hot in indices:
                arrays.append(_equal(index, indices[index.one_hot]))
            elif index.one_hot is not None:
                indices[index.one_hot] = index
        arrays = [gather(x, [indices[label] for label in x.labels if label in indices]) for x in arrays]
        self.peak = max([self.peak, *(x.size for x in arrays if EXAMPLE in x.labels)])
        return [index for label, index in indices.items() if label in kept], arrays


def _example_first(labels: Sequence[Label]) -> tuple[Label, ...]:
    return tuple(sorted(dict.fromkeys(labels), key=lambda label: (label != EXAMPLE, label != OTHER)))


def _sum_to(x: Operand, labels: tuple[Label, ...]) -> Operand:
    axes = [i for i, label in enumerate(x.labels) if label not in labels]
    return Operand(
        x.array.sum(axes) if axes and x.array is not None else x.array,
        tuple(k for k in x.labels if k in labels),
    )


def _equal(a: Operand, b: Operand) -> Operand:
    labels = _example_first(a.labels + b.labels)
    return Operand(
        None if a.array is None else (a.spread(labels) == b.spread(labels)).astype(jnp.float32), labels
    )


def gather(x: Operand, indices: Sequence[Operand]) -> Operand:
    if not indices:
        return x
    found = {index.one_hot: index for index in indices}
    front = _example_first([label for index in indices for label in index.labels])
    back = tuple(label for label in x.labels if label not in found and label not in front)
    if x.array is None:
        return Operand(None, front + back)
    order = [label for label in x.labels if label not in back]
    array = x.spread([*order, *back])
    where = tuple(
        (found.get(label) or Operand(jnp.arange(n, dtype=jnp.int32), (label,))).spread(front)
        for label, n in zip(order, array.shape, strict=False)
    )
    return Operand(array.at[where].get(mode="clip"), front + back)
