"""One pass over the batches: apply a compiled function to each one's per-example gradients."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._gradients.leaf import LeafGrads
from pergrad._gradients.trees import flatten
from pergrad._inputs import flax_nnx, for_jit, parameters, sharing, stacks
from pergrad._transforms.api import per_example_grads
from pergrad.attribution import _batches
from pergrad.attribution._fisher import Parameter

Gradients = Callable[..., list[LeafGrads]]
"""Gives each parameter's gradients for one batch: those of the loss, or of the loss times a number."""
OfBatch = Callable[..., Any]
"""`(Gradients, arrays that are the same for all batches, *static arguments) -> a result`."""
Vector = np.ndarray[Any, Any]
_OPTIONS = inspect.signature(per_example_grads).parameters.keys() - {"loss_fn"}
_NAMED = 10
"""A warning names this many examples."""


class Passes:
    """`options` are those of `per_example_grads`, and any other is a keyword argument of the loss.

    Attributes:
      parameters: those that are differentiated.
      dtypes: theirs.
      like: from one array for each of them to a tree like params.
    """

    def __init__(
        self, caller: str, loss_fn: Callable[..., Any], params: Any, batches: Any, options: dict[str, Any]
    ) -> None:
        self.caller, self._loss_fn, self._batches = caller, loss_fn, batches
        self._options = {name: x for name, x in options.items() if name in _OPTIONS}
        self._keywords = {name: x for name, x in options.items() if name not in _OPTIONS}
        per_example_grads(loss_fn, **self._options)  # It checks the options.
        wrt = self._options.pop("wrt", None)
        self._model = for_jit.split_model(params, wrt, caller)
        trained = parameters.split(*for_jit.join_model(self._model), caller)
        axes = stacks.axes_of(options.get("stacks"), trained, wrt is not None, caller)
        self.parameters = list(map(Parameter, trained.paths, map(jnp.shape, trained.leaves), axes))
        self.dtypes, self.like = [x.dtype for x in trained.leaves], trained.like

    def run(
        self, function: OfBatch, shared: Any, *static: Any, description: str, adds_squares: bool = False
    ) -> Iterator[tuple[Any, Vector]]:
        """For each batch its result, and its examples' norms. Those whose norm is not finite count as 0.

        With `adds_squares`, a norm is infinite if a sum of such squares could be, and the order is free.
        """
        _batches.check(self._batches, self.caller, passes=1 + adds_squares)
        of_loss, count = sharing.of(self._loss_fn), 0
        of_batch = partial(
            _of_batch, of_loss.loss, self._options, self.caller, function, static, adds_squares
        )
        compiled = of_loss.compiled((function, static, repr(self._options)), lambda: jax.jit(of_batch))
        for batch in _batches.read(self._batches, self.caller, description, in_order=not adds_squares):
            arguments = for_jit.split(flax_nnx.fork_rngs(batch, self._keywords, self.caller), self.caller)
            result, norms = compiled(self._model, arguments, shared)
            count += len(norms)
            yield result, _batches.on_the_host(norms)
        of_loss.was_traced()
        if not count:
            raise ValueError(
                f"{self.caller}: batches gave no example. Pass at least one batch that has some."
            )

    def rows(self, function: OfBatch, shared: Any, *static: Any, description: str) -> Iterator[Vector]:
        """Each batch's result, which has a row for each example. A bad example's is NaN, with a warning."""
        bad, start = [], 0
        for result, norms in self.run(function, shared, *static, description=description):
            rows = _batches.on_the_host(result)
            is_bad = ~np.isfinite(norms) | ~np.isfinite(rows).all(tuple(range(1, rows.ndim)))
            rows[is_bad] = np.nan
            bad += (start + np.flatnonzero(is_bad)).tolist()
            start += len(rows)
            yield rows
        warn_of_bad(self.caller, "examples", bad, "Their results are NaN.")


def _of_batch(
    get_loss: Callable[[], Any],
    options: dict[str, Any],
    caller: str,
    function: OfBatch,
    static: Sequence[Any],
    adds_squares: bool,
    model: for_jit.Split,
    arguments: for_jit.Split,
    shared: Any,
) -> Any:
    (params, wrt), (args, kwargs) = for_jit.join_model(model), arguments.join()

    def of_loss(loss_fn: Any) -> Any:
        return per_example_grads(loss_fn, wrt=wrt, **options)(params, *args, **kwargs)

    def times(scale: float, *args: Any, **kwargs: Any) -> Any:
        result = get_loss()(*args, **kwargs)
        return (scale * result[0], result[1]) if options.get("has_aux") else scale * result

    grads, stats = of_loss(get_loss())
    # The squares of 128² such norms still have a finite sum.
    largest = float(jnp.finfo(stats.norm.dtype).max) ** 0.5 / 128 if adds_squares else jnp.inf
    norms = jnp.where(stats.norm > largest, jnp.inf, stats.norm)

    def gradients(scale: float = 1) -> list[LeafGrads]:
        leaves, _ = flatten(grads if scale == 1 else of_loss(partial(times, scale))[0], caller)
        return [
            replace(x, example_weights=jnp.where(jnp.isfinite(norms), x.example_weights, 0)) for x in leaves
        ]

    return function(gradients, shared, *static), norms


def warn_of_bad(caller: str, what: str, bad: Sequence[int], consequence: str) -> None:
    if bad:
        others = f" and {len(bad) - _NAMED} more" if len(bad) > _NAMED else ""
        warn(
            f"{caller}: the gradients of the {what} {bad[:_NAMED]}{others} are not finite, or too large to "
            f"square, counting from the first one. {consequence} Look for a wrong input or label there."
        )
