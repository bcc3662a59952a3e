"""From a call of a transformed loss to a backward pass that is ready to run."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._backward.run import Backward
from pergrad._devices import cpu_microbatch, meshes, sharding
from pergrad._inputs import examples, flax_nnx, parameters
from pergrad._tracing import obstacles
from pergrad._tracing.loss import Loss
from pergrad._tracing.source import user_line

_WARN_ABOVE_BYTES = 2**30

Result = TypeVar("Result")


class Problem(NamedTuple):
    """One call: the parameters, the examples with their weights, and the pass over them."""

    params: parameters.Params
    columns: list[jax.Array]
    weights: jax.Array
    backward: Backward
    home: meshes.Home

    def fastest_microbatch(self) -> int | None:
        return cpu_microbatch.choose(self.backward.usage.sites, self.params.leaves, self.columns)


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
                f"{self.name}: loss_fn is a {type(self.loss_fn).__name__}. Pass the loss function."
            )
        size = self.microbatch_size
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1
        ):
            raise ValueError(
                f"{self.name}: microbatch_size is {size!r}. Pass a positive Python integer, or None."
            )

    def applying(self, solver: Callable[[Problem], Result]) -> Callable[..., Result]:
        """The function that users call."""

        def transformed(params: Any, /, *args: Any, example_weights: Any = None, **kwargs: Any) -> Result:
            args, kwargs = (
                tuple(map(flax_nnx.fork_rngs, args)),
                {k: flax_nnx.fork_rngs(v) for k, v in kwargs.items()},
            )
            return self.solve(solver, params, args, kwargs, example_weights)

        return transformed

    def solve(
        self,
        solver: Callable[[Problem], Result],
        params: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        example_weights: Any,
    ) -> Result:
        """Set up one call, and hand it to `solver` on a mesh where it can run."""

        def take_apart(move: Callable[[Any], Any]) -> tuple[parameters.Params, examples.Batch, jax.Array]:
            split = parameters.split(params, self.name, move)
            batch = examples.split(args, kwargs, self.in_axes, self.name, move)
            weights = jnp.ones(batch.size, jnp.float32) if example_weights is None else move(example_weights)
            return (
                split,
                batch,
                examples.check_weights(weights, batch.size, f"{self.name}: example_weights"),
            )

        split, batch, weights = take_apart(lambda x: x)
        mesh = sharding.mesh_of([split.leaves, batch.columns])
        home = meshes.Home(mesh, split.leaves, sharding.explicit_examples(batch.columns))
        try:
            with jax.sharding.use_abstract_mesh(mesh):
                return self._run(solver, split, batch, weights, home)
        except Exception as error:
            if isinstance(error, Warning) or not any(home.examples):
                raise
            error.add_note(
                f"{self.name}: trying again with the examples sharded automatically. For that, the loss "
                "must name mesh axes by a PartitionSpec, and must not close over JAX arrays."
            )
            with meshes.stand_in(mesh, home.examples):
                return self._run(solver, *take_apart(meshes.move), home)

    def _run(
        self,
        solver: Callable[[Problem], Result],
        params: parameters.Params,
        batch: examples.Batch,
        weights: jax.Array,
        home: meshes.Home,
    ) -> Result:
        *columns, weights = sharding.align([*batch.columns, weights])
        # Under shard_map, the gradient of a replicated parameter is summed over the devices, which
        # would add different examples together. That of a varying one is not.
        devices = sharding.varying_axes(columns)
        params = replace(params, leaves=[sharding.vary(x, devices) for x in params.leaves])
        loss = Loss(self.loss_fn, self.keep_batch_dim, self.has_aux, self.name)
        traced = loss.trace(params, replace(batch, columns=columns))

        def attempt(backward: Backward) -> Result:
            self._warn_of_size(params, backward, self.examples_at_once(batch.size))
            return solver(Problem(params, columns, weights, backward, home))

        try:
            return attempt(Backward(traced, params, traced.obstacle))
        except Exception as error:
            if traced.obstacle or (obstacle := obstacles.behind(traced.program, error)) is None:
                raise
        return attempt(Backward(traced, params, obstacle))

    def examples_at_once(self, size: int) -> int:
        return min(size, self.microbatch_size or size)

    def _warn_of_size(self, params: parameters.Params, backward: Backward, examples: int) -> None:
        for path, leaf, plan in zip(params.paths, backward.leaves, backward.plans, strict=True):
            held = examples * prod(leaf.shape) * leaf.dtype.itemsize
            if plan.stopped_by is not None and held > _WARN_ABOVE_BYTES and path not in self._warned:
                self._warned.add(path)
                warnings.warn(
                    f"{self.name}: params{path} will hold {held / 2**30:.1f} GiB of per-example gradients, "
                    f"because there is no rule for its use in {plan.stopped_by.primitive.name} at "
                    f"{user_line(plan.stopped_by)}. The result is still exact. To save the memory, move "
                    "that use out of the loss (weight decay belongs in optax.add_decayed_weights), wrap "
                    "it in stop_gradient, or pass microbatch_size to grad or grad_norms.",
                    stacklevel=6,
                )
