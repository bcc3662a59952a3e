"""One pass over the batches: apply a compiled function to each one's per-example gradients."""

import importlib.util
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._gradients.leaf import LeafGrads
from pergrad._gradients.trees import flatten
from pergrad._inputs import flax_nnx, for_jit, parameters, stacks
from pergrad._transforms.api import per_example_grads
from pergrad.attribution._fisher import Parameter

OfBatch = Callable[[list[LeafGrads], Any], Any]
"""`(each parameter's gradients, arrays that are the same for all batches) -> a result`."""
_NAMED = 10
"""A warning names this many examples."""


class Passes:
    """`options` are those of `per_example_grads`.

    Attributes:
      parameters: those that are differentiated.
      like: from one array for each of them to a tree like params.
    """

    def __init__(
        self, caller: str, loss_fn: Callable[..., Any], params: Any, batches: Any, options: dict[str, Any]
    ) -> None:
        if not isinstance(batches, Iterable) or isinstance(batches, Iterator):
            raise TypeError(
                f"{caller}: batches is a {type(batches).__name__}, which cannot be iterated again and again. "
                "Pass a list of tuples, or an object whose __iter__ starts over, such as a DataLoader."
            )
        per_example_grads(loss_fn, **options)  # It checks the options.
        self._caller, self._loss_fn, self._batches, self._options = caller, loss_fn, batches, options
        self._model = for_jit.split_model(params, options.get("wrt"), caller)
        trained = parameters.split(*for_jit.join_model(self._model), caller)
        axes = stacks.axes_of(options.get("stacks"), trained, options.get("wrt") is not None, caller)
        self.parameters = list(map(Parameter, trained.paths, map(jnp.shape, trained.leaves), axes))
        self.like = trained.like

    def run(
        self, function: OfBatch, shared: Any, description: str
    ) -> Iterator[tuple[Any, np.ndarray[Any, Any]]]:
        """For each batch its result, and which of its examples are finite. The others count as 0."""
        compiled, count = jax.jit(partial(self._of_batch, function)), 0
        for batch in _with_progress(self._batches, description):
            if not isinstance(batch, tuple | list):
                raise TypeError(
                    f"{self._caller}: a batch is a {type(batch).__name__}. Each must be a tuple of the "
                    "loss's arguments after params, such as (x, y), or (batch,) if there is one."
                )
            args, _ = flax_nnx.fork_rngs(tuple(batch), {}, self._caller)
            result, is_finite = compiled(self._model, for_jit.split(args, self._caller), shared)
            count += len(is_finite)
            yield result, np.asarray(is_finite)
        if not count:
            raise ValueError(
                f"{self._caller}: batches gave no example. Pass at least one batch that has some."
            )

    def _of_batch(self, function: OfBatch, model: for_jit.Split, args: for_jit.Split, shared: Any) -> Any:
        params, wrt = for_jit.join_model(model)
        grads, stats = per_example_grads(self._loss_fn, **self._options | {"wrt": wrt})(params, *args.join())
        is_finite = jnp.isfinite(stats.norm)
        leaves, _ = flatten(grads, self._caller)
        kept = [replace(x, example_weights=jnp.where(is_finite, x.example_weights, 0)) for x in leaves]
        return function(kept, shared), is_finite


def warn_of_bad_examples(caller: str, is_finite: Sequence[Any], consequence: str) -> None:
    if bad := np.flatnonzero(~np.concatenate(is_finite)).tolist():
        others = f" and {len(bad) - _NAMED} more" if len(bad) > _NAMED else ""
        warn(
            f"{caller}: the gradients of the examples {bad[:_NAMED]}{others} are not finite, counting from "
            f"the start of the first batch. {consequence}"
        )


def _with_progress(batches: Any, description: str) -> Any:
    if importlib.util.find_spec("tqdm") is None:
        return batches
    return importlib.import_module("tqdm.auto").tqdm(batches, description, delay=5, leave=False)
