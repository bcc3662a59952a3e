"""Which leaves of `params` are differentiated, and how results are put back in its shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._inputs import flax_nnx


@dataclass(frozen=True)
class Params:
    """`params`, taken apart.

    Attributes:
      leaves: the floating-point arrays that are differentiated.
      paths: the `keystr` of each.
      rebuild: `leaves -> params`.
      like: `one result for each leaf -> a tree like params`, with None for the other leaves.
    """

    leaves: list[jax.Array]
    paths: list[str]
    rebuild: Callable[[Sequence[Any]], Any]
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
    nnx = flax_nnx.api()
    return nnx.state(params, nnx.Param) if flax_nnx.holds_module(params) else params


def split(params: Any, caller: str, move: Callable[[Any], Any]) -> Params:
    """`move` is applied to every leaf first."""
    if not flax_nnx.holds_module(params):
        return _split_tree(jax.tree.map(move, params), caller)
    # The graph keeps a Param that two layers share as one leaf, where the pytree would make it two.
    nnx = flax_nnx.api()
    graph, *states = nnx.split(params, nnx.Param, ...)
    state, rest = jax.tree.map(move, states)
    inner = _split_tree(state, caller)
    return replace(inner, rebuild=lambda leaves: nnx.merge(graph, inner.rebuild(leaves), rest, copy=True))


def _split_tree(params: Any, caller: str) -> Params:
    items, tree = jax.tree.flatten_with_path(params)
    chosen = [
        i
        for i, ((_, x), free) in enumerate(zip(items, flax_nnx.may_train(params), strict=True))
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
        rebuild=lambda leaves: fill(leaves, carried),
        like=lambda results: fill(results, [None] * len(items)),
    )
