"""Second moments of one parameter's per-example gradients `G_j`, in a basis for each of its axes.

Rotating an axis multiplies one factor by the basis, so the gradients stay factored. Where they are no real
tensor networks, a few are formed at a time.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from math import prod
from string import ascii_letters
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.numerics import abs_squared, add_arrays, real_dtype
from pergrad._factors.chunks import add_up, chunk, chunk_count, map_chunks
from pergrad._gradients import networks
from pergrad._gradients.leaf import LeafGrads
from pergrad._gradients.products import is_one_product, squared, unless_doubted
from pergrad._networks import linear, network
from pergrad._networks.contraction import EXAMPLE, Contraction
from pergrad._networks.network import Network

Bases = Mapping[int, jax.Array]
"""For some axes, a matrix whose columns are the basis. A stack has one for each layer, `[L, n, n]`."""


class _Rotated(NamedTuple):
    """The gradients in some bases.

    Attributes:
      form: forms those of a chunk, given a function that takes the chunk out of a tree.
      chunks: the number of chunks.
      term: all of them, if each element is a single product. Otherwise None.
    """

    form: Callable[..., jax.Array]
    chunks: int
    term: Network | None


def layer_axis(leaf: LeafGrads) -> int | None:
    return None if leaf.info.stack is None else leaf.info.stack.axis


def along_axis(leaf: LeafGrads, axis: int) -> jax.Array:
    """`Σ_j G_j G_jᴴ`, where `G_j` has `axis` as its rows. For a product that is `Σ_j H_jᵀ (Z̄_j Z̄_jᵀ) H_j`."""
    shape, arithmetic = leaf.info.shape, networks.arithmetic_of(leaf)
    layers = [] if (stacked := layer_axis(leaf)) is None else [stacked]
    own = [EXAMPLE, *range(len(shape))]
    other = ["column" if label == axis else label for label in own]

    def of_formed(formed: jax.Array) -> jax.Array:
        return arithmetic.einsum(formed, own, formed.conj(), other, [*layers, axis, "column"])

    in_chunks = partial(_added_in_chunks, leaf, of_formed)
    if (terms := _real_networks(leaf)) is None:
        return in_chunks()
    pairs = [network.outer_along(a, b, axis, layers) for a, b in product(terms, repeat=2)]
    cost = Contraction(arithmetic)
    for pair in pairs:
        cost(pair.formats, pair.labels)
    forming = EXAMPLE.size * prod(shape) * shape[axis]
    if cost.multiplications > forming or cost.peak > 4 * EXAMPLE.size * max(networks.elements(terms), 2**16):
        return in_chunks()

    def closed_form() -> jax.Array:
        return add_arrays([x.sum_over_examples(arithmetic) for x in pairs]).astype(
            real_dtype(leaf.info.dtype)
        )

    return unless_doubted([leaf], closed_form, in_chunks)


def squares_in(leaf: LeafGrads, bases: Bases) -> jax.Array:
    """`Σ_j |G̃_j|²` element by element, where `G̃_j` is `G_j` in those bases."""
    form, count, term = _rotated(leaf, bases)
    if term is not None:
        return squared(term).sum_over_examples(networks.arithmetic_of(leaf))
    return add_up(lambda k: abs_squared(form(partial(chunk, k=k, count=count))).sum(0), count)


def weighted_squares_in(leaf: LeafGrads, bases: Bases, metric: jax.Array) -> jax.Array:
    """`[m]`: the sum over the elements of `metric · |G̃_j|²`."""
    form, count, term = _rotated(leaf, bases)
    if term is not None:
        total = linear.rearrange(linear.multiply(squared(term), metric, range(metric.ndim)), [], ())
        return total.gradients(networks.arithmetic_of(leaf))

    def of_chunk(k: jax.Array) -> jax.Array:
        weighted = abs_squared(form(partial(chunk, k=k[0], count=count))) * metric[None]
        return weighted.sum(range(1, weighted.ndim))

    return map_chunks(of_chunk, jnp.arange(len(leaf.norm), dtype=jnp.int32), count)


def folded_in(leaf: LeafGrads, bases: Bases, weights: jax.Array, width: int) -> jax.Array:
    """`[m, width]`: the real part of `weights ⊙ G̃_j`, as rows of `width` that are added up."""
    form, count, term = _rotated(leaf, bases)
    if term is not None and (cut := linear.reshape(term, (weights.size // width, width))) is not None:
        summed = linear.rearrange(linear.multiply(cut, weights.reshape(-1, width), [0, 1]), [1], (width,))
        arithmetic = networks.arithmetic_of(leaf)
        peak = network.forming_cost(summed, arithmetic).peak // EXAMPLE.size
        count = chunk_count(len(leaf.norm), 4 * networks.ROOM // max(peak, width))
        return map_chunks(lambda some: some.gradients(arithmetic), summed, count)

    def of_chunk(k: jax.Array) -> jax.Array:
        weighted = (form(partial(chunk, k=k[0], count=count)) * weights[None]).real
        return weighted.reshape(len(weighted), -1, width).sum(1)

    return map_chunks(of_chunk, jnp.arange(len(leaf.norm), dtype=jnp.int32), count)


def rotate(formed: jax.Array, bases: Bases, stacked: int | None, *, back: bool = False) -> jax.Array:
    """Gradients `[m, *shape]` in the bases, or with `back` in the standard ones again."""
    own = ascii_letters[: formed.ndim]
    layer = "" if stacked is None else own[1 + stacked]
    for axis, basis in bases.items():
        old, basis = own[1 + axis], (basis.mT if back else basis.conj()).astype(formed.dtype)
        formed = jnp.einsum(
            f"{own},{layer}{old}Z->{own.replace(old, 'Z')}", formed, basis, precision="highest"
        )
    return formed


def _added_in_chunks(leaf: LeafGrads, of_formed: Callable[[jax.Array], jax.Array]) -> jax.Array:
    count = networks.chunks(leaf)
    return add_up(lambda k: of_formed(chunk(leaf, k, count).weighted_gradients()), count)


def _real_networks(leaf: LeafGrads) -> list[Network] | None:
    terms = networks.of_leaf(leaf)
    if terms is None or any(jnp.iscomplexobj(x.array) for term in terms for x in term.operands):
        return None
    return linear.align(terms)


def _rotated(leaf: LeafGrads, bases: Bases) -> _Rotated:
    terms = _real_networks(leaf)
    rotated = None if terms is None else linear.every(_rotated_network(x, leaf, bases) for x in terms)

    def from_formed(take: Callable[[LeafGrads], LeafGrads]) -> jax.Array:
        return rotate(take(leaf).weighted_gradients(), bases, layer_axis(leaf))

    if not rotated:
        return _Rotated(from_formed, networks.chunks(leaf), None)
    # The rows that a look-up reads are distinct only as long as they are not rotated.
    has_one_product = is_one_product(leaf, rotated) and (
        not rotated[0].summed_labels or any(x.one_hot for x in rotated[0].formats)
    )
    count = chunk_count(len(leaf.norm), networks.ROOM // max(prod(leaf.info.shape), 1))
    term = rotated[0] if has_one_product and leaf.blocks[0].doubted is None else None
    return _Rotated(lambda take: networks.form(take(rotated), leaf), count, term)


def _rotated_network(term: Network, leaf: LeafGrads, bases: Bases) -> Network | None:
    """None unless each basis goes into a factor."""
    shape, layers = leaf.info.shape, [] if (stacked := layer_axis(leaf)) is None else [stacked]
    for axis, basis in bases.items():
        new = len(shape)
        term = linear.rearrange(term, [*range(new), None], (*shape, shape[axis]))
        term = linear.multiply(term, basis, [*layers, axis, new])
        term = linear.rearrange(term, [new if i == axis else i for i in range(new)], shape)
        room = 4 * max(term.elements, prod(shape) // 4)
        if (absorbed := linear.absorb_shared_sums(term, networks.arithmetic_of(leaf), room)) is None:
            return None
        term = absorbed
    return term
