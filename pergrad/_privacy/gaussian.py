"""Standard Gaussians from a secret key, for all the leaves of a gradient.

One ChaCha20 block gives 16 Gaussians. They go to 16 neighbours along one axis of a leaf, so a device can
draw its own shard from the counters alone. The blocks are numbered through the leaves, smallest leaf first.

The values depend only on the key, the shapes, and whether any leaf is float64. Stored runs rely on them, so
the layout may not change.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.layout import Shape
from pergrad._devices import platform, sharding
from pergrad._privacy import chacha
from pergrad._privacy.chacha import BLOCK_WORDS
from pergrad._privacy.keys import Purpose

_SMALL = 2**10
"""A leaf of at most this many blocks is drawn whole on every device."""
_CPU_CHUNK, _ACCELERATOR_CHUNK = 384, 2**20
"""The blocks that are made at once: few enough for a CPU's cache, or enough to fill an accelerator."""


class _Layout(NamedTuple):
    """Where a leaf's Gaussians come from. `blocks` is its shape with `axis` padded and divided by 16."""

    shape: Shape
    axis: int
    blocks: Shape

    @property
    def size(self) -> int:
        return math.prod(self.blocks)


def like(key: jax.Array, leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """Independent Gaussians with the shape and type of each real array in `leaves`.

    Each loop of the cipher takes long to compile, so the leaves that every device holds whole share one.
    A leaf that may be sharded gets its own, which the compiler shards like the leaf.
    """
    chunk = _CPU_CHUNK if platform.is_cpu() else _ACCELERATOR_CHUNK
    largest_whole = math.inf if sharding.one_device(*leaves) else _SMALL
    return _draw(jax.random.key_data(key), leaves, chunk, largest_whole)


@jax.jit(static_argnums=(2, 3), keep_unused=True)
def _draw(words: jax.Array, leaves: Sequence[jax.Array], chunk: int, largest_whole: float) -> list[jax.Array]:
    dtype = jnp.float64 if any(x.dtype == jnp.float64 for x in leaves) else jnp.float32
    layouts = [_layout(x.shape) for x in leaves]
    order = sorted(range(len(leaves)), key=lambda i: layouts[i].size)
    whole = [i for i in order if layouts[i].size <= largest_whole]

    with jax.sharding.use_abstract_mesh(sharding.any_mesh(leaves)):
        together = partial(_together, [layouts[i] for i in whole], dtype, chunk)
        drawn = dict(zip(whole, sharding.automatic(together, jax.P())(words), strict=True))
        start = sum(layouts[i].size for i in whole)
        for i in order[len(whole) :]:
            # The barrier makes the draw wait for the sum. Drawn earlier, it would add to the peak of memory.
            late_words, _ = lax.optimization_barrier((words, leaves[i]))
            alone = sharding.automatic(partial(_alone, layouts[i], dtype), sharding.spec_of(leaves[i]))
            drawn[i] = alone(late_words, _two_words(start))
            start += layouts[i].size
    return [drawn[i].astype(x.dtype) for i, x in enumerate(leaves)]


def box_muller(high: jax.Array, low: jax.Array, dtype: Any) -> list[jax.Array]:
    """Two Gaussians from two words. The radius reads 48 bits, so it reaches √(2 · 49 · ln 2) = 8.24.

    The angle takes its leading 16 bits from the rest. Its finer ones are the radius's finest.
    """
    uniform = high.astype(dtype) * 2.0**-32 + ((low >> np.uint32(16)).astype(dtype) + 0.5) * 2.0**-48
    radius = jnp.sqrt(jnp.maximum(-2 * jnp.log(uniform), 0))
    turns = lax.bitcast_convert_type(chacha.rotate(low, 16), jnp.int32).astype(dtype) * 2.0**-32
    angle = 2 * math.pi * turns
    return [radius * jnp.cos(angle), radius * jnp.sin(angle)]


def _layout(shape: Shape) -> _Layout:
    """Blocks lie along the first axis that 256 divides, or else along the longest, which is padded.

    The compiler shards that axis only if the devices divide its number of blocks. So the padding, which is
    at most a quarter of a long axis, goes up to a multiple of a large power of two.
    """
    lengths = list(shape or (1,))
    axis = next((i for i, length in enumerate(lengths) if length % 256 == 0), int(np.argmax(lengths)))
    multiple = next((n for n in (256, 128, 64, 32) if 4 * n <= lengths[axis]), BLOCK_WORDS)
    lengths[axis] = -(-lengths[axis] // multiple) * multiple // BLOCK_WORDS
    if math.prod(lengths) > 2**32:
        raise ValueError(
            f"a secret key draws noise for at most 2**36 elements of one parameter, and one has the shape "
            f"{shape}. Split it into several arrays."
        )
    return _Layout(tuple(shape), axis, tuple(lengths))


def _together(
    layouts: Sequence[_Layout], dtype: Any, largest_chunk: int, words: jax.Array
) -> list[jax.Array]:
    """The first leaves, from one stream that is filled a chunk at a time."""
    total = sum(layout.size for layout in layouts)
    chunks = max(-(-total // largest_chunk), 1)
    chunk = -(-total // chunks)
    if total >= 2**31:
        raise ValueError("a secret key draws at most 2**35 elements of noise on one device. Use a mesh.")

    def fill(number: jax.Array, stream: jax.Array) -> jax.Array:
        offset = number * chunk
        indices = jnp.asarray(offset, jnp.uint32) + jnp.arange(chunk, dtype=jnp.uint32)
        drawn = _gaussians(words, _two_words(0), indices, dtype)
        return lax.dynamic_update_slice_in_dim(stream, drawn, offset, axis=1)

    empty = sharding.vary(jnp.zeros((BLOCK_WORDS, chunks * chunk), dtype), sharding.varying_axes(words))
    stream = lax.fori_loop(0, chunks, fill, empty)
    leaves, start = [], 0
    for layout in layouts:
        leaf = _arranged(lax.slice_in_dim(stream, start, start + layout.size, axis=1), layout)
        leaves.append(sharding.constrained(leaf, jax.P()))
        start += layout.size
    return leaves


@jax.jit(static_argnums=(0, 1))
def _alone(layout: _Layout, dtype: Any, words: jax.Array, start: jax.Array) -> jax.Array:
    """One leaf, whose first block has the number `start`."""
    indices = jnp.zeros(layout.blocks, jnp.uint32)
    for axis, length in enumerate(layout.blocks):
        indices = indices * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, layout.blocks, axis)
    # If the 16 words of a block were split among devices, every round would exchange them.
    whole_blocks = jax.P(None, *[jax.P.UNCONSTRAINED] * indices.ndim)
    drawn = sharding.constrained(_gaussians(words, start, indices, dtype), whole_blocks)
    return _arranged(drawn, layout)


def _two_words(number: int) -> np.ndarray:
    return np.array(divmod(number, 2**32), np.uint32)


def _gaussians(words: jax.Array, start: Any, indices: jax.Array, dtype: Any) -> jax.Array:
    """`[16, *indices.shape]`, from the blocks `start + indices`. `start` is a high and a low word."""
    low = start[1] + indices
    high = start[0] + (low < indices).astype(jnp.uint32)

    def draw(repeat: int) -> jax.Array:
        block = chacha.blocks(words, low, (high, repeat, Purpose.NOISE))
        return jnp.concatenate(lax.optimization_barrier(box_muller(block[:8], block[8:], dtype)))

    # One draw has too few random bits to fill a float64, whose last digits would then show the sum's.
    return (draw(0) + draw(1)) * math.sqrt(0.5) if dtype == jnp.float64 else draw(0)


def _arranged(drawn: jax.Array, layout: _Layout) -> jax.Array:
    """The 16 Gaussians of each block side by side, in the leaf's shape."""
    axis, padded = layout.axis, list(layout.blocks)
    padded[axis] *= BLOCK_WORDS
    side_by_side = jnp.moveaxis(drawn.reshape(BLOCK_WORDS, *layout.blocks), 0, axis + 1).reshape(padded)
    return lax.slice_in_dim(side_by_side, 0, (layout.shape or (1,))[axis], axis=axis).reshape(layout.shape)
