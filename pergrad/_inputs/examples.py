"""The arguments of a loss, as a batch of examples: `in_axes`, random keys and example weights."""

import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._inputs import flax_nnx, sparse
from pergrad._inputs.arrays import check_concrete_shape, from_numpy, is_array, is_key, is_one_key

_SHARE = "Pass in_axes=None only for an argument that all examples share, and that holds no data of theirs."


@dataclass(frozen=True)
class Batch:
    """The arguments after `params`.

    Attributes:
      size: the number of examples, m.
      columns: what differs between examples, each with the example axis first. The arrays come
        first, and then the keys that were split.
      axes: where each of the arrays had its example axis.
      rebuild: `one value for each column -> (args, kwargs)`.
      old_style_keys: the names of the arrays that may be a `jax.random.PRNGKey`.
      doubts: what suggests that the examples will not be kept apart, with the fix.
      shared_on_purpose: the arrays that are an argument of their own with None in `in_axes`.
      module_keys: the columns that were split from a key that an NNX module holds.
    """

    size: int
    columns: list[jax.Array]
    axes: list[int]
    rebuild: Callable[[Sequence[Any]], tuple[tuple[Any, ...], dict[str, Any]]]
    old_style_keys: list[str]
    doubts: list[str]
    shared_on_purpose: list[Any]
    module_keys: list[int]


def split(
    args: tuple[Any, ...], kwargs: dict[str, Any], in_axes: Any, caller: str, move: Callable[[Any], Any]
) -> Batch:
    """`move` is applied to every leaf first."""
    positional, args_tree = jax.tree.flatten_with_path(args)
    named, kwargs_tree = jax.tree.flatten(kwargs)
    originals = [x for _, x in positional] + named
    leaves = list(map(move, originals))
    mapped: dict[int, int] = {}
    axes = _axis_of_each_leaf(args, in_axes, caller)
    sparse.check(args, axes, caller)
    keys = [i for i, x in enumerate(named, len(positional)) if is_one_key(x)]
    names = ["args" + jax.tree_util.keystr(path) for path, _ in positional]
    for i, axis in enumerate(axes):
        if axis is not None and is_one_key(leaves[i]):
            keys.append(i)
        elif axis is not None:
            mapped[i] = _checked_axis(leaves[i], axis, names[i], caller)
    old_style = [names[i] for i in mapped if _is_old_style_key(leaves[i])]
    size = _common_size({names[i]: (leaves[i].shape[a], a) for i, a in mapped.items()}, old_style, caller)
    columns = [jnp.moveaxis(jnp.asarray(leaves[i]), axis, 0) for i, axis in mapped.items()]
    columns += [jax.random.split(leaves[i], size) for i in keys]
    # Keys travel as their data, so that a second pass or a microbatch does not count as reusing them.
    on_purpose = [
        i for i, (path, x) in enumerate(positional) if axes[i] is None and len(path) == 1 and is_array(x)
    ]
    kinds = {i: jax.random.key_impl(leaves[i]) for i in (*mapped, *keys, *on_purpose) if is_key(leaves[i])}
    columns = [jax.random.key_data(x) if is_key(x) else x for x in columns]
    shared: list[Any] = [
        None if i in mapped else jax.random.key_data(x) if i in kinds else from_numpy(x)
        for i, x in enumerate(leaves)
    ]
    # Keyword arguments without arrays reach the loss as the very objects that were passed.
    untouched = {k: v for k, v in kwargs.items() if not any(map(is_array, jax.tree.leaves(v)))}

    def rebuild(example: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        given = dict(zip([*mapped, *keys], example, strict=True))
        values: list[Any] = [given.get(i, x) for i, x in enumerate(shared)]
        values = [
            jax.random.wrap_key_data(x, impl=kinds[i]) if i in kinds else x for i, x in enumerate(values)
        ]
        rebuilt = jax.tree.unflatten(kwargs_tree, values[len(positional) :]) | untouched
        return sparse.refit(jax.tree.unflatten(args_tree, values[: len(positional)]), args), rebuilt

    doubts = [*_long_keywords(kwargs, size), *_recorded_sizes(args_tree, axes, size)] if size > 1 else []
    in_modules = set(map(id, flax_nnx.own_keys(None, (args, kwargs))))
    module_keys = [column for column, i in enumerate(keys, len(mapped)) if id(originals[i]) in in_modules]
    on_their_own = [shared[i] for i in on_purpose]
    return Batch(size, columns, list(mapped.values()), rebuild, old_style, doubts, on_their_own, module_keys)


def first_column(args: tuple[Any, ...], in_axes: Any, caller: str) -> tuple[Any, int]:
    """The first array of a valid batch that has an example axis, and that axis."""
    pairs = zip(jax.tree.leaves(args), _axis_of_each_leaf(args, in_axes, caller), strict=True)
    return next((x, axis % x.ndim) for x, axis in pairs if axis is not None and x.ndim)


def _long_keywords(kwargs: dict[str, Any], size: int) -> Iterator[str]:
    for name, x in kwargs.items():
        columns = x.values() if isinstance(x, dict) else x if isinstance(x, tuple | list) else [x]
        if any(is_array(c) and c.shape[:1] == (size,) and not _is_old_style_key(c) for c in columns):
            yield (
                f"the keyword argument {name} has {size} rows, as many as there are examples. Unlike in "
                "jax.vmap, every example sees all of a keyword argument. If it holds data of the examples, "
                "pass it positionally, or one example changes the gradients of all. If it is shared, pass "
                "it positionally with None in in_axes."
            )


def _recorded_sizes(tree: Any, axes: Sequence[Any], size: int) -> Iterator[str]:
    """The pytrees of examples whose static part holds their number."""
    kind, static = tree.node_data() or (dict, None)
    mapped = kind is not dict and not sparse.is_class(kind) and any(axis is not None for axis in axes)
    if mapped and any(type(x) is int and x == size for x in jax.tree.leaves(static)):
        yield (
            f"a {kind.__name__} in the batch has {size}, the number of examples, in a static field, "
            "which keeps that value when the loss sees one example. If it is the size of the batch, take "
            "that from the shape of an array instead."
        )
    for child in tree.children():
        yield from _recorded_sizes(child, axes[: child.num_leaves], size)
        axes = axes[child.num_leaves :]


def _is_old_style_key(x: Any) -> bool:
    return bool(x.shape == (2,) and x.dtype == np.uint32)


def check_weights(weights: Any, size: int, what: str) -> jax.Array:
    """One real number for each example, as an array of float32 or wider."""
    weights = jnp.asarray(weights)
    if weights.shape != (size,):
        raise ValueError(
            f"{what} has shape {weights.shape}, but there are {size} examples. "
            f"Pass one weight for each, with shape ({size},)."
        )
    if jnp.iscomplexobj(weights):
        raise TypeError(f"{what} has dtype {weights.dtype}. Pass bool or real weights.")
    return weights if weights.dtype == np.float64 else weights.astype(jnp.float32)


def old_style_key_advice(names: Sequence[str]) -> str:
    return (
        f"{names[0]} looks like an old-style jax.random.PRNGKey, which is taken for a batch of two "
        "numbers. Use jax.random.key(seed) or jax.random.wrap_key_data(key) to get one key for each "
        "example, or in_axes=None to share it."
    )


def _axis_of_each_leaf(args: tuple[Any, ...], in_axes: Any, caller: str) -> list[Any]:
    axes: list[Any] = []

    def spread(axis: Any, subtree: Any) -> None:
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int | np.integer)):
            raise TypeError(f"{caller}: in_axes holds {axis!r}. Each entry must be an integer or None.")
        axes.extend([axis] * len(jax.tree.leaves(subtree)))

    try:
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        jax.tree.map(spread, prefix, args, is_leaf=lambda x: x is None)
    except ValueError as error:
        raise ValueError(
            f"{caller}: in_axes={in_axes!r} does not match the {len(args)} positional arguments after "
            "params. Pass one integer, or a tuple with an entry for each of them and none for params."
        ) from error
    return axes


def _checked_axis(x: Any, axis: int, name: str, caller: str) -> int:
    if not is_array(x):
        raise TypeError(
            f"{caller}: {name} is a {type(x).__name__}, but in_axes gives it an example axis. "
            + _conversion(x, name)
        )
    if not is_key(x) and x.dtype != bool and not jnp.issubdtype(x.dtype, jnp.number):
        raise TypeError(
            f"{caller}: {name} has dtype {x.dtype}, which JAX cannot hold. Leave that column out of the "
            "batch, or encode it as numbers."
        )
    check_concrete_shape(x, f"{caller}: {name}")
    if not -x.ndim <= axis < x.ndim:
        advice = (
            _conversion(0, name) if x.ndim == 0 else _SHARE
        )  # jit makes an array of each number in a list.
        raise ValueError(
            f"{caller}: {name} has shape {x.shape}, so in_axes cannot name its axis {axis}. {advice}"
        )
    return int(axis % x.ndim)


def _conversion(x: Any, name: str) -> str:
    """Data of the examples must never be advised to be shared: every example would then see all of it."""
    if hasattr(x, "to_numpy"):
        return "Convert it with .to_numpy()."
    if isinstance(x, Mapping):
        return "Convert it with dict(...), and make each of its values an array."
    if re.search(r".+\[.+\]\[\d+\]$", name) and isinstance(x, numbers.Number):
        return "Convert the list that holds it with np.asarray, since JAX takes a list for a tree of numbers."
    return f"If it holds data of the examples, convert it with np.asarray. {_SHARE}"


def _common_size(sizes: dict[str, tuple[int, int]], old_style: Sequence[str], caller: str) -> int:
    if not sizes:
        raise ValueError(
            f"{caller}: no argument has an example axis. Pass the batch positionally after params, "
            "with an in_axes entry that is not None."
        )
    (first, (size, _)), *others = sizes.items()
    for name, (count, axis) in others:
        if count != size:
            advice = old_style_key_advice(old_style) if {first, name} & {*old_style} else _SHARE
            raise ValueError(
                f"{caller}: {name} has {count} examples on axis {axis}, but {first} has {size}. {advice}"
            )
    return size
