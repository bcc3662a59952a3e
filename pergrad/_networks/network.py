"""The term that is a tensor network, such as `S ⊙ (HᵀZ̄)` for a masked weight or `R ⊙ v` for a penalty.

The inner product of two networks is one more, so a single contraction finds every closed form.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, product

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.layout import Shape
from pergrad._core.numerics import abs_squared, add_arrays, all_zero, real_dtype
from pergrad._core.shared import Shared
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import GramSum
from pergrad._factors.term import Term
from pergrad._networks.contraction import (
    EXAMPLE,
    Contraction,
    Label,
    Labels,
    Operand,
    labels_of,
    size,
    without_arrays,
)

Axes = tuple[Labels, ...]
"""For each axis of a gradient, the labels that a reshape has merged into it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network(Term):
    """The product of `arrays`, summed over each label that is not in `axes`.

    `formats` holds the operands without their arrays. The gradient of a real parameter is the real part.
    """

    arrays: tuple[jax.Array | Shared, ...]
    formats: tuple[Operand, ...] = field(metadata={"static": True})
    axes: Axes = field(metadata={"static": True})

    @staticmethod
    def of(operands: Sequence[Operand], axes: Axes) -> "Network":
        arrays = tuple(Shared.of(x.array) if x.is_shared else x.array for x in operands)
        return Network(arrays, tuple(without_arrays(operands)), axes)

    @property
    def operands(self) -> list[Operand]:
        operands = []
        for array, operand in zip(self.arrays, self.formats, strict=True):
            operands.append(operand._replace(array=array.value if isinstance(array, Shared) else array))
        return operands

    @property
    def labels(self) -> list[Label]:
        """Those of the gradient's axes."""
        return list(chain(*self.axes))

    @property
    def summed_labels(self) -> set[Label]:
        return {*labels_of(self.formats)} - {EXAMPLE, *self.labels}

    @property
    def elements(self) -> int:
        """What it holds for one example."""
        return sum(x.size for x in self.formats if not x.is_shared) // EXAMPLE.size

    def new_label(self) -> Callable[[int], Label]:
        """A function from a size to a label that this network does not use."""
        used = [EXAMPLE, *self.labels, *_all_labels(self.formats)]
        numbers = count(1 + max(label.number for label in used))
        return lambda extent: Label(next(numbers), extent)

    @property
    def box(self) -> Box:
        return Box.whole(list(map(size, self.axes)))

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return self._evaluate(
            Contraction(arithmetic), [EXAMPLE, *self.labels], (self._examples, *self.box.shape)
        )

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        return self.scaled(coefficients).sum_over_examples(coefficients.arithmetic)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Network":
        arrays = list(self.arrays)
        for i, (array, operand) in enumerate(zip(self.arrays, self.formats, strict=True)):
            if operand.is_factor and not isinstance(array, Shared):
                arrays[i] = function(array)
        return Network(tuple(arrays), self.formats, self.axes)

    def is_zero(self) -> jax.Array:
        return jnp.stack([all_zero(x.array) for x in self.operands if x.is_factor]).any(0)

    def inner(self, other: Term, arithmetic: Arithmetic) -> GramSum | None:
        """For a network with the same `axes`. Neither may sum a label against a shared array."""
        if not isinstance(other, Network):
            return None
        contract = Contraction(arithmetic)
        summands, repeats = _pair(contract, self.operands, other.operands, self.labels, EXAMPLE)
        values, axes = repeats * summands.array, range(1, len(summands.labels))
        # What underflow can take from an entry counts as if it were rounding error.
        info = jnp.finfo(real_dtype(values.dtype))
        magnified = (self._magnification() * other._magnification()).astype(info.dtype)
        underflow = float(info.tiny / info.eps) * size(self.labels) * magnified
        error = arithmetic.relative_error(contract.lengths, info.dtype)
        return GramSum(values.real.sum(axes), abs(values).sum(axes) + underflow, error)

    @property
    def method(self) -> str | None:
        if any(x.one_hot for x in self.formats):
            return "embedding"
        return "gram" if sum(x.is_factor for x in self.formats) > 1 else None

    def scaled(self, coefficients: Coefficients) -> "Network":
        """Each example's gradient times its coefficient, which goes into the smallest factor."""
        operands = self.map_factors(coefficients.mask).operands
        for i, x in enumerate(operands):
            if x.is_shared:  # A shared NaN drops every example, and must not reach the sum either.
                operands[i] = x._replace(array=jnp.where(coefficients.keep.any(), x.array, 0))
        _, smallest = min((x.size, i) for i, x in enumerate(operands) if x.is_factor)
        operands[smallest] = operands[smallest]._replace(array=coefficients.scale(operands[smallest].array))
        return Network.of(operands, self.axes)

    def sum_over_examples(self, arithmetic: Arithmetic) -> jax.Array:
        return self._evaluate(Contraction(arithmetic, in_parts=False), self.labels, self.box.shape)

    @property
    def _examples(self) -> int:
        return next(len(x.array) for x in self.operands if not x.is_shared)

    def _evaluate(self, contract: Contraction, labels: Sequence[Label], shape: Shape) -> jax.Array:
        result, *indices = contract(self.operands, labels)
        if indices:
            result = self._scatter(result, indices, labels)
        return jnp.broadcast_to(result.spread(labels), self._extents(labels)).reshape(shape)

    def _scatter(self, rows: Operand, indices: Sequence[Operand], labels: Sequence[Label]) -> Operand:
        """Multiply by one-hot operands whose labels are kept, which adds each row at its index."""
        front = list(labels_of(indices))
        index_of = {x.one_hot: x for x in indices if x.one_hot}
        for label in front:
            if label in labels:
                index_of[label] = Operand(jnp.arange(self._extents([label])[0]), (label,))
        back = [label for label in labels if label not in index_of]
        zeros = jnp.zeros_like(rows.array, shape=self._extents([*index_of, *back]))
        updates = jnp.broadcast_to(rows.spread(front + back), self._extents(front + back))
        where = tuple(x.spread(front) for x in index_of.values())
        return Operand(zeros.at[where].add(updates), (*index_of, *back))

    def _extents(self, labels: Sequence[Label]) -> list[int]:
        return [self._examples if label == EXAMPLE else label.size for label in labels]

    def _magnification(self) -> jax.Array:
        """`[m]`: how much the other arrays can magnify an entry of one of them."""
        result = jnp.float32(1)
        for x in self.operands:
            if x.one_hot is None:
                axes = range(0 if x.is_shared else 1, len(x.labels))
                squared = abs_squared(lax.stop_gradient(x.array)).sum(axes).astype(jnp.float32)
                result = result * jnp.sqrt(jnp.maximum(squared, 1))
        return jnp.asarray(result)


def inner_products(
    a: Sequence[Network], b: Sequence[Network], second: Label, arithmetic: Arithmetic
) -> jax.Array:
    """`[m, n]`, for two sums of networks with the same `axes`. `second` labels the examples of b."""
    parts = []
    for x, y in product(a, b):
        result, repeats = _pair(Contraction(arithmetic), x.operands, y.operands, x.labels, second)
        parts.append(repeats * result.spread([EXAMPLE, second]).real)
    return add_arrays(parts)


def outer_along(a: Network, b: Network, axis: int, kept: Sequence[int]) -> Network:
    """`A Bᵀ` for each example, where the matrices have `axis` as their rows. The axes `kept` come first.

    The networks have the same `axes`.
    """
    offset = 1 + max(label.number for label in (*_all_labels([*a.formats, *b.formats]), *a.labels))
    common = {EXAMPLE, *a.labels} - {*a.axes[axis]}

    def apart(label: Label) -> Label:
        return label if label in common else label._replace(number=label.number + offset)

    operands = [*a.operands, *(x.renamed(apart) for x in b.operands)]
    axes = (*(a.axes[i] for i in kept), a.axes[axis], tuple(map(apart, a.axes[axis])))
    repeats = size(common - _all_labels(operands) - {*chain(*axes)})  # Summing a broadcast multiplies.
    return Network.of([*operands, *[Operand(jnp.float32(repeats), ())] * (repeats > 1)], axes)


def forming_cost(network: Network, arithmetic: Arithmetic) -> Contraction:
    """What `gradients` takes."""
    contract = Contraction(arithmetic)
    contract(network.formats, [EXAMPLE, *network.labels])
    return contract


def pairing_cost(
    pairs: Iterable[tuple[Network, Network]], arithmetic: Arithmetic, second: Label = EXAMPLE
) -> Contraction:
    """What `inner` takes for the pairs, or with a `second` batch what `inner_products` does."""
    contract = Contraction(arithmetic)
    for a, b in pairs:
        _pair(contract, a.formats, b.formats, a.labels, second)
    return contract


def _pair(
    contract: Contraction, a: Sequence[Operand], b: Sequence[Operand], labels: Sequence[Label], second: Label
) -> tuple[Operand, int]:
    """`⟨a, b⟩`, and how many times a broadcast repeats it. `second` labels the examples of b.

    Within one batch the positions of both are not summed, so that their magnitude can be.
    """
    offset = 1 + max(label.number for label in (*_all_labels([*a, *b]), *labels))

    def apart(label: Label) -> Label:
        if label == EXAMPLE:
            return second
        return label if label in labels else label._replace(number=label.number + offset)

    operands = [*a, *(x.conjugate().renamed(apart) for x in b)]
    kept = {EXAMPLE, second}
    if second == EXAMPLE:
        uses = Counter(label for x in operands if not x.is_shared for label in x.labels)
        kept.update(label for label, times in uses.items() if times > 1 and label not in labels)
    (result,) = contract(operands, kept)
    return result, size({*labels} - _all_labels(operands))


def _all_labels(operands: Sequence[Operand]) -> set[Label]:
    return {*labels_of(operands), *(x.one_hot for x in operands if x.one_hot)}


def absent_labels(network: Network) -> set[Label]:
    """The labels of its axes along which it is only broadcast."""
    return {*network.labels} - _all_labels(network.formats)
