"""Which leaves of `params` are differentiated, and how results are put back in its shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._inputs import flax_nnx, keras_variables
from pergrad._inputs.arrays import check_concrete_shape, from_numpy, is_array, is_inexact
from pergrad._inputs.prefix import assign


@dataclass(frozen=True)
class Params:
    """`params`, taken apart.

    Attributes:
      leaves: the floating-point arrays that are differentiated.
      paths: the `keystr` of each, or the path of a Keras variable.
      rebuild: `leaves -> params`.
      like: `one result for each leaf -> a tree like params`, with None for the other leaves.
    """

    leaves: list[jax.Array]
    paths: list[str]
    rebuild: Callable[[Sequence[Any]], Any]
    like: Callable[[Sequence[Any]], Any]

    def warn_of_state(self, caller: str) -> None:
        """Flax's fp8 layers keep their scales among the parameters."""
        if path := next((path for path in self.paths if "_overwrite_with_gradient" in path), None):
            warn(
                f"{caller}: params{path} is state that comes back in place of a gradient. Here it is summed "
                "over the examples, counts in their norms, and is clipped. Leave the collection out with "
                "wrt, as in wrt={'params': True, '_overwrite_with_gradient': False}."
            )


def trainable(params: Any) -> Any:
    """The tree that gradients are shaped like: `params`, or the `nnx.Param`s of NNX modules."""
    nnx, params = flax_nnx.api(), flax_nnx.with_plain_variables(params)
    return nnx.state(params, nnx.Param) if flax_nnx.holds_module(params) else keras_variables.values(params)


def split(params: Any, wrt: Any, caller: str, move: Callable[[Any], Any] = lambda x: x) -> Params:
    """`move` is applied to every leaf first."""
    params = flax_nnx.with_plain_variables(params)
    nnx, is_module = flax_nnx.api(), flax_nnx.holds_module(params)
    is_nnx = is_module or flax_nnx.is_state(params)
    if (
        callable(wrt)
        and not _is_mask(wrt)
        and not (flax_nnx.is_filter(wrt) if is_nnx else isinstance(wrt, type))
    ):
        wrt = wrt(nnx.state(params, nnx.Param) if is_module else params)
    is_mask = _is_mask(wrt)
    if not is_module and (is_mask or not is_nnx):
        return _split_tree(params, _selected(params, wrt, caller), caller, move)
    if is_mask:
        paths = nnx.to_flat_state(state := nnx.state(params, nnx.Param))
        wrt = nnx.Param if wrt is None else flax_nnx.filter_of(paths, _selected(state, wrt, caller))
    # The graph keeps a Param that two layers share as one leaf, where the pytree would make it two.
    graph, state, rest = (
        nnx.split(params, wrt, ...) if is_module else (None, *nnx.split_state(params, wrt, ...))
    )
    inner, rest = (
        _split_tree(state, [True] * len(jax.tree.leaves(state)), caller, move),
        jax.tree.map(move, rest),
    )
    merge = partial(nnx.merge, graph, copy=True) if is_module else nnx.merge_state
    return replace(inner, rebuild=lambda leaves: merge(inner.rebuild(leaves), rest))


def _is_mask(wrt: Any) -> bool:
    return all(isinstance(x, bool | np.bool_) for x in jax.tree.leaves(wrt))


def _selected(params: Any, wrt: Any, caller: str) -> list[bool]:
    """For each leaf, whether `wrt` chooses it and its framework lets it train."""
    leaves = jax.tree.leaves(params)
    free = [
        may and (not keras_variables.is_variable(x) or x.trainable)
        for x, may in zip(leaves, flax_nnx.may_train(params), strict=True)
    ]
    if wrt is None:
        return free
    flags, groups = assign(wrt, params, f"{caller}: wrt")
    for flag in flags:
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(
                f"{caller}: wrt holds {flag!r}. Pass a tree of Python bools like params or a prefix of it, "
                "or for an NNX module an NNX filter."
            )
    return [may and bool(flags[group]) for may, group in zip(free, groups, strict=True)]


def _split_tree(params: Any, selected: Sequence[bool], caller: str, move: Callable[[Any], Any]) -> Params:
    given, tree = jax.tree.flatten_with_path(params)
    paths = [x.path if keras_variables.is_variable(x) else jax.tree_util.keystr(path) for path, x in given]
    if len({*paths}) < len(paths):  # Keras lets two variables have one path.
        paths = [name + jax.tree_util.keystr(path) for name, (path, _) in zip(paths, given, strict=True)]
    items = [move(x) for x in keras_variables.values([x for _, x in given])]
    chosen = [i for i, x in enumerate(items) if selected[i] and is_inexact(x)]
    if not chosen:
        found = sorted({str(x.dtype) if is_array(x) else type(x).__name__ for x in items})
        raise TypeError(
            f"{caller}: params has no floating-point array to differentiate (its leaves: "
            f"{', '.join(found) or 'none'}). Pass the parameters first, as float or complex arrays, and "
            "choose at least one if you pass wrt."
        )

    def fill(values: Sequence[Any], others: Sequence[Any]) -> Any:
        given = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(i, other) for i, other in enumerate(others)])

    for i in chosen:
        check_concrete_shape(items[i], f"{caller}: params{paths[i]}")
    carried = [None if selected[i] and is_inexact(x) else from_numpy(x) for i, x in enumerate(items)]
    return Params(
        leaves=[jnp.asarray(items[i]) for i in chosen],
        paths=[paths[i] for i in chosen],
        rebuild=lambda leaves: fill(leaves, carried),
        like=lambda results: fill(results, [None] * len(items)),
    )
