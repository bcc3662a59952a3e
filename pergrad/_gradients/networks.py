"""A parameter's weighted gradients as tensor networks in its own shape, whatever method it took.

`gram`, `dot`, `sum_of_squares` and `project` work on these. Where there are none, they form a chunk at a
time.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.layout import Layout, Shape
from pergrad._core.numerics import add_arrays, as_kind_of, times_rows
from pergrad._devices import arithmetic
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.block import BlockGrads
from pergrad._factors.chunks import chunk_count
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.methods import Block
from pergrad._gradients.leaf import LeafGrads
from pergrad._networks import convert, linear
from pergrad._networks.network import Network

ROOM = 2**21
"""The elements that may be formed at a time, beside the factors."""


def arithmetic_of(leaf: LeafGrads) -> Arithmetic:
    return arithmetic.unrounded([block.arithmetic for block in leaf.info.blocks])


def of_leaf(leaf: LeafGrads) -> list[Network] | None:
    """None if a term has no factors, or a block is no box of the parameter."""
    weight = leaf.checked(leaf.example_weights)
    # A finite example stays in at weight 0, where the derivative with respect to the weight needs it.
    coefficients = Coefficients(arithmetic.full(), weight, (weight != 0) | jnp.isfinite(leaf.norm))
    in_blocks, in_parameter = [], []
    for block, grads in zip(leaf.info.blocks, leaf.blocks, strict=True):
        if (networks := _of_block(block, grads, coefficients)) is None:
            return None
        in_blocks += networks
        in_parameter += [_in_parameter(x, block.layout, leaf.info.shape) for x in networks]
    padded = linear.every(in_parameter)
    if padded is None or len(weight) * elements(padded) > max(4 * len(weight) * elements(in_blocks), ROOM):
        return None
    return padded


def _of_block(block: Block, grads: BlockGrads, coefficients: Coefficients) -> list[Network] | None:
    layers = block.layout.shape[: block.loops]
    networks = linear.every(convert.from_term(term, block.box, layers) for term in grads.terms)
    if networks is None:
        return None
    if grads.factor_norms is not None:
        return [_balanced(x, *grads.factor_norms, coefficients) for x in networks]
    return [x.scaled(coefficients) for x in networks]


def _balanced(
    outer: Network, left_norm: jax.Array, right_norm: jax.Array, coefficients: Coefficients
) -> Network:
    """A weighted outer product whose first factor has a norm near 1.

    The squares of both factors are then in range whenever the gradient's are. If the first factor is 0, the
    second gets that norm. Nothing is dropped, so the derivatives at a zero gradient are right.
    """
    left_norm, right_norm = lax.stop_gradient((left_norm, right_norm.astype(left_norm.dtype)))
    info = jnp.finfo(left_norm.dtype)
    size = jnp.where(left_norm == 0, 1 / jnp.where(right_norm == 0, 1, right_norm), left_norm)
    size = jnp.where(jnp.isfinite(size), jnp.clip(size, 2 * info.tiny, 0.25 / info.tiny), 1)
    power_of_two = lax.reduce_precision(size, info.nexp, 0)
    power_of_two = power_of_two.squeeze([i for i in range(1, size.ndim) if size.shape[i] == 1])

    left, right = outer.operands
    left = left._replace(array=coefficients.mask(times_rows(left.array, 1 / power_of_two)))
    right = right._replace(array=coefficients.scale(times_rows(right.array, power_of_two)))
    return Network.of([left, right], outer.axes)


def _in_parameter(network: Network, layout: Layout, shape: Shape) -> Network | None:
    """Order the block's axes by their strides, and pad them to fill the parameter."""
    if any(len(axis) > 1 for axis in layout.axes) or any(run.stride < 0 for run in layout.runs):
        return None
    by_stride = sorted(((axis[0].stride, i) for i, axis in enumerate(layout.axes) if axis), reverse=True)
    order = [i for _, i in by_stride]
    strides = [prod(shape), *(stride for stride, _ in by_stride), 1]
    sizes = (*(layout.shape[i] for i in order), 1)
    starts, whole = [], []
    for (outer, inner), size in zip(pairwise(strides), sizes, strict=True):
        extent = outer // inner
        start = layout.offset // inner % extent
        if outer % inner or start + size > extent:
            return None
        starts.append(-start)
        whole.append(extent)
    padded = linear.box_of(linear.rearrange(network, [*order, None], sizes), starts, tuple(whole))
    return padded and linear.reshape(padded, shape)


def form(networks: Sequence[Network], leaf: LeafGrads) -> jax.Array:
    """The sum of networks that were made from `leaf`, with an axis for the examples."""
    return add_arrays([as_kind_of(leaf.info.dtype, x.gradients(arithmetic_of(leaf))) for x in networks])


def chunks(leaf: LeafGrads) -> int:
    """In how many chunks to form the gradients."""
    width = prod(leaf.info.shape)
    for terms in leaf.terms:
        width = max(width, *(term.forming_width for term in terms))
    m = len(leaf.example_weights)
    return chunk_count(m, min(ROOM // width, m // 4))


def elements(networks: Sequence[Network]) -> int:
    """What the factors of one example hold."""
    return sum(x.elements for x in networks)
