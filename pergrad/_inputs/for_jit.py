"""A model or other arguments, split for `jit`: arrays are traced, and every other leaf is static."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._inputs import flax_nnx, keras_variables, parameters
from pergrad._inputs.arrays import is_array, is_key, is_one_key

_ARRAY, _KEY = object(), object()


@dataclass(frozen=True)
class Template:
    """A tree without its arrays. It can be hashed, so `jit` compiles once for each."""

    tree: Any
    leaves: tuple[Any, ...]
    types: tuple[type, ...]  # 1, 1.0 and True are equal, and trace differently.

    def fill(self, arrays: Sequence[Any], keys: Sequence[Any]) -> Any:
        more_arrays, more_keys = iter(arrays), iter(keys)
        leaves = [
            next(more_arrays) if x is _ARRAY else next(more_keys) if x is _KEY else x for x in self.leaves
        ]
        return jax.tree.unflatten(self.tree, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """A tree as its single typed keys, its other arrays, and the rest."""

    arrays: list[Any]
    keys: list[jax.Array]
    template: Template = jax.tree.static()

    def join(self) -> Any:
        return self.template.fill(self.arrays, self.keys)

    def placed(self, everywhere: Any) -> "Split":
        """Arrays that are on no mesh are copied to the run's devices, once for all the parts of a step."""

        def place(x: Any) -> jax.Array:
            if isinstance(getattr(x, "sharding", None), jax.NamedSharding):
                return x
            if is_key(x):  # Between processes, device_put takes only numbers.
                return jax.random.wrap_key_data(place(jax.random.key_data(x)), impl=jax.random.key_impl(x))
            return jax.device_put(jnp.asarray(x), everywhere)

        def placed(arrays: list[Any]) -> list[Any]:
            return [x if everywhere is None and isinstance(x, jax.Array) else place(x) for x in arrays]

        return replace(self, arrays=placed(self.arrays), keys=placed(self.keys))


def split(tree: Any, caller: str) -> Split:
    leaves, structure = jax.tree.flatten(keras_variables.values(tree))
    marks = [x if not is_array(x) else _KEY if is_one_key(x) else _ARRAY for x in leaves]
    for x in marks:
        if type(x).__hash__ is None:
            raise TypeError(
                f"{caller}: an argument holds a {type(x).__name__}, which is no array and cannot be "
                "hashed, so the call cannot be compiled. Convert it, or bind it with functools.partial."
            )
    arrays = [x for x, mark in zip(leaves, marks, strict=True) if mark is _ARRAY]
    keys = [x for x, mark in zip(leaves, marks, strict=True) if mark is _KEY]
    return Split(arrays, keys, Template(structure, tuple(marks), tuple(map(type, marks))))


def split_model(params: Any, wrt: Any, caller: str) -> Split:
    """`params` and `wrt`, with what a framework keeps outside the pytree."""
    if any(map(keras_variables.is_variable, jax.tree.leaves(params))):
        # Only a variable knows whether it is frozen, and its value is all that enters jit.
        chosen = parameters.split(params, wrt, caller)
        true_or_none = chosen.like([True] * len(chosen.leaves))
        wrt = jax.tree.map(lambda _, flag: flag is not None, params, true_or_none)
    params = flax_nnx.with_plain_variables(params)
    wrt = jax.tree.map(lambda flag: bool(flag) if isinstance(flag, np.bool_) else flag, wrt)
    # The graph keeps a Param that two layers share as one leaf, where the pytree would make it two.
    graph, state = flax_nnx.api().split(params) if flax_nnx.holds_module(params) else (None, params)
    return split((graph, state, wrt), caller)


def join_model(model: Split) -> tuple[Any, Any]:
    graph, state, wrt = model.join()
    return state if graph is None else flax_nnx.api().merge(graph, state), wrt
