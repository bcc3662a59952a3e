"""Random linear sketches of per-example gradients.

A parameter is seen as a matrix G, and sketched as `AᵀGB` with random signs in A and B. For a layer that is
`(HA)ᵀ(Z̄B)`, so the cost follows the factors.

Users store sketches, so the signs and places that a key, a size and the shapes give may never change.
"""

from collections.abc import Sequence
from math import isqrt, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.layout import Shape
from pergrad._core.numerics import add_arrays, real_dtype
from pergrad._devices import sharding
from pergrad._factors.chunks import map_chunks
from pergrad._gradients import networks
from pergrad._gradients.leaf import LeafGrads
from pergrad._gradients.trees import flatten
from pergrad._inputs.arrays import as_typed_key
from pergrad._networks import convert, linear, network
from pergrad._networks.contraction import EXAMPLE
from pergrad._networks.network import Network


def project(grads: Any, key: jax.Array, size: int) -> jax.Array:
    """`[m, size]`: a sketch of each gradient, whose inner products are unbiased estimates of theirs.

    The sketch depends on `key` and on the shapes of the parameters alone, so batches can be compared.

    Args:
      grads: the gradients of `per_example_grads`, or the `[m, ...]` arrays of `vmap(grad)`.
      key: a PRNG key.
      size: the length of a sketch.
    """
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"project: size is {size!r}. Pass a positive Python integer.")
    leaves, _ = flatten(grads, "project")
    keys = jax.random.split(as_typed_key(key, "project"), len(leaves))

    def sketch(leaves: list[LeafGrads], keys: jax.Array) -> jax.Array:
        norms = leaves[0].norm
        parts, place = [jnp.zeros_like(norms, shape=(len(norms), size))], 0
        for leaf, key in zip(leaves, keys, strict=True):
            sides = _sides(leaf.info.shape, int(size))
            width = min(prod(side.kept for side in sides), size)
            if place + width > size:  # Small leaves take turns, and seldom share an entry.
                place = 0
            if not leaf.is_empty:
                part = _sketch(leaf, key, sides, width)
                parts.append(jnp.pad(part, [(0, 0), (place, size - place - width)]))
            place += width
        return add_arrays(parts)

    return sharding.automatic(sketch, sharding.example_spec(leaves[0].norm))(leaves, keys)


class _Side(NamedTuple):
    """A side of the matrix that a parameter is seen as, and how long it is in the sketch."""

    length: int
    kept: int


def _sides(shape: Shape, size: int) -> list[_Side]:
    """Those of the squarest matrix. A vector, or a matrix that fits, has one side and is only given signs."""
    matrices = [(prod(shape[:i]), prod(shape[i:])) for i in range(len(shape) + 1)]
    p, q = min(matrices, key=max)
    if min(p, q) <= 1 or p * q <= size:
        return [_Side(p * q, p * q)]
    rows = min(p, max(isqrt(size), size // q))
    return [_Side(p, rows), _Side(q, min(q, size // rows))]


def _sketch(leaf: LeafGrads, key: jax.Array, sides: Sequence[_Side], width: int) -> jax.Array:
    """`[m, width]`."""
    dtype, keys = real_dtype(leaf.info.dtype), jax.random.split(key, 3)
    shape = tuple(side.length for side in sides)
    matrices = {}
    for axis, side in enumerate(sides):
        if side.kept < side.length:
            matrices[axis] = signs(keys[axis], side, dtype) / side.kept**0.5

    def shortened(term: Network) -> Network:
        for axis, matrix in matrices.items():
            term = _times_matrix(term, axis, matrix)
        return term

    def finish(terms: Sequence[Network]) -> jax.Array:
        return _fold(networks.form(terms, leaf), keys[2], width)

    if (terms := networks.of_leaf(leaf)) and (
        as_matrices := linear.every(linear.reshape(x, shape) for x in terms)
    ):
        short = list(map(shortened, as_matrices))
        room = 2 * EXAMPLE.size * max(networks.elements(terms), 2 * width)
        if all(network.forming_cost(x, networks.arithmetic_of(leaf)).peak <= room for x in short):
            return finish(short)

    def of_chunk(chunk: LeafGrads) -> jax.Array:
        formed = chunk.weighted_gradients()
        return finish([shortened(convert.from_array(formed.reshape(len(formed), *shape)))])

    return map_chunks(of_chunk, leaf, networks.chunks(leaf))


def _times_matrix(term: Network, axis: int, matrix: jax.Array) -> Network:
    """Multiply axis 0 or 1 of a matrix by `matrix`, by way of a third axis."""
    shape, order = list(term.box.shape), [0, 1]
    term = linear.rearrange(term, [0, 1, None], (*shape, matrix.shape[1]))
    term = linear.multiply(term, matrix, [axis, 2])
    shape[axis], order[axis] = matrix.shape[1], 2
    return linear.rearrange(term, order, tuple(shape))


def _fold(x: jax.Array, key: jax.Array, width: int) -> jax.Array:
    """Give each element of `[m, ...]` a sign, and add them up into `[m, width]`."""
    x = x.reshape(len(x), -1)
    first, second = signs(key, (2, 1, x.shape[1]), real_dtype(x.dtype))
    x = x.real * first + x.imag * second if jnp.iscomplexobj(x) else x * first
    return jnp.pad(x, [(0, 0), (0, -x.shape[1] % width)]).reshape(len(x), -1, width).sum(1)


def signs(key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    """Each random bit gives one."""
    words = jax.random.bits(key, (-(-prod(shape) // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    return (2 * bits.astype(dtype) - 1).ravel()[: prod(shape)].reshape(shape)
