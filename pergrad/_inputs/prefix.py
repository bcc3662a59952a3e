"""Match a prefix tree to parameters by the names on their paths.

Names, unlike tree structures, let a plain dict describe a FrozenDict or the state of an NNX module.
"""

from typing import Any

import jax

from pergrad._inputs import flax_nnx
from pergrad._inputs.arrays import is_inexact

Names = tuple[Any, ...]


def floating_only(params: Any) -> Any:
    return jax.tree.map(lambda x: x if is_inexact(x) else None, params)


def assign(prefix: Any, tree: Any, what: str, *, may_skip: bool = False) -> tuple[list[Any], list[int]]:
    """The leaves of `prefix`, and for each leaf of `tree` the number of the one that covers it.

    With `may_skip`, an entry that covers nothing is no error.
    """
    entries = jax.tree.leaves_with_path(flax_nnx.unwrapped(prefix))
    numbers = {names_of(path): i for i, (path, _) in enumerate(entries)}
    unused, groups = dict(numbers), []
    for path, leaf in jax.tree.leaves_with_path(
        flax_nnx.unwrapped(tree), is_leaf=lambda x: not jax.tree.leaves(x)
    ):
        names = names_of(path)
        found = next((names[:n] for n in range(len(names) + 1) if names[:n] in numbers), None)
        if not jax.tree.leaves(leaf):
            unused = {key: i for key, i in unused.items() if key[: len(names)] != names and key != found}
        elif found is None and any(key[: len(names)] == names for key in numbers):
            raise ValueError(
                f"{what} has several entries for params{jax.tree_util.keystr(path)}, which is one array. For "
                "a value for each layer of a stack, give np.array([...]): JAX takes a list for a tree."
            )
        elif found is None:
            raise ValueError(
                f"{what} has no entry for params{jax.tree_util.keystr(path)}. Give a tree like "
                "params, or a prefix of it, that covers every parameter."
            )
        else:
            unused.pop(found, None)
            groups.append(numbers[found])
    for i in () if may_skip else unused.values():
        raise ValueError(
            f"{what} has the entry {jax.tree_util.keystr(entries[i][0])}, which matches no "
            "parameter. Give a tree like params, or a prefix of it."
        )
    return [value for _, value in entries], groups


def entries_of_python_floats(prefix: Any, tree: Any) -> list[int]:
    """The numbers of the leaves of `prefix` that cover a Python float or complex number of `tree`."""
    entries = [names_of(path) for path, _ in jax.tree.leaves_with_path(flax_nnx.unwrapped(prefix))]
    leaves = jax.tree.leaves_with_path(flax_nnx.unwrapped(tree))
    floats = [names_of(path) for path, x in leaves if type(x) in (float, complex)]
    above_a_float = {names[:n] for names in floats for n in range(len(names) + 1)}
    return [number for number, names in enumerate(entries) if names in above_a_float]


def names_of(path: tuple[Any, ...]) -> Names:
    return tuple(
        next((getattr(key, f) for f in ("key", "name", "idx") if hasattr(key, f)), key) for key in path
    )
