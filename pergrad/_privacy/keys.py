"""Secret keys: a kind of JAX key whose generator is ChaCha20."""

import enum
import math
import secrets
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import Primitive
from jax.interpreters import mlir

from pergrad._core import compat
from pergrad._core.messages import warn
from pergrad._inputs.arrays import as_typed_key, is_key
from pergrad._privacy import chacha


class Purpose(enum.IntEnum):
    """The last word of the nonce. It keeps apart everything that is derived from one key."""

    BITS = 0
    SPLIT = 1
    FOLD_IN = 2
    NOISE = 3
    NEXT_STEP = 4
    COUNT = 5
    SHARDS = 6
    RUN = 7
    STAGE = 8


def secret_key() -> jax.Array:
    """A JAX key of 256 bits from the operating system, for the ChaCha20 generator.

    `dp_aggregate`, `add_dp_noise` and `adapt_bound` draw from it Gaussians whose tails reach 8.2 standard
    deviations. The noise is the same however the parameters are sharded. The key also works with
    `jax.random.split`, `fold_in` and `bits`, and with most of JAX's own distributions.

    With several processes, all must call it, and all get the first one's key. To store a key, store
    `jax.random.key_data(key)`. pergrad takes those eight words wherever it takes the key.

    Example:
      >>> jax.random.key_data(secret_key()).shape
      (8,)
    """
    if compat.is_tracing():
        warn(
            "secret_key: it was called under jit or another trace, so the compiled function will use the "
            "same key at every call. Call it outside, and pass the key in."
        )
    with jax.core.eval_context():
        return from_words(fresh_words())


def fresh_words() -> np.ndarray:
    """The data of a new secret key, the same on all processes."""
    words = np.frombuffer(secrets.token_bytes(4 * chacha.KEY_WORDS), "<u4")
    return np.asarray(multihost_utils.broadcast_one_to_all(words)) if jax.process_count() > 1 else words


def from_words(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_CHACHA20)


def is_secret(key: jax.Array) -> bool:
    return bool(jax.random.key_impl(key) == _CHACHA20)


def is_secret_data(x: Any) -> bool:
    return not is_key(x) and np.shape(x) == (chacha.KEY_WORDS,) and getattr(x, "dtype", None) == jnp.uint32


def as_key(key: Any, caller: str) -> jax.Array:
    """One typed key of any kind, from the key or from its data."""
    return from_words(warn_if_compiled_in(key, caller)) if is_secret_data(key) else as_typed_key(key, caller)


def data_shape(key: jax.Array) -> tuple[int, ...]:
    return jax.eval_shape(jax.random.key_data, key).shape


def warn_if_compiled_in(key: Any, caller: str) -> Any:
    """Gives the key or its data back. A secret one gives a warning if it becomes a constant."""
    if isinstance(key, jax.core.Tracer) or not compat.is_tracing():
        return key
    if is_secret_data(key):
        return _constant_p.bind(key, caller=caller)
    if is_key(key) and is_secret(key):
        return from_words(_constant_p.bind(jax.random.key_data(key), caller=caller))
    return key


def _lower_constant(context: Any, words: Any, *, caller: str) -> list[Any]:
    warn(
        f"{caller}: the secret key is compiled in as a constant, so it can reach JAX's cache on disk and "
        "dumps of the program. Call init outside jit, or pass the key or the state as an argument of the "
        "jitted function."
    )
    return [words]


# An identity. It warns when it is lowered, and so not under `eval_shape`, nor where nothing reads it.
_constant_p = Primitive("pergrad_secret_constant")
_constant_p.def_impl(lambda words, caller: jnp.asarray(words))
_constant_p.def_abstract_eval(lambda words, caller: words)
mlir.register_lowering(_constant_p, _lower_constant)


def restored(data: Any, like: jax.Array, caller: str) -> jax.Array:
    """The key with the stored `data`. It is of the kind of `like`, unless only another kind fits the data."""
    data = jnp.asarray(warn_if_compiled_in(data, caller))
    same_size = data.shape == data_shape(like)
    if is_secret_data(data) and not same_size:
        return from_words(data)
    if same_size or not is_secret(like):
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
    # A run that began with one of JAX's keys has been resumed with a secret one.
    default_kind = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0)))
    if data.shape != default_kind.shape:
        raise ValueError(
            f"{caller}: the state's key has the shape {data.shape}, and is no secret_key(). Pass a key of "
            "the kind that the run began with, or start the noise anew with the state that init gives."
        )
    warn(
        f"{caller}: the state holds one of JAX's own keys, so the run continues that key's noise, and the "
        "secret_key() is not used. To change over, replace this state by the one that init gives."
    )
    return jax.random.wrap_key_data(data)


def derive(key: jax.Array, purpose: Purpose, data: Any = 0) -> jax.Array:
    """A secret key that is independent of `key`, and of any that `jax.random` derives from it."""
    words = jax.random.key_data(key)
    return from_words(_keystream(words, chacha.KEY_WORDS, purpose, data))


@jax.jit(static_argnums=1)
def _keystream(key: jax.Array, count: int, purpose: Any, data: Any = 0) -> jax.Array:
    """The first `count` words, in the RFC's order."""
    size = -(-count // chacha.BLOCK_WORDS)
    if size > 2**32:
        raise ValueError(f"a secret key gives 2**36 words at once, not {count}. Split it, and draw in parts.")
    return chacha.blocks(key, jnp.arange(size, dtype=jnp.uint32), (0, data, purpose)).T.ravel()[:count]


def _seed(seed: jax.Array) -> jax.Array:
    raise TypeError("a key made from a seed is no secret. Call pergrad.secret_key().")


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    count = math.prod(shape) * chacha.KEY_WORDS
    return _keystream(key, count, Purpose.SPLIT).reshape(*shape, chacha.KEY_WORDS)


def _fold_in(key: jax.Array, data: Any) -> jax.Array:
    return _keystream(key, chacha.KEY_WORDS, Purpose.FOLD_IN, data)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    count = math.prod(shape)
    if width == 64:
        low, high = _keystream(key, 2 * count, Purpose.BITS).reshape(count, 2).astype(jnp.uint64).T
        return (low | (high << np.uint64(32))).reshape(shape)
    return _keystream(key, count, Purpose.BITS).astype(f"uint{width}").reshape(shape)


_NAME = "pergrad_chacha20"  # Checkpoints of typed keys hold it.
_SPEC = jax.extend.random.define_prng_impl(
    key_shape=(chacha.KEY_WORDS,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name=_NAME,
    tag="chacha20",
)
_CHACHA20 = compat.register_generator(_SPEC, _NAME)
