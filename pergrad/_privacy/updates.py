"""Check the updates that an optax transformation is handed."""

from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.layout import Shape
from pergrad._gradients import trees
from pergrad._gradients.factored import is_factored
from pergrad._gradients.leaf import LeafGrads
from pergrad._inputs import keras_variables
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.prefix import Names, names_of


class Shapes:
    """Tells per-example gradients from summed ones, which as plain arrays differ only in shape.

    `update` may be called without params, and the stored state has a fixed format with no room for
    shapes, so those that `init` saw are remembered here. They decide only on errors and warnings:
    no result depends on them.
    """

    def __init__(self, caller: str) -> None:
        self._caller = caller
        self._seen: list[dict[Names, Shape]] = []
        self._updated: set[frozenset[Names]] = set()

    def remember(self, params: Any) -> None:
        if (shapes := _float_shapes(params)) not in self._seen:
            self._seen.append(shapes)

    def per_example(self, updates: Any, params: Any) -> tuple[list[LeafGrads], Any]:
        given = jax.tree.leaves(updates, is_leaf=is_factored)
        if not all(map(is_factored, given)):
            if params is None and not self._seen:
                raise ValueError(
                    f"{self._caller}: without params, plain arrays cannot be told from summed gradients. "
                    "Pass params to update, or use pergrad.per_example_grads."
                )
            shapes = [
                x.grads.info.shape if is_factored(x) else jnp.shape(x)[1:] if jnp.ndim(x) else None
                for x in given
            ]
            if shapes not in self._expected(updates, params):
                raise ValueError(
                    f"{self._caller}: the updates do not have the shapes of params after an example "
                    f"axis. {trees.NOT_SUMMED}"
                )
        return trees.flatten(updates, self._caller, trees.NOT_SUMMED)

    def check_summed(self, updates: Any, params: Any) -> None:
        given = jax.tree.leaves(updates, is_leaf=is_factored)
        # Ranks, since a device's part of a sum can be smaller than the parameter that `init` saw.
        ranks = [[len(shape) for shape in shapes] for shapes in self._expected(updates, params)]
        if any(map(is_factored, given)) or (ranks and list(map(jnp.ndim, given)) not in ranks):
            raise ValueError(
                f"{self._caller}: the updates must be a sum with the shapes of params, from "
                "pergrad.grad(loss_fn, rule). For per-example gradients, use pergrad.dp_aggregate."
            )

    def is_a_part(self, updates: Any, params: Any) -> bool:
        """Whether a sum is smaller than the parameters, as far as those are known."""
        # `params` may be a device's part too, so what `init` saw comes first.
        expected = self._expected(updates, None) or self._expected(updates, params)
        return bool(expected) and list(map(jnp.shape, jax.tree.leaves(updates))) not in expected

    def is_one_of_several(self, updates: Any) -> bool:
        """Whether `updates` is a piece of the tree that `init` saw, and another piece is updated apart.

        What `wrt` leaves out is None, or is missing from an NNX state, and is never updated.
        """
        own = frozenset(names_of(path) for path, _ in jax.tree.leaves_with_path(updates))
        others, self._updated = self._updated, self._updated | {own}
        if any(
            own.isdisjoint(other) and own | other <= seen.keys() for other in others for seen in self._seen
        ):
            return bool(own)
        is_a_subtree = not any(own <= seen.keys() or len(own) >= len(seen) for seen in self._seen)
        return bool(self._seen) and is_a_subtree

    def _expected(self, updates: Any, params: Any) -> list[list[Shape]]:
        """The shapes of all the parameters, and of those that have an update, since `wrt` leaves some out."""
        given = jax.tree.leaves_with_path(updates, is_leaf=is_factored)
        known = self._seen if params is None else [_float_shapes(params)]
        chosen = [[x[names_of(path)] for path, _ in given if names_of(path) in x] for x in known]
        return [list(x.values()) for x in known] + chosen


def _float_shapes(tree: Any) -> dict[Names, Shape]:
    leaves = jax.tree.leaves_with_path(keras_variables.values(tree))
    return {names_of(path): tuple(x.shape) for path, x in leaves if is_inexact(x)}
