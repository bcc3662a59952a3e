"""Which leaves of `params` are differentiated, and how results are put back in its shape."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclass(frozen=True)
class Params:
    """`params`, taken apart.

    Attributes:
      leaves: the floating-point arrays that are differentiated.
      paths: the `keystr` of each.
      own_keys: the random keys that an NNX module holds. They are traced, to see if the loss uses them.
      rebuild: `(leaves, own_keys) -> params`.
      like: `one result for each leaf -> a tree like params`, with None for the other leaves.
    """

    leaves: list[jax.Array]
    paths: list[str]
    own_keys: list[jax.Array]
    rebuild: Callable[[Sequence[Any], Sequence[Any]], Any]
    like: Callable[[Sequence[Any]], Any]


def is_array(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def is_key(x: Any) -> bool:
    return is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_typed_key(key: Any, caller: str) -> jax.Array:
    if not is_key(key) and getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key) or key.shape != ():
        raise TypeError(f"{caller}: key is {key!r}. Pass one PRNG key, such as jax.random.key(seed).")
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


def trainable(params: Any) -> Any:
    """The tree that gradients are shaped like: `params`, or the `nnx.Param`s of NNX modules."""
    nnx = sys.modules.get("flax.nnx")
    return nnx.state(params, nnx.Param) if nnx and _holds_module(nnx, params) else params


def split(params: Any, caller: str, move: Callable[[Any], Any]) -> Params:
    """`move` is applied to every leaf first."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not _holds_module(nnx, params):
        return _split_tree(jax.tree.map(move, params), caller)
    # The graph keeps a Param that two layers share as one leaf, where the pytree would make it two.
    graph, *states = nnx.split(params, nnx.Param, nnx.RngKey, ...)
    state, keys, rest = jax.tree.map(move, states)
    inner = _split_tree(state, caller)
    own_keys, key_tree = jax.tree.flatten(keys)

    def rebuild(leaves: Sequence[Any], own_keys: Sequence[Any]) -> Any:
        return nnx.merge(
            graph, inner.rebuild(leaves, ()), jax.tree.unflatten(key_tree, own_keys), rest, copy=True
        )

    return Params(inner.leaves, inner.paths, own_keys, rebuild, inner.like)


def _holds_module(nnx: Any, params: Any) -> bool:
    nodes = jax.tree.leaves(params, is_leaf=lambda x: isinstance(x, nnx.Module))
    return any(isinstance(node, nnx.Module) for node in nodes)


def _split_tree(params: Any, caller: str) -> Params:
    items, tree = jax.tree.flatten_with_path(params)
    chosen = [
        i
        for i, ((_, x), free) in enumerate(zip(items, _may_train(params), strict=True))
        if free and is_inexact(x)
    ]
    if not chosen:
        found = sorted({str(x.dtype) if is_array(x) else type(x).__name__ for _, x in items})
        raise TypeError(
            f"{caller}: params has no floating-point array to differentiate (its leaves: "
            f"{', '.join(found) or 'none'}). Pass the parameters first, as float or complex arrays."
        )

    def fill(values: Sequence[Any], others: Sequence[Any]) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(i, other) for i, other in enumerate(others)])

    carried = [x if is_inexact(x) else from_numpy(x) for _, x in items]
    return Params(
        leaves=[jnp.asarray(items[i][1]) for i in chosen],
        paths=[jax.tree_util.keystr(items[i][0]) for i in chosen],
        own_keys=[],
        rebuild=lambda leaves, _: fill(leaves, carried),
        like=lambda results: fill(results, [None] * len(items)),
    )


def _may_train(params: Any) -> list[bool]:
    """For each leaf, False if it is in an NNX variable that is no `nnx.Param`."""
    nnx = sys.modules.get("flax.nnx")
    variable, param = (nnx.Variable, nnx.Param) if nnx else ((), ())
    nodes = jax.tree.leaves(params, is_leaf=lambda x: isinstance(x, variable))
    return [isinstance(n, param) or not isinstance(n, variable) for n in nodes for _ in jax.tree.leaves(n)]
