"""Standard Gaussians from a secret key, for all the leaves of a gradient.

One ChaCha20 block gives 16 Gaussians. They go to 16 neighbours along one axis of a leaf, so a device can
draw its own shard from the counters alone. The blocks are numbered through the leaves, smallest leaf first.

The values depend only on the key, the shapes, and whether any leaf is float64. Stored runs rely on them, so
the layout may not change.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.layout import Shape
from pergrad._devices import profile, sharding
from pergrad._privacy import chacha
from pergrad._privacy.chacha import BLOCK_WORDS
from pergrad._privacy.keys import Purpose

_SMALL = 2**10
"""A leaf of at most this many blocks is drawn whole on every device."""
_NEARLY_ONE = np.uint32(2**32 - 2**12)
"""From this word on, `log(u)` is `u - 1` to the precision of float32."""
_MOST_KERNELS, _WORTH_A_KERNEL = 8, 2**16
"""Of the leaves drawn alone, the largest gets a kernel. So do the next few that have this many blocks."""


class _Cipher(NamedTuple):
    """How the cipher runs: the type that it gives, its blocks in a chunk, and whether it is one kernel."""

    dtype: Any
    chunk: int
    one_kernel: bool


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

    Each use of the cipher takes long to compile, so the leaves share one where their shardings are known.
    Otherwise a large leaf gets its own, which the compiler shards like the leaf.
    """
    dtype = jnp.float64 if any(x.dtype == jnp.float64 for x in leaves) else jnp.float32
    device = profile.current()
    cipher = _Cipher(dtype, device.noise_chunk, device.fuses_the_cipher)
    mesh, blocks = sharding.any_mesh(leaves), sum(_layout(x.shape).size for x in leaves)
    is_explicit = not mesh.empty and not mesh.auto_axes and not mesh.manual_axes
    words = jax.random.key_data(key)
    if cipher.one_kernel and is_explicit and blocks < 2**31:
        return _draw_by_shard(words, leaves, cipher)
    are_whole = sharding.one_device(*leaves) or (cipher.one_kernel and mesh.are_all_axes_manual)
    return _draw(words, leaves, cipher, math.inf if are_whole else _SMALL)


@jax.jit(static_argnums=(2, 3), keep_unused=True)
def _draw(
    words: jax.Array, leaves: Sequence[jax.Array], cipher: _Cipher, largest_whole: float
) -> list[jax.Array]:
    layouts = [_layout(x.shape) for x in leaves]
    starts = _first_blocks(layouts)
    whole = [i for i in starts if layouts[i].size <= largest_whole]
    alone = [i for i in starts if layouts[i].size > largest_whole]
    largest = [i for i in alone[-_MOST_KERNELS:] if layouts[i].size >= _WORTH_A_KERNEL] or alone[-1:]

    with jax.sharding.use_abstract_mesh(sharding.any_mesh(leaves)):
        # Beside the large leaves, the small ones are too little to pay for a kernel's compilation.
        of_whole = cipher._replace(one_kernel=cipher.one_kernel and not alone)
        together = partial(_together, [layouts[i] for i in whole], of_whole)
        drawn = dict(zip(whole, sharding.automatic(together, jax.P())(words), strict=True))
        for i in alone:
            own = cipher._replace(one_kernel=cipher.one_kernel and i in largest)
            # The barrier makes the draw wait for the sum. Drawn earlier, it would add to the peak of memory.
            late_words, _ = lax.optimization_barrier((words, leaves[i]))
            draw = sharding.automatic(partial(_alone, layouts[i], own), sharding.spec_of(leaves[i]))
            drawn[i] = draw(late_words, _two_words(starts[i]))
    return [drawn[i].astype(x.dtype) for i, x in enumerate(leaves)]


@jax.jit(static_argnums=2, keep_unused=True)
def _draw_by_shard(words: jax.Array, leaves: Sequence[jax.Array], cipher: _Cipher) -> list[jax.Array]:
    """On an explicit mesh, each device draws all its shards from one stream."""
    mesh, layouts = sharding.any_mesh(leaves), [_layout(x.shape) for x in leaves]
    starts, specs = _first_blocks(layouts), [sharding.spec_of(x) for x in leaves]
    of_blocks = [sharding.dividing(spec, x.blocks, mesh) for spec, x in zip(specs, layouts, strict=True)]

    def all_counters(_: jax.Array) -> list[jax.Array]:
        return [_counters(layout) + np.uint32(starts[i]) for i, layout in enumerate(layouts)]

    def on_one_device(words: jax.Array, counters: list[jax.Array]) -> list[jax.Array]:
        flat = jnp.concatenate([x.ravel() for x in counters])
        parts = _stream(words, [x.size for x in counters], cipher, flat)
        return [part.reshape(BLOCK_WORDS, *x.shape) for part, x in zip(parts, counters, strict=True)]

    def arranged(drawn: list[jax.Array]) -> list[jax.Array]:
        return list(map(_arranged, drawn, layouts))

    with jax.sharding.use_abstract_mesh(mesh):
        words, _ = lax.optimization_barrier((words, leaves))  # As in `_draw`.
        counters = sharding.automatic(all_counters, of_blocks)(words)
        of_drawn = [jax.P(None, *spec) for spec in of_blocks]
        draw = jax.shard_map(
            on_one_device, in_specs=(jax.P(), of_blocks), out_specs=of_drawn, check_vma=False
        )
        drawn = sharding.automatic(arranged, specs)(draw(jax.reshard(words, jax.P()), counters))
        return [noise.astype(x.dtype) for noise, x in zip(drawn, leaves, strict=True)]


def _first_blocks(layouts: Sequence[_Layout]) -> dict[int, int]:
    """The number of each leaf's first block, by the leaf's place. The smallest leaf comes first."""
    starts, start = {}, 0
    for i in sorted(range(len(layouts)), key=lambda i: layouts[i].size):
        starts[i] = start
        start += layouts[i].size
    return starts


def box_muller(high: jax.Array, low: jax.Array, dtype: Any) -> list[jax.Array]:
    """Two Gaussians from two words. The radius reads 48 bits, so it reaches √(2 · 49 · ln 2) = 8.24.

    The angle takes its leading 16 bits from the rest. Its finer ones are the radius's finest.
    """
    uniform = _uniform(high, low, dtype)
    logarithm = jnp.log(uniform)
    if dtype == jnp.float32:  # It rounds the largest uniforms to 1, which would give no noise at all.
        logarithm = jnp.where(high < _NEARLY_ONE, logarithm, -_uniform(~high, ~low, dtype))
    radius = jnp.sqrt(jnp.maximum(-2 * logarithm, 0))
    turns = lax.bitcast_convert_type(chacha.rotate(low, 16), jnp.int32).astype(dtype) * 2.0**-32
    angle = 2 * math.pi * jnp.where(low == 0, 2.0**-33, turns)  # The sine of 0 would be no noise either.
    return [radius * jnp.cos(angle), radius * jnp.sin(angle)]


def _uniform(high: jax.Array, low: jax.Array, dtype: Any) -> jax.Array:
    """In (0, 1), from 48 bits. The complement of the bits gives `1 - uniform`."""
    return high.astype(dtype) * 2.0**-32 + ((low >> np.uint32(16)).astype(dtype) + 0.5) * 2.0**-48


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


def _together(layouts: Sequence[_Layout], cipher: _Cipher, words: jax.Array) -> list[jax.Array]:
    """The first leaves, whole on every device."""
    parts = _stream(words, [layout.size for layout in layouts], cipher)
    return [sharding.constrained(leaf, jax.P()) for leaf in map(_arranged, parts, layouts)]


def _stream(
    words: jax.Array, sizes: Sequence[int], cipher: _Cipher, counters: jax.Array | None = None
) -> list[jax.Array]:
    """`[16, size]` for each size, filled a chunk at a time. Without `counters`, blocks count from 0."""
    total = sum(sizes)
    chunks = max(-(-total // cipher.chunk), 1)
    chunk = -(-total // chunks)
    if total >= 2**31:
        raise ValueError("a secret key draws at most 2**35 elements of noise on one device. Use a mesh.")

    def fill(number: jax.Array, stream: jax.Array) -> jax.Array:
        offset = number * chunk
        indices = jnp.asarray(offset, jnp.uint32) + jnp.arange(chunk, dtype=jnp.uint32)
        if counters is not None:
            indices = counters.at[indices].get(mode="clip")
        drawn = _gaussians(words, _two_words(0), indices, cipher.dtype, cipher.one_kernel)
        return lax.dynamic_update_slice_in_dim(stream, drawn, offset, axis=1)

    empty = sharding.vary(
        jnp.zeros((BLOCK_WORDS, chunks * chunk), cipher.dtype), sharding.varying_axes(words)
    )
    stream = lax.fori_loop(0, chunks, fill, empty)
    return [lax.slice_in_dim(stream, a, b, axis=1) for a, b in pairwise(accumulate(sizes, initial=0))]


@jax.jit(static_argnums=(0, 1))
def _alone(layout: _Layout, cipher: _Cipher, words: jax.Array, start: jax.Array) -> jax.Array:
    """One leaf, whose first block has the number `start`."""
    drawn = _gaussians(words, start, _counters(layout), cipher.dtype, cipher.one_kernel)
    # If the 16 words of a block were split among devices, every round would exchange them.
    whole_blocks = jax.P(None, *[jax.P.UNCONSTRAINED] * len(layout.blocks))
    return _arranged(sharding.constrained(drawn, whole_blocks), layout)


def _counters(layout: _Layout) -> jax.Array:
    """0, 1, 2, ... in the shape of the blocks. Unlike a reshaped range, it can be sharded along any axis."""
    indices = jnp.zeros(layout.blocks, jnp.uint32)
    for axis, length in enumerate(layout.blocks):
        indices = indices * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, layout.blocks, axis)
    return indices


def _two_words(number: int) -> np.ndarray:
    return np.array(divmod(number, 2**32), np.uint32)


def _gaussians(
    words: jax.Array, start: Any, indices: jax.Array, dtype: Any, one_kernel: bool = False
) -> jax.Array:
    """`[16, *indices.shape]`, from the blocks `start + indices`. `start` is a high and a low word."""
    low = start[1] + indices
    high = start[0] + (low < indices).astype(jnp.uint32)

    def draw(repeat: int) -> jax.Array:
        nonce = high, repeat, Purpose.NOISE
        if one_kernel:
            state = chacha.blocks_in_one_kernel(words, low, nonce)
            cosines, sines = zip(*map(partial(box_muller, dtype=dtype), state[:8], state[8:]), strict=True)
            # Without the barrier, XLA could run the cipher again for each row of the stack.
            return jnp.stack(lax.optimization_barrier(cosines + sines))
        block = chacha.blocks(words, low, nonce)
        return jnp.concatenate(lax.optimization_barrier(box_muller(block[:8], block[8:], dtype)))

    # One draw has too few random bits to fill a float64, whose last digits would then show the sum's.
    return (draw(0) + draw(1)) * math.sqrt(0.5) if dtype == jnp.float64 else draw(0)


def _arranged(drawn: jax.Array, layout: _Layout) -> jax.Array:
    """The 16 Gaussians of each block side by side, in the leaf's shape."""
    axis, padded = layout.axis, list(layout.blocks)
    padded[axis] *= BLOCK_WORDS
    side_by_side = jnp.moveaxis(drawn.reshape(BLOCK_WORDS, *layout.blocks), 0, axis + 1).reshape(padded)
    return lax.slice_in_dim(side_by_side, 0, (layout.shape or (1,))[axis], axis=axis).reshape(layout.shape)
