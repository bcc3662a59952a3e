"""Random linear sketches of per-example gradients.

A parameter is seen as a matrix G, and sketched as `AᵀGB` with random signs in A and B. For a layer that is
`(HA)ᵀ(Z̄B)`, so the cost follows the factors.
"""

from math import isqrt, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.layout import Shape
from pergrad._core.numerics import real_dtype
from pergrad._devices import sharding
from pergrad._factors import linear, network
from pergrad._factors.chunked import map_chunks
from pergrad._factors.contraction import EXAMPLE
from pergrad._factors.network import Network
from pergrad._gradients import networks
from pergrad._gradients.factored import Factored
from pergrad._gradients.products import add
from pergrad._gradients.trees import flatten
from pergrad._inputs.arrays import as_typed_key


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
    (leaves, _), key = flatten(grads, "project"), as_typed_key(key, "project")

    def sketch(leaves: list[Factored], keys: jax.Array) -> jax.Array:
        parts, place = [jnp.zeros_like(leaves[0].norm, shape=(len(leaves[0].norm), size))], 0
        for leaf, key in zip(leaves, keys, strict=True):
            sides = _sides(leaf.leaf.shape, int(size))
            width = min(prod(kept for _, kept in sides), size)
            place = (
                place if place + width <= size else 0
            )  # Small leaves take turns, and seldom share an entry.
            if leaf.held and len(leaf.norm):
                parts.append(
                    jnp.pad(_sketch(leaf, key, sides, width), [(0, 0), (place, size - place - width)])
                )
            place += width
        return add(parts)

    return sharding.automatic(sketch, sharding.example_spec(leaves[0].norm))(
        leaves, jax.random.split(key, len(leaves))
    )


def _sides(shape: Shape, size: int) -> list[tuple[int, int]]:
    """The sides of the squarest matrix that a parameter is, and what the sketch keeps of each.

    A vector, or a matrix that fits, has one side and is only given signs.
    """
    p, q = min(((prod(shape[:i]), prod(shape[i:])) for i in range(len(shape) + 1)), key=max)
    if min(p, q) <= 1 or p * q <= size:
        return [(p * q, p * q)]
    rows = min(p, max(isqrt(size), size // q))
    return [(p, rows), (q, min(q, size // rows))]


def _sketch(leaf: Factored, key: jax.Array, sides: list[tuple[int, int]], width: int) -> jax.Array:
    dtype, own, keys = real_dtype(leaf.leaf.dtype), networks.arithmetic_of(leaf), jax.random.split(key, 3)
    matrices = [
        _signs(keys[i], (n, kept), dtype) / kept**0.5 if kept < n else None
        for i, (n, kept) in enumerate(sides)
    ]

    def smaller(term: Network) -> Network | None:
        made = linear.reshape(term, tuple(n for n, _ in sides))
        for axis, matrix in enumerate(matrices):
            if made is not None and matrix is not None:
                shape = made.box.shape
                made = linear.rearrange(made, [0, 1, None], (*shape, matrix.shape[1]))
                made = linear.multiply(made, matrix, [axis, 2])
                made = linear.rearrange(
                    made,
                    [2, 1] if axis == 0 else [0, 2],
                    (*shape[:axis], matrix.shape[1], *shape[axis + 1 :]),
                )
        return made

    def finish(terms: list[Network]) -> jax.Array:
        x = networks.form(terms, leaf)
        x, signs = x.reshape(len(x), -1), _signs(keys[2], (2, 1, prod(kept for _, kept in sides)), dtype)
        x = x.real * signs[0] + x.imag * signs[1] if jnp.iscomplexobj(x) else x * signs[0]
        return jnp.pad(x, [(0, 0), (0, -x.shape[1] % width)]).reshape(len(x), -1, width).sum(1)

    whole = networks.of_leaf(leaf)
    terms = whole and linear.every(list(map(smaller, whole)))
    if whole and terms:
        room = 2 * EXAMPLE.size * max(networks.elements(whole), 2 * width)
        if all(network.forming_cost(term, own).peak <= room for term in terms):
            return finish(terms)

    def one_chunk(x: Factored) -> jax.Array:
        flat = linear.from_array(networks.formed(x).reshape(len(x.norm), -1))
        return finish(linear.every([smaller(flat)]) or [])

    return map_chunks(one_chunk, leaf, networks.chunks(leaf))


def _signs(key: jax.Array, shape: Shape, dtype: Any) -> jax.Array:
    """Each random bit gives one."""
    words = jax.random.bits(key, (-(-prod(shape) // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    return (2 * bits.astype(dtype) - 1).ravel()[: prod(shape)].reshape(shape)
