"""From a call of a transformed loss to a backward pass that is ready to run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh

from pergrad._backward.plan import Plan
from pergrad._backward.run import Backward
from pergrad._core.intercept import intercepting
from pergrad._core.messages import warn
from pergrad._core.trial import trial
from pergrad._devices import cpu, meshes, platform, sharding
from pergrad._factors.methods import Goal
from pergrad._inputs import examples, flax_nnx, parameters, stacks
from pergrad._sharded.interceptor import Interceptor
from pergrad._tracing.loss import Loss
from pergrad._transforms import costs
from pergrad._transforms.microbatch import Pass, in_microbatches

T = TypeVar("T")


class Call(NamedTuple):
    """One call, ready to run on `microbatch` examples at a time.

    Results go back to the caller's `mesh`, where the leaves of `params` are `originals` and the examples
    are sharded by `examples`.
    """

    params: parameters.Params
    columns: list[jax.Array]
    weights: jax.Array
    backward: Backward
    microbatch: int
    mesh: AbstractMesh
    originals: Sequence[jax.Array]
    examples: jax.P

    def run(self, one_pass: Pass, dtype: Any = None) -> tuple[list[jax.Array], Any]:
        """Run a pass on every microbatch. Its sums, if it has any, are sharded like the parameters."""
        totals, rows = in_microbatches(one_pass, self.columns, self.weights, self.microbatch)
        return self.like_originals(totals, dtype), meshes.bring_back(rows, self.mesh, self.examples)

    def like_originals(self, gradients: Sequence[jax.Array], dtype: Any = None) -> list[jax.Array]:
        """Give gradients the shardings of the caller's parameters, and `dtype` or else their types."""
        results = []
        for gradient, original in zip(gradients, self.originals, strict=False):
            gradient = meshes.bring_back(gradient, self.mesh, sharding.spec_of(original))
            with jax.sharding.use_abstract_mesh(self.mesh):
                results.append(sharding.alike(gradient.astype(sum_dtype(original.dtype, dtype)), original))
        return results


def sum_dtype(own: Any, wanted: Any) -> Any:
    if wanted is not None and jnp.issubdtype(own, jnp.complexfloating):
        return jnp.complex128 if jnp.dtype(wanted) == jnp.float64 else jnp.complex64
    return own if wanted is None else wanted


@dataclass(frozen=True)
class Transform:
    """A loss and the options that all the transforms share. `name` is the transform's.

    With `may_split`, a CPU chooses a microbatch where the user gave none. `sums` says that a sum may follow
    the norms, and `keeps_factors` that they are handed to the caller.
    """

    name: str
    loss_fn: Callable[..., Any]
    in_axes: Any = 0
    keep_batch_dim: bool = True
    has_aux: bool = False
    microbatch_size: int | None = None
    precision: str | None = None
    wrt: Any = None
    stacks: Any = None
    may_split: bool = True
    sums: bool = True
    keeps_factors: bool = False
    _warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if not callable(self.loss_fn):
            raise TypeError(
                f"{self.name}: loss_fn is a {type(self.loss_fn).__name__}. Pass the loss function."
            )
        if self.precision not in (None, "highest", jax.lax.Precision.HIGHEST):
            raise ValueError(
                f'{self.name}: precision is {self.precision!r}. Pass "highest", or None for each layer\'s.'
            )
        size = self.microbatch_size
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1
        ):
            raise ValueError(
                f"{self.name}: microbatch_size is {size!r}. Pass a positive Python integer, or None."
            )

    def applying(self, solver: Callable[[Call], T]) -> Callable[..., T]:
        """The function that users call."""

        def transformed(params: Any, /, *args: Any, example_weights: Any = None, **kwargs: Any) -> T:
            args, kwargs = flax_nnx.fork_rngs(args, kwargs, self.name)
            return self.solve(solver, params, args, kwargs, example_weights)

        return transformed

    def solve(self, solver: Callable[[Call], T], *arguments: Any) -> T:
        """Hand `(params, args, kwargs, example_weights)` to `solver`, on a mesh where it can run."""
        params, batch, weights = self.take_apart(lambda x: x, *arguments)
        mesh, spec = (
            sharding.mesh_of([params.leaves, batch.columns]),
            sharding.explicit_examples(batch.columns),
        )
        home = mesh, params.leaves, spec

        def fits() -> None:
            with jax.sharding.use_abstract_mesh(mesh):
                solver(replace(self, _warned=set())._prepare(params, batch, weights, *home))

        interceptor = Interceptor(self.name, mesh, sharding.axes_by_dim(spec)[0])
        one_device = sharding.one_device(*params.leaves, *batch.columns)
        with (
            platform.following([params.leaves, batch.columns]),
            intercepting(None if one_device else interceptor),
        ):
            if not any(spec) or trial(jax.make_jaxpr(fits)) is not None:
                with jax.sharding.use_abstract_mesh(mesh):
                    return solver(self._prepare(params, batch, weights, *home))
            with meshes.stand_in(mesh, spec):
                return solver(self._prepare(*self.take_apart(meshes.move, *arguments), *home))

    def take_apart(
        self, move: Callable[[Any], Any], params: Any, args: Any, kwargs: Any, weights: Any
    ) -> tuple[parameters.Params, examples.Batch, jax.Array]:
        split = parameters.split(params, self.wrt, self.name, move)
        batch = examples.split(args, kwargs, self.in_axes, self.name, move)
        weights = jnp.ones(batch.size, jnp.float32) if weights is None else move(weights)
        return split, batch, examples.check_weights(weights, batch.size, f"{self.name}: example_weights")

    def _prepare(
        self, params: parameters.Params, batch: examples.Batch, weights: jax.Array, *home: Any
    ) -> Call:
        if overwritten := next((path for path in params.paths if "_overwrite_with_gradient" in path), None):
            warn(
                f"{self.name}: params{overwritten} is state that comes back in place of a gradient. Here it "
                "is summed over the examples, counts in their norms, and is clipped. Leave the collection "
                "out with wrt, as in wrt={'params': True, '_overwrite_with_gradient': False}."
            )
        *columns, weights = sharding.align([*batch.columns, weights])
        # Under shard_map, the gradient of a replicated parameter is summed over the devices, which
        # would add different examples together. That of a varying one is not.
        devices = sharding.varying_axes(columns)
        params = replace(params, leaves=[sharding.vary(x, devices) for x in params.leaves])
        loss = Loss(self.loss_fn, self.keep_batch_dim, self.has_aux, self.name)
        axes = stacks.axes_of(self.stacks, params, self.wrt is not None, self.name)
        goal = Goal(self.sums, self.precision is not None)
        plan = Plan(loss.trace(params, replace(batch, columns=columns)), goal, axes)
        size = self.microbatch_size
        # What examples share cannot be stacked over microbatches, as factors that leave the call are.
        if size is None and self.may_split and not (self.keeps_factors and plan.derivations):
            size = cpu.microbatch(
                batch.size, plan.load(), [*params.leaves, *columns, weights], self.keeps_factors
            )
        size = min(size or batch.size, batch.size)
        costs.warn_of_size(plan, params.paths, size, self.name, self._warned)
        return Call(params, columns, weights, Backward(plan, params.leaves), size, *home)
