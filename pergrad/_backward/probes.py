"""Probes: zeros whose cotangents carry arrays out of the backward pass.

A cotangent has to be a float, so an integer travels as floats that hold 16 of its bits each, exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from pergrad._inputs.arrays import is_key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Digits:
    """An array of `dtype` in base 2¹⁶, highest digit first.

    With `key_impl`, it is the data of random keys.
    """

    digits: list[jax.Array]
    dtype: Any = field(metadata={"static": True})
    key_impl: Any = field(metadata={"static": True})

    @staticmethod
    def of(x: jax.Array) -> "_Digits":
        key_impl = None
        if is_key(x):
            x, key_impl = jax.random.key_data(x), jax.random.key_impl(x)
        high, digits = x, []
        for _ in range(x.dtype.itemsize // 2 - 1):
            digits.append(high & 0xFFFF)
            high = high >> 16
        return _Digits([digit.astype(jnp.float32) for digit in (high, *digits[::-1])], x.dtype, key_impl)

    def array(self) -> jax.Array:
        x = self.digits[0].astype(self.dtype)
        for digit in self.digits[1:]:
            x = x << 16 | digit.astype(self.dtype)
        return x if self.key_impl is None else jax.random.wrap_key_data(x, impl=self.key_impl)


def encode(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else _Digits.of(x), tree)


def decode(tree: Any) -> Any:
    def is_encoded(x: Any) -> bool:
        return isinstance(x, _Digits)

    return jax.tree.map(lambda x: x.array() if is_encoded(x) else x, tree, is_leaf=is_encoded)


def result_types(function: Callable[..., Any], *args: Any) -> Any:
    """Like `jax.eval_shape`, which drops shardings on a mesh that is only partly explicit."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.out_avals)


def zeros(types: Any, loops: tuple[int, ...] = ()) -> Any:
    """Zeros of the given types, shardings included, repeated along new leading axes."""
    return jax.tree.map(lambda aval: jax.lax.broadcast(_zeros_like(aval), loops), types)


def _zeros_like(aval: Any) -> jax.Array:
    if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jnp.zeros(
            aval.shape, aval.dtype, out_sharding=aval.sharding if any(aval.sharding.spec) else None
        )
    return ad.zeros_like_aval(aval)
