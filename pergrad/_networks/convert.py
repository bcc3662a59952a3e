"""Any term as a tensor network. A kind that is not known here has none, and is formed instead."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

import jax

from pergrad._core.layout import Shape
from pergrad._core.numerics import widen
from pergrad._factors.boxes import Box, extend
from pergrad._factors.formed import Formed
from pergrad._factors.lookup import Lookup
from pergrad._factors.product import Product, SumOfProducts
from pergrad._factors.term import Term
from pergrad._networks.contraction import EXAMPLE, Label, Operand
from pergrad._networks.network import Network


def from_term(term: Term, box: Box, layers: Shape = ()) -> Network | None:
    """A term of a block that fills `box`, or None if it has no factors.

    A stack's `layers` become the first axes.
    """
    return _convert(term, _Labelling(box, layers))


def from_array(values: jax.Array) -> Network:
    """`[m, ...]`."""
    return _from_formed(Formed(values), _Labelling(Box.whole(values.shape[1:]), ()))


@dataclass(frozen=True)
class _Labelling:
    """Dim d of the block has the label number d. The positions and then the layers come after the dims."""

    box: Box
    layers: Shape

    def dim(self, dim: int) -> Label:
        return Label(dim, self.box.shape[dim])

    def operand(self, x: jax.Array, dims: Sequence[int], one_hot: Label | None = None) -> Operand:
        """For an array `[m, *layers, T, *dims]`, with or without T."""
        positions = x.shape[1 + len(self.layers) : x.ndim - len(dims)]
        labels = [*self._of_layers, *(Label(len(self.box.shape), t) for t in positions), *map(self.dim, dims)]
        labels = [label for label in labels if label.size != 1]
        return Operand(x.reshape(len(x), *(label.size for label in labels)), (EXAMPLE, *labels), one_hot)

    def factor(self, x: jax.Array, dims: Sequence[int], part: Box) -> Operand:
        """For an array that fills `part` of the block."""
        return self.operand(extend(widen(x), dims, part, self.box), dims)

    def network(self, operands: Sequence[Operand]) -> Network:
        labels = [*self._of_layers, *map(self.dim, range(len(self.box.shape)))]
        return Network.of(operands, tuple(map(_as_axis, labels)))

    @property
    def _of_layers(self) -> list[Label]:
        return [Label(number, n) for number, n in enumerate(self.layers, len(self.box.shape) + 1)]


def _as_axis(label: Label) -> tuple[Label, ...]:
    return () if label.size == 1 else (label,)


@singledispatch
def _convert(term: Term, labelling: _Labelling) -> Network | None:
    return None


@_convert.register
def _from_sum_of_products(term: SumOfProducts, labelling: _Labelling) -> Network:
    as_product = type(term).as_product
    for _ in labelling.layers:
        as_product = jax.vmap(as_product, 1, 1)
    return _from_product(as_product(term), labelling)


@_convert.register
def _from_product(term: Product, labelling: _Labelling) -> Network:
    spans = term.spans
    # Along a dim that neither factor spans, the term lies at one index.
    fixed = sorted({*range(len(spans.box.shape))} - {*spans.left, *spans.right})
    left = term.left.reshape(*term.left.shape, *[1] * len(fixed))
    first = labelling.factor(left, [*spans.left, *fixed], spans.box)
    return labelling.network([first, labelling.factor(term.right, spans.right, spans.box)])


@_convert.register
def _from_lookup(term: Lookup, labelling: _Labelling) -> Network:
    operands = [labelling.factor(term.rows, term.table.features, term.box)]
    for dim, coordinate in term.table.coordinates(term.index).items():
        operands.append(labelling.operand(coordinate, [], one_hot=labelling.dim(dim)))
    return labelling.network(operands)


@_convert.register
def _from_formed(term: Formed, labelling: _Labelling) -> Network:
    return labelling.network([labelling.factor(term.values, range(len(labelling.box.shape)), labelling.box)])


@_convert.register
def _from_network(term: Network, labelling: _Labelling) -> Network:
    """Each array of a stack has an axis for the layers, after that of the examples if it has one."""
    if not labelling.layers:
        return term
    layers = list(map(term.new_label(), labelling.layers))
    named = tuple(label for label in layers if label.size != 1)
    operands = []
    for x in term.operands:
        first = 0 if x.is_shared else 1
        array = x.array.squeeze([first + i for i, n in enumerate(labelling.layers) if n == 1])
        operands.append(Operand(array, (*x.labels[:first], *named, *x.labels[first:]), x.one_hot))
    return Network.of(operands, (*map(_as_axis, layers), *term.axes))
