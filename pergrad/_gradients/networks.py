"""A leaf's weighted gradients as networks in the parameter's own shape, whatever method it took."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.numerics import wide_dtype, widen
from pergrad._devices import arithmetic
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import linear
from pergrad._factors.block import BlockGrads
from pergrad._factors.chunked import Chunked, chunk_count
from pergrad._factors.contraction import EXAMPLE
from pergrad._factors.convolution import Convolution
from pergrad._factors.methods import Block
from pergrad._factors.network import Network
from pergrad._factors.product import Product
from pergrad._factors.weights import Weights
from pergrad._gradients.factored import Factored

ROOM = 2**21
"""The elements that may be formed at a time, beside the factors."""


def arithmetic_of(leaf: Factored) -> Arithmetic:
    return arithmetic.for_derived([block.arithmetic for block in leaf.leaf.blocks])


def of_leaf(leaf: Factored) -> list[Network] | None:
    """None if a term has no closed form, or a block is no box of the parameter."""
    weight, networks = leaf.checked(leaf.weight), []
    for block, held in zip(leaf.leaf.blocks, leaf.held, strict=True):
        weights = Weights(arithmetic.full(), weight, weight != 0)
        for term in held.terms:
            network = (
                None
                if isinstance(term, Chunked)
                else _in_parameter(_weighted(block, held, term, weights), block, leaf)
            )
            if network is None:
                return None
            networks.append(network)
    padded, own = (sum(x.size for x in jax.tree.leaves(tree)) for tree in (networks, leaf.held))
    patches = any(isinstance(term, Convolution) for held in leaf.held for term in held.terms)
    return networks if patches or padded <= max(4 * own, ROOM) else None


def _weighted(block: Block, held: BlockGrads, term: Any, weights: Weights) -> Network:
    if isinstance(term, Convolution):
        unfold: Callable[[Any], Any] = Convolution.as_product
        for _ in range(block.loops):
            unfold = jax.vmap(unfold, 1, 1)
        term = unfold(term)
    if isinstance(term, Product) and held.halves is not None:
        # Balanced factors have squares in range whenever the gradient does.
        weights = Weights.of(weights.arithmetic, weights.coefficient, held.norm).balanced(*held.halves)
        assert weights.other is not None
        term = replace(
            term,
            left=weights.scale(term.left),
            right=weights._replace(coefficient=weights.other).scale(term.right),
        )
        return linear.from_term(term, block.box, block.layout.shape[: block.loops])
    network = (
        term
        if isinstance(term, Network)
        else linear.from_term(term, block.box, block.layout.shape[: block.loops])
    )
    return network.weighted(weights)


def _in_parameter(network: Network, block: Block, leaf: Factored) -> Network | None:
    """Order the block's axes by their strides, and pad them to fill the parameter."""
    layout, shape = block.layout, leaf.leaf.shape
    if any(len(axis) > 1 or stride < 0 for axis in layout.axes for _, stride in axis):
        return None
    order = sorted((i for i, axis in enumerate(layout.axes) if axis), key=lambda i: -layout.axes[i][0].stride)
    strides = [prod(shape), *(layout.axes[i][0].stride for i in order), 1]
    if any(outer % inner for outer, inner in zip(strides, strides[1:], strict=False)):
        return None
    whole = tuple(outer // inner for outer, inner in zip(strides, strides[1:], strict=False))
    sizes, starts = (
        (*(layout.shape[i] for i in order), 1),
        [layout.offset // s % n for s, n in zip(strides[1:], whole, strict=True)],
    )
    if any(start + size > n for start, size, n in zip(starts, sizes, whole, strict=True)):
        return None
    padded = linear.box_of(
        linear.rearrange(network, [*order, None], sizes), [-start for start in starts], whole
    )
    return padded and linear.reshape(padded, shape)


def form(networks: list[Network], leaf: Factored) -> jax.Array:
    """The sum of networks that were made from `leaf`, with an axis for the examples."""
    dtype = wide_dtype(leaf.leaf.dtype)
    formed = [network.gradients(arithmetic_of(leaf)) for network in networks]
    formed = [(x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype) for x in formed]
    return sum(formed[1:], formed[0])


def formed(leaf: Factored) -> jax.Array:
    """`[m, *shape]`, weighted, in float32 or wider. It is for a chunk of the examples."""
    weight = leaf.checked(leaf.weight)
    return Weights(arithmetic.full(), weight, weight != 0).scale(
        widen(leaf.leaf.gradients([x.terms for x in leaf.held]))
    )


def chunks(leaf: Factored) -> int:
    """In how many chunks to form the gradients."""
    widths = [term.width for held in leaf.held for term in held.terms if isinstance(term, Chunked)]
    m = len(leaf.weight)
    return chunk_count(m, min(ROOM // max(prod(leaf.leaf.shape), *widths, 1), m // 4))


def elements(networks: list[Network]) -> int:
    """What the factors of one example hold."""
    return (
        sum(x.size for network in networks for x in network.operands if EXAMPLE in x.labels) // EXAMPLE.size
    )
