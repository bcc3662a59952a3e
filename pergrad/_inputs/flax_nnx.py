"""Flax NNX objects among the arguments. Flax is optional, and is used only if the user imported it."""

import inspect
import sys
from itertools import compress
from typing import Any

import jax

from pergrad._core.messages import warn
from pergrad._core.trial import trial


def api() -> Any:
    """The module `flax.nnx`, or None."""
    return sys.modules.get("flax.nnx")


def _kind(name: str) -> Any:
    """A class of NNX for `isinstance`, or without NNX one that nothing is an instance of."""
    return getattr(api(), name, ())


def _nodes(tree: Any, *kinds: str) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, tuple(map(_kind, kinds))))


def holds_module(tree: Any) -> bool:
    return any(isinstance(node, _kind("Module")) for node in _nodes(tree, "Module"))


def is_state(tree: Any) -> bool:
    return isinstance(tree, _kind("State"))


def with_plain_variables(tree: Any) -> Any:
    """A hijax variable is a leaf that hides its array. A copy has ordinary ones."""
    is_hijax = (
        isinstance(x, _kind("Variable")) and getattr(x, "hijax", False) for x in _nodes(tree, "Variable")
    )
    if api() is None or not any(is_hijax):
        return tree
    convert = getattr(api(), "with_vars", None) or api().vars_as  # Its name in older versions.
    return convert(tree, hijax=False, allow_duplicates=True)


def filter_of(variables: Any, selected: list[bool]) -> Any:
    """A filter for those of the `(path, variable)` pairs whose leaves are `selected`."""
    paths = [path for path, variable in variables for _ in jax.tree.leaves(variable)]
    return api().filterlib.PathIn(*compress(paths, selected))


def may_train(tree: Any) -> list[bool]:
    """For each leaf, False if it is in a variable that is no `nnx.Param`."""
    return [
        isinstance(node, _kind("Param")) or not isinstance(node, _kind("Variable"))
        for node in _nodes(tree, "Variable")
        for _ in jax.tree.leaves(node)
    ]


def unwrapped(tree: Any) -> Any:
    """`tree` with each variable replaced by its value."""

    def is_variable(x: Any) -> bool:
        return isinstance(x, _kind("Variable"))

    return jax.tree.map(lambda x: x.get_raw_value() if is_variable(x) else x, tree, is_leaf=is_variable)


def own_keys(params: Any, arguments: Any) -> list[Any]:
    """The random keys held in `params`, or in a module among `arguments`. No call advances them."""
    modules = [node for node in _nodes(arguments, "Module") if isinstance(node, _kind("Module"))]
    return jax.tree.leaves([x for x in _nodes((params, modules), "RngKey") if isinstance(x, _kind("RngKey"))])


def is_filter(wrt: Any) -> bool:
    """Whether a callable is an NNX filter: a type, or a predicate of a path and a variable."""
    return isinstance(wrt, type) or trial(lambda: inspect.signature(wrt).bind("path", "variable")) is not None


def fork_rngs(args: tuple[Any, ...], kwargs: dict[str, Any], caller: str) -> tuple[Any, Any]:
    """Draw new streams from each `nnx.Rngs`. The caller's advance, and the loss sees the new ones."""
    return tuple(_forked(x, caller) for x in args), {name: _forked(x, caller) for name, x in kwargs.items()}


def _forked(argument: Any, caller: str) -> Any:
    streams = _kind("Rngs"), _kind("RngStream")
    nodes, tree = jax.tree.flatten(argument, is_leaf=lambda x: isinstance(x, (*streams, _kind("Module"))))
    if not any(isinstance(node, streams) for node in nodes):
        return argument

    def fork(node: Any) -> Any:
        if not isinstance(node, streams):
            return node
        if (forked := trial(node.fork)) is not None:
            return forked
        warn(
            f"{caller}: an nnx.Rngs among the arguments cannot be advanced here, so every step will get the "
            "same dropout masks. Pass it as an argument of your nnx.jit, and not in a closure."
        )
        return node

    return jax.tree.unflatten(tree, map(fork, nodes))
