"""From a call of a transformed loss to a backward pass that is ready to run."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad import _batch, _params, _sharding
from pergrad._backward import Backward
from pergrad._loss import Loss
from pergrad._tracing.source import user_line

_WARN_ABOVE_BYTES = 2**30


class Problem(NamedTuple):
    """One call: the parameters, the examples with their weights, and the pass over them."""

    params: _params.Params
    columns: list[jax.Array]
    weights: jax.Array
    backward: Backward


@dataclass(frozen=True)
class Transform:
    """A loss and the options that all the transforms share. `name` is the transform's."""

    name: str
    loss_fn: Callable[..., Any]
    in_axes: Any
    keep_batch_dim: bool
    has_aux: bool
    microbatch_size: int | None = None
    _warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise TypeError(
                f"{self.name}: loss_fn is a {type(self.loss_fn).__name__}. Pass a function loss_fn(params, *args)."
            )
        size = self.microbatch_size
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1
        ):
            raise ValueError(
                f"{self.name}: microbatch_size is {size!r}. Pass a positive Python integer, or None."
            )

    def prepare(
        self, params: Any, args: tuple[Any, ...], kwargs: dict[str, Any], example_weights: Any
    ) -> Problem:
        split = _params.split(params, self.name)
        batch = _batch.split(args, kwargs, self.in_axes, self.name)
        weights = jnp.ones(batch.size, jnp.float32) if example_weights is None else example_weights
        weights = _batch.check_weights(weights, batch.size, f"{self.name}: example_weights")
        *columns, weights = _sharding.align([*batch.columns, weights])
        # Under shard_map, the gradient of a replicated parameter is summed over the devices, which
        # would add different examples together. That of a varying one is not.
        devices = _sharding.varying_axes(columns)
        split = replace(split, leaves=[_sharding.vary(x, devices) for x in split.leaves])
        loss = Loss(self.loss_fn, self.keep_batch_dim, self.has_aux, self.name)
        backward = Backward(loss.trace(split, replace(batch, columns=columns)), split)
        self._warn_of_size(split, backward, self.examples_at_once(batch.size))
        return Problem(split, columns, weights, backward)

    def examples_at_once(self, size: int) -> int:
        return min(size, self.microbatch_size or size)

    def _warn_of_size(self, params: _params.Params, backward: Backward, examples: int) -> None:
        for path, leaf, plan in zip(params.paths, backward.leaves, backward.plans, strict=True):
            held = examples * prod(leaf.shape) * leaf.dtype.itemsize
            if (
                plan.stopped_by is not None
                and held > _WARN_ABOVE_BYTES
                and path not in self._warned
            ):
                self._warned.add(path)
                warnings.warn(
                    f"{self.name}: params{path} will hold {held / 2**30:.1f} GiB of per-example gradients, "
                    f"because there is no rule for its use in {plan.stopped_by.primitive.name} at "
                    f"{user_line(plan.stopped_by)}. The result is still exact. To save the memory, move "
                    "that use out of the loss (weight decay belongs in optax.add_decayed_weights), wrap "
                    "it in stop_gradient, or pass microbatch_size to grad or grad_norms.",
                    stacklevel=4,
                )
