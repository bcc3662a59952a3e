"""Check the updates that an optax transformation is handed."""

from typing import Any

import jax
import jax.numpy as jnp

from pergrad._gradients import trees
from pergrad._gradients.factored import Factored, is_factored
from pergrad._inputs.parameters import is_inexact


class Shapes:
    """Tells per-example gradients from summed ones, which as plain arrays differ only in shape.

    `update` may be called without params, and the stored state has a fixed format with no room for
    shapes, so those that `init` saw are remembered here. They decide only whether to raise an error:
    no result depends on them, and they are not read when `update` is given params.
    """

    def __init__(self, caller: str) -> None:
        self._caller = caller
        self._seen: list[list[tuple[int, ...]]] = []

    def remember(self, params: Any) -> None:
        if (shapes := _float_shapes(params)) not in self._seen:
            self._seen.append(shapes)

    def per_example(self, updates: Any, params: Any) -> tuple[list[Factored], Any]:
        given = jax.tree.leaves(updates, is_leaf=is_factored)
        if not all(map(is_factored, given)):
            if params is None and not self._seen:
                raise ValueError(
                    f"{self._caller}: without params, plain arrays cannot be told from summed gradients. "
                    "Pass params to update, or use pergrad.per_example_grads."
                )
            shapes = [
                x.leaf.shape if is_factored(x) else jnp.shape(x)[1:] if jnp.ndim(x) else None for x in given
            ]
            if shapes not in self._expected(params):
                raise ValueError(
                    f"{self._caller}: the updates do not have the shapes of params after an example "
                    f"axis. {trees.NOT_SUMMED}"
                )
        return trees.flatten(updates, self._caller)

    def check_summed(self, updates: Any, params: Any) -> None:
        given = jax.tree.leaves(updates, is_leaf=is_factored)
        # Ranks, since a device's part of a sum can be smaller than the parameter that `init` saw.
        ranks = [[len(shape) for shape in shapes] for shapes in self._expected(params)]
        if any(map(is_factored, given)) or (ranks and list(map(jnp.ndim, given)) not in ranks):
            raise ValueError(
                f"{self._caller}: the updates must be a sum with the shapes of params, from "
                "pergrad.grad(loss_fn, rule). For per-example gradients, use pergrad.dp_aggregate."
            )

    def _expected(self, params: Any) -> list[list[tuple[int, ...]]]:
        return self._seen if params is None else [_float_shapes(params)]


def _float_shapes(tree: Any) -> list[tuple[int, ...]]:
    return [tuple(x.shape) for x in jax.tree.leaves(tree) if is_inexact(x)]
