"""Arrays that all examples share, among those that have a row for each.

Users select and join examples by mapping over every array, which reaches the shared ones too. Those then lose
or repeat their one row, so each example carries a stamp of the values that it belongs with.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


@dataclass(frozen=True)
class _Before:
    """The row that a map is about to change. It counts for nothing in the tree's structure."""

    row: Callable[[], Any] = field(compare=False, repr=False)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Shared:
    """`row` has a leading axis of size 1, so that selecting or joining examples leaves its values whole."""

    row: jax.Array

    @staticmethod
    def of(value: jax.Array) -> "Shared":
        return Shared(lax.broadcast(value, (1,)))

    @property
    def value(self) -> jax.Array:
        return lax.squeeze(self.row, [0])

    def tree_flatten(self) -> tuple[tuple[jax.Array], _Before]:
        return (self.row,), _Before(weakref.ref(self.row) if _is_array(self.row) else lambda: None)

    @classmethod
    def tree_unflatten(cls, before: _Before, children: Any) -> "Shared":
        """A slice that starts after the first example leaves no row, and gets the old one back."""
        (row,), old = children, before.row()
        return cls(old if old is not None and _is_array(row) and row.shape == (0, *old.shape[1:]) else row)


def _is_array(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray)


def is_shared(x: Any) -> bool:
    return isinstance(x, Shared)


def shared_rows(tree: Any) -> list[jax.Array]:
    return [x.row for x in jax.tree.leaves(tree, is_leaf=is_shared) if is_shared(x)]


def map_rows(function: Callable[[Any], Any], tree: Any, shared: Callable[[Any], Any] = lambda x: x) -> Any:
    """Apply `function` to the arrays with a row for each example, and `shared` to the others."""
    return jax.tree.map(
        lambda x: Shared(shared(x.row)) if is_shared(x) else function(x), tree, is_leaf=is_shared
    )


@jax.jit
def stamp_of(rows: list[jax.Array]) -> jax.Array:
    """A `uint32` hash of the values."""
    stamp, odd = jnp.uint32(0), np.uint32(0x9E3779B1)
    for row in lax.stop_gradient(rows):
        if jnp.issubdtype(row.dtype, jax.dtypes.prng_key):
            row = jax.random.key_data(row)
        for part in (row.real, row.imag) if jnp.iscomplexobj(row) else (row,):
            bits = lax.bitcast_convert_type(part.astype(jnp.float32), jnp.uint32)
            for axis in range(bits.ndim):
                bits = (bits ^ (bits >> 15)) * odd + lax.broadcasted_iota(jnp.uint32, bits.shape, axis)
            bits *= odd
            stamp = stamp * odd + (bits ^ (bits >> 15)).sum(dtype=jnp.uint32)
    return stamp
