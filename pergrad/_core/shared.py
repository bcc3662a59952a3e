"""Arrays that all examples share, among those that have a row for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Shared(NamedTuple):
    """`row` has a leading axis of size 1, so that selecting or joining examples leaves its values whole."""

    row: jax.Array

    @staticmethod
    def of(value: jax.Array) -> "Shared":
        return Shared(jax.lax.broadcast(value, (1,)))

    @property
    def value(self) -> jax.Array:
        return jax.lax.squeeze(self.row, [0])


def is_shared(x: Any) -> bool:
    return isinstance(x, Shared)


def map_rows(function: Callable[[Any], Any], tree: Any, shared: Callable[[Any], Any] = lambda x: x) -> Any:
    """Apply `function` to the arrays with a row for each example, and `shared` to the others."""
    return jax.tree.map(
        lambda x: Shared(shared(x.row)) if is_shared(x) else function(x), tree, is_leaf=is_shared
    )
