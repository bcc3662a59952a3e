"""Probes: zeros whose cotangents carry arrays out of the backward pass.

A cotangent has to be a float, so an int32 travels as two that hold 16 bits each, exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from pergrad._devices import sharding


class _Halves(NamedTuple):
    high: jax.Array
    low: jax.Array


class _Flag(NamedTuple):
    value: jax.Array


def encode(tree: Any) -> Any:
    def leaf(x: jax.Array) -> Any:
        if x.dtype == bool:
            return _Flag(x.astype(jnp.float32))
        if jnp.issubdtype(x.dtype, jnp.integer):
            assert x.dtype == jnp.int32
            return _Halves((x >> 16).astype(jnp.float32), (x & 0xFFFF).astype(jnp.float32))
        return x

    return jax.tree.map(leaf, tree)


def decode(tree: Any) -> Any:
    def leaf(x: Any) -> Any:
        if isinstance(x, _Halves):
            return x.high.astype(jnp.int32) << 16 | x.low.astype(jnp.int32)
        return x.value != 0 if isinstance(x, _Flag) else x

    return jax.tree.map(leaf, tree, is_leaf=lambda x: isinstance(x, _Halves | _Flag))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A tree whose float32 scalars travel as one array, since a scan takes a kernel to stack each array."""

    scalars: jax.Array
    others: list[Any]
    tree: Any = field(metadata={"static": True})

    def unpack(self) -> Any:
        scalars = iter(jnp.unstack(self.scalars, axis=-1))
        return jax.tree.unflatten(self.tree, [next(scalars) if x is None else x for x in self.others])


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    small = [x.shape == () and x.dtype == jnp.float32 and not sharding.varying_axes(x) for x in leaves]
    scalars = jnp.array(list(compress(leaves, small)), jnp.float32)
    return Packed(scalars, [None if s else x for s, x in zip(small, leaves, strict=True)], structure)


def result_types(function: Callable[..., Any], *args: Any) -> Any:
    """Like `jax.eval_shape`, which drops shardings on a mesh that is only partly explicit."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.out_avals)


def zeros(types: Any, loops: tuple[int, ...] = ()) -> Any:
    """Zeros of the given types, shardings included, repeated along new leading axes."""
    return jax.tree.map(lambda aval: jax.lax.broadcast(ad.zeros_like_aval(aval), loops), types)
