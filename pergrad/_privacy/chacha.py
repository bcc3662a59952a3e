"""The ChaCha20 block function of RFC 8439, on an array of counters. All secret randomness comes from it.

A block's state is a 4×4 matrix of words. A round mixes each column, or each diagonal. `blocks` holds the
state as four rows, in a loop that compiles quickly. `blocks_in_one_kernel` writes the rounds out, for a GPU's
noise.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from pergrad._devices import sharding

KEY_WORDS, BLOCK_WORDS = 8, 16
_CONSTANTS = np.frombuffer(b"expand 32-byte k", "<u4")
_ROUNDS = 20
_COLUMNS = (0, 4, 8, 12), (1, 5, 9, 13), (2, 6, 10, 14), (3, 7, 11, 15)
_DIAGONALS = (0, 5, 10, 15), (1, 6, 11, 12), (2, 7, 8, 13), (3, 4, 9, 14)


def blocks(key: jax.Array, counter: jax.Array, nonce: Sequence[ArrayLike]) -> jax.Array:
    """`uint32[16, *counter.shape]`: the block for each counter, under a key of 8 words and a nonce of 3.

    Blocks never meet each other, so the compiler can shard the counter's axes in any way.
    """

    def row(words: jax.Array) -> jax.Array:
        return lax.broadcast_in_dim(words, (4, *counter.shape), (0,))

    position = [jnp.broadcast_to(jnp.asarray(word, jnp.uint32), counter.shape) for word in (counter, *nonce)]
    first = [row(jnp.asarray(_CONSTANTS)), row(key[:4]), row(key[4:]), jnp.stack(position)]
    first = [sharding.vary(x, sharding.varying_axes(first)) for x in first]
    last = lax.fori_loop(0, _ROUNDS // 2, _double_round, first)
    # The barrier keeps the concatenation out of the reader's kernel, which would then not be vectorised.
    return lax.optimization_barrier(jnp.concatenate([x + y for x, y in zip(first, last, strict=True)]))


def blocks_in_one_kernel(key: jax.Array, counter: jax.Array, nonce: Sequence[ArrayLike]) -> list[jax.Array]:
    """The 16 words of `blocks`, by element-wise operations alone.

    XLA fuses those into one GPU kernel, where each round of the loop would go through memory. It takes about
    ten seconds to do so, for each place that calls this.
    """
    words = *_CONSTANTS, *key, counter, *nonce
    first = [jnp.broadcast_to(jnp.asarray(word, jnp.uint32), counter.shape) for word in words]
    state = list(first)
    for a, b, c, d in (_COLUMNS + _DIAGONALS) * (_ROUNDS // 2):
        state[a], state[b], state[c], state[d] = _quarter_round(state[a], state[b], state[c], state[d])
    return [x + y for x, y in zip(first, state, strict=True)]


def rotate(word: jax.Array, bits: int) -> jax.Array:
    return (word << np.uint32(bits)) | (word >> np.uint32(32 - bits))


def _double_round(_: jax.Array, rows: list[jax.Array]) -> list[jax.Array]:
    diagonals = _shift(_quarter_round(*rows), -1)
    # Without the barrier, XLA computes the first round again for each row of the second.
    return _shift(_quarter_round(*lax.optimization_barrier(diagonals)), 1)


def _shift(rows: Sequence[jax.Array], direction: int) -> list[jax.Array]:
    """Roll row r along by r places, so that the diagonals become the columns, or the reverse."""
    cuts = [-direction * r % 4 for r in range(4)]
    return [jnp.concatenate([x[cut:], x[:cut]]) if cut else x for x, cut in zip(rows, cuts, strict=True)]


def _quarter_round(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> list[jax.Array]:
    """On four words, or on four rows, which mixes all the columns at once."""
    for first, second in (16, 12), (8, 7):
        a += b
        d = rotate(d ^ a, first)
        c += d
        b = rotate(b ^ c, second)
    return [a, b, c, d]
