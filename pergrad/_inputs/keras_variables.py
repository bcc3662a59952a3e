"""Keras variables among the parameters. Keras is optional, and is used only if the user imported it."""

import sys
from typing import Any

import jax


def is_variable(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("keras"), "Variable", ()))


def values(tree: Any) -> Any:
    """`tree` with each variable replaced by its value."""
    if not any(map(is_variable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: x.value if is_variable(x) else x, tree)
