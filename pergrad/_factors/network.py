"""Gradients that are a sum over a product of labelled arrays, such as `S ⊙ (HᵀZ̄)` and `R ⊙ v`.

Pulling a layer's factors back through a linear map gives terms of this kind, whatever the map. The inner
product of two is one more, so a single contraction finds every closed form.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.layout import Shape
from pergrad._core.numerics import abs_squared, all_zero, common_dtype, real_dtype
from pergrad._core.shared import Shared
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import gram
from pergrad._factors.boxes import Box
from pergrad._factors.contraction import EXAMPLE, OTHER, Contraction, Label, Operand, size
from pergrad._factors.weights import Weights

Axes = tuple[tuple[Label, ...], ...]
"""For each axis of a gradient, the labels that a reshape has merged into it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """The product of `arrays`, summed over each label that is not in `axes`.

    `formats` holds the `labels` and `one_hot` of each array. A real gradient is the real part.
    """

    arrays: tuple[Any, ...]
    formats: tuple[tuple[tuple[Label, ...], Label | None], ...] = field(metadata={"static": True})
    axes: Axes = field(metadata={"static": True})

    @staticmethod
    def of(operands: Sequence[Operand], axes: Axes) -> "Network":
        arrays = tuple(x.array if EXAMPLE in x.labels else Shared.of(x.array) for x in operands)
        return Network(arrays, tuple((x.labels, x.one_hot) for x in operands), axes)

    @property
    def operands(self) -> list[Operand]:
        arrays = (x.value if isinstance(x, Shared) else x for x in self.arrays)
        return [Operand(x, *form) for x, form in zip(arrays, self.formats, strict=True)]

    @property
    def labels(self) -> list[Label]:
        return [label for axis in self.axes for label in axis]

    @property
    def box(self) -> Box:
        return Box((0,) * len(self.axes), tuple(map(size, self.axes)))

    @property
    def kind(self) -> str:
        """A "look-up", a "product" of two factors, or a shared array that is only "scaled"."""
        if any(one_hot for _, one_hot in self.formats):
            return "look-up"
        return "product" if sum(EXAMPLE in labels for labels, _ in self.formats) > 1 else "scaled"

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Network":
        own = (EXAMPLE in labels and one_hot is None for labels, one_hot in self.formats)
        return replace(
            self, arrays=tuple(function(x) if o else x for x, o in zip(self.arrays, own, strict=True))
        )

    def is_zero(self) -> jax.Array:
        return reduce(jnp.logical_or, (all_zero(x.array) for x in self.operands if _is_own(x)))

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        return _form(Contraction(arithmetic), self.operands, [EXAMPLE, *self.labels], self.box.shape)

    def weighted(self, weights: Weights) -> "Network":
        operands = self.map(weights.mask).operands
        # A shared NaN spoils every example, so all are then dropped, and it must not reach the sum either.
        some = weights.keep.any()
        operands = [
            x if EXAMPLE in x.labels else x._replace(array=jnp.where(some, x.array, 0)) for x in operands
        ]
        smallest = min((i for i, x in enumerate(operands) if _is_own(x)), key=lambda i: operands[i].size)
        operands[smallest] = operands[smallest]._replace(array=weights.scale(operands[smallest].array))
        return Network.of(operands, self.axes)

    def summed(self, arithmetic: Arithmetic) -> jax.Array:
        """Over the examples."""
        return _form(Contraction(arithmetic, in_parts=False), self.operands, self.labels, self.box.shape)

    def total(self, weights: Weights) -> jax.Array:
        return self.weighted(weights).summed(weights.arithmetic)


def _is_own(x: Operand) -> bool:
    return EXAMPLE in x.labels and x.one_hot is None


def _form(contract: Contraction, operands: Sequence[Operand], labels: list[Label], shape: Shape) -> jax.Array:
    m = next(len(x.array) for x in operands if EXAMPLE in x.labels)
    hot = {x.one_hot for x in operands}
    product, *indices = contract(operands, labels)

    def sizes(labels: Sequence[Label]) -> list[int]:
        return [m if label == EXAMPLE else label.size for label in labels]

    if indices:
        front = list(dict.fromkeys(label for x in indices for label in x.labels))
        found = {x.one_hot: x for x in indices} | {
            k: Operand(jnp.arange(sizes([k])[0]), (k,)) for k in front if k in labels
        }
        back = [label for label in labels if label not in hot and label not in front]
        zeros = jnp.zeros_like(product.array, shape=sizes([*found, *back]))  # type: ignore[list-item]
        rows = jnp.broadcast_to(product.spread(front + back), sizes(front + back))
        summed = zeros.at[tuple(x.spread(front) for x in found.values())].add(rows)
        product = Operand(summed, (*found, *back))  # type: ignore[arg-type]
    return jnp.broadcast_to(product.spread(labels), sizes(labels)).reshape((m,) * (EXAMPLE in labels) + shape)


def forming_cost(network: Network, arithmetic: Arithmetic) -> Contraction:
    contract = Contraction(arithmetic)
    contract([x._replace(array=None) for x in network.operands], [EXAMPLE, *network.labels])
    return contract


def estimate(networks: Sequence[Network], arithmetic: Arithmetic) -> tuple[gram.Estimate, list[int]]:
    """The squared norm of the sum of networks with the same `axes`, and the lengths of its longest sums."""
    terms, lengths = [], []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(networks), 2):
        contract = Contraction(arithmetic)
        (product,), count = _pair(contract, a.operands, b.operands, a.labels)
        values, axes = count * product.array, range(1, len(product.labels))
        # What underflow can take from an entry counts as if it were rounding error.
        info = jnp.finfo(real_dtype(values.dtype))
        lost = float(info.tiny / info.eps) * size(a.labels) * (_largest(a) * _largest(b)).astype(info.dtype)
        terms.append((1 if i == j else 2, gram.Estimate(values.real.sum(axes), abs(values).sum(axes) + lost)))
        lengths.append(contract.lengths)
    return gram.add(terms), max(lengths, key=lambda each: arithmetic.relative_error(each, jnp.float32))


def inner_products(a: Sequence[Network], b: Sequence[Network], arithmetic: Arithmetic) -> jax.Array:
    """`[m, n]`, for two sums of networks with the same `axes`. `estimate` is the diagonal of this."""
    pairs = (_pair(Contraction(arithmetic), x.operands, y.operands, x.labels, OTHER) for x in a for y in b)
    terms = [count * product.spread([EXAMPLE, OTHER]).real for (product,), count in pairs]
    return reduce(jnp.add, (x.astype(common_dtype(*terms)) for x in terms))


def pairing_cost(
    pairs: Iterable[tuple[Network, Network]], arithmetic: Arithmetic, second: Label = EXAMPLE
) -> Contraction:
    """What `estimate` takes, or with `OTHER` what `inner_products` does."""
    contract = Contraction(arithmetic)
    for pair in pairs:
        a, b = ([x._replace(array=None) for x in network.operands] for network in pair)
        _pair(contract, a, b, pair[0].labels, second)
    return contract


def _pair(
    contract: Contraction, a: list[Operand], b: list[Operand], labels: list[Label], second: Label = EXAMPLE
) -> tuple[list[Operand], int]:
    """`⟨a, b⟩` and how many times a broadcast repeats it. `second` labels the examples of b.

    Within one batch the positions of both are left open, for the magnitude.
    """
    top = 1 + max(k.number for x in a + b for k in (*x.labels, *labels))

    def apart(label: Label) -> Label:
        if label == EXAMPLE:
            return second
        return label if label in labels else label._replace(number=label.number + top)

    b = [
        Operand(
            x.array.conj() if jnp.iscomplexobj(x.array) else x.array,
            tuple(map(apart, x.labels)),
            x.one_hot and apart(x.one_hot),
        )
        for x in b
    ]
    own = [k for x in a + b if EXAMPLE in x.labels and second == EXAMPLE for k in x.labels if k not in labels]
    present = {k for x in a + b for k in (*x.labels, x.one_hot)}
    return contract(a + b, {EXAMPLE, second, *(k for k in own if own.count(k) > 1)}), size(
        {*labels} - present
    )


def _largest(network: Network) -> jax.Array:
    """`[m]`: how much the factors can magnify an entry of one of them."""
    arrays = (
        x._replace(array=abs_squared(jax.lax.stop_gradient(x.array)))
        for x in network.operands
        if not x.one_hot
    )
    squares = (x.array.sum(range(EXAMPLE in x.labels, len(x.labels))).astype(jnp.float32) for x in arrays)
    return reduce(jnp.multiply, (jnp.sqrt(jnp.maximum(x, 1)) for x in squares))
