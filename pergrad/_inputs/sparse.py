"""Sparse arrays in a batch. Their static shape holds the number of examples, so it has to be rewritten."""

import sys
from collections.abc import Sequence
from typing import Any

import jax


def is_class(kind: type) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and issubclass(kind, module.JAXSparse)


def _is_sparse(x: Any) -> bool:
    return is_class(type(x))


def check(args: Any, axes: Sequence[Any], caller: str) -> None:
    """Refuse a sparse array whose examples do not lie along a batch dimension. `axes` has each leaf's."""
    for path, x in jax.tree.leaves_with_path(args, is_leaf=_is_sparse):
        axis, axes = axes[0], axes[len(jax.tree.leaves(x)) :]
        if _is_sparse(x) and axis is not None and not 0 <= axis < getattr(x, "n_batch", 0):
            raise TypeError(
                f"{caller}: args{jax.tree_util.keystr(path)} is a sparse {type(x).__name__} whose axis "
                f"{axis} is not a batch dimension, so it cannot be split into examples. Build it with "
                "BCOO.fromdense(x, n_batch=1) or x.update_layout(n_batch=1), or pass x.todense()."
            )


def refit(args: Any, originals: Any) -> Any:
    """Give each sparse array of `args` the batch dimensions that its data now has."""

    def one(old: Any, new: Any) -> Any:
        if not _is_sparse(old) or not getattr(old, "n_batch", 0):
            return new
        children, static = new.tree_flatten()
        batch = new.data.shape[: old.n_batch + new.data.ndim - old.data.ndim]
        if new.data.shape == old.data.shape:
            return new
        return type(new).tree_unflatten(static | {"shape": batch + old.shape[old.n_batch :]}, children)

    if not any(map(_is_sparse, jax.tree.leaves(originals, is_leaf=_is_sparse))):
        return args
    return jax.tree.map(one, originals, args, is_leaf=_is_sparse)
