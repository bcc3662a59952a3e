"""Standard Gaussian noise for the leaves of a sum, from a secret key or from one of JAX's own.

Stored runs continue their noise, so the values that a key gives may not change.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import real_dtype
from pergrad._devices import sharding
from pergrad._privacy import gaussian, keys
from pergrad._privacy.keys import Purpose


def draw(key: jax.Array, leaves: Sequence[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
    """Noise like each leaf, and the next step's key. Both parts of a complex number get a whole unit."""
    if keys.is_secret(key):
        return _from_secret_key(key, leaves), keys.derive(key, Purpose.NEXT_STEP)
    next_key, *own = jax.random.split(key, len(leaves) + 1)
    return list(map(_from_jax_key, own, leaves)), next_key


def for_count(key: jax.Array, count: jax.Array) -> jax.Array:
    """Noise for `adapt_bound`. From a secret key it is independent of a gradient's noise."""
    if keys.is_secret(key):
        return gaussian.like(keys.derive(key, Purpose.COUNT), [count])[0]
    return jax.random.normal(key, count.shape, count.dtype)


def _for_this_device(key: jax.Array, axes: frozenset[Any]) -> jax.Array:
    """Inside `shard_map`, devices that hold different parts of a parameter must draw different numbers."""
    for axis in sorted(axes, key=str):
        key = jax.random.fold_in(key, lax.axis_index(axis))
    return key


def _from_jax_key(key: jax.Array, leaf: jax.Array) -> jax.Array:
    def normal(key: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            return lax.complex(*jax.random.normal(key, (2, *leaf.shape), real_dtype(leaf.dtype)))
        return jax.random.normal(key, leaf.shape, leaf.dtype)

    key = _for_this_device(key, sharding.varying_axes(leaf))
    return sharding.automatic(normal, sharding.spec_of(leaf))(key)


def _from_secret_key(key: jax.Array, leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """Leaves that are split over the same manual axes are drawn together. Outside `shard_map`, all are."""
    groups: dict[frozenset[Any], list[int]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(sharding.varying_axes(leaf), []).append(i)
    noise: dict[int, jax.Array] = {}
    for number, (axes, members) in enumerate(groups.items()):
        own_key = _for_this_device(keys.derive(key, Purpose.SHARDS, number), axes) if axes else key
        noise.update(zip(members, _real_or_complex(own_key, [leaves[i] for i in members]), strict=True))
    return [noise[i] for i in range(len(leaves))]


def _real_or_complex(key: jax.Array, leaves: Sequence[jax.Array]) -> list[jax.Array]:
    parts, tree = jax.tree.flatten([(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in leaves])
    drawn = jax.tree.unflatten(tree, gaussian.like(key, parts))
    return [lax.complex(*x) if isinstance(x, tuple) else x for x in drawn]
