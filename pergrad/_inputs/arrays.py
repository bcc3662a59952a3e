"""Telling kinds of leaf apart."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_array(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def is_key(x: Any) -> bool:
    return is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def is_one_key(x: Any) -> bool:
    return is_key(x) and x.shape == ()


def as_typed_key(key: Any, caller: str) -> jax.Array:
    if not is_key(key) and getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_one_key(key):
        # The value may be a secret in the wrong form, so only its type is named.
        found = f"{key.dtype}{list(key.shape)}" if is_array(key) else f"of type {type(key).__name__}"
        raise TypeError(
            f"{caller}: key is {found}. Pass one PRNG key, such as jax.random.key(seed). Where a "
            "secret_key() is taken, so are its eight words, as np.asarray(words, np.uint32)."
        )
    typed: jax.Array = key
    return typed


def is_inexact(x: Any) -> bool:
    return is_array(x) and bool(jnp.issubdtype(x.dtype, jnp.inexact))


def from_numpy(x: Any) -> Any:
    """A numeric NumPy array as a concrete JAX array, which a traced index can index."""
    if isinstance(x, np.ndarray) and (x.dtype == bool or jnp.issubdtype(x.dtype, jnp.number)):
        with jax.ensure_compile_time_eval():
            return jnp.asarray(x)
    return x


def check_concrete_shape(x: Any, what: str) -> None:
    if not all(isinstance(size, int | np.integer) for size in x.shape):
        raise TypeError(
            f"{what} has the symbolic shape {x.shape}, but methods are chosen from sizes. Export for fixed "
            "sizes, and pad a smaller batch with examples whose example_weights are 0."
        )
