"""Take the arguments of one call apart, and find the mesh on which its loss can run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh

from pergrad._core.intercept import intercepting
from pergrad._core.numerics import sum_dtype
from pergrad._core.trial import trial
from pergrad._devices import meshes, platform, sharding
from pergrad._inputs import examples, parameters, stacks
from pergrad._sharded.interceptor import Interceptor
from pergrad._transforms.options import Options

T = TypeVar("T")


class Arguments(NamedTuple):
    """One call, as the user made it."""

    params: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    example_weights: Any


class Home(NamedTuple):
    """Where results go back to: the caller's mesh, its parameters, and how it shards the examples."""

    mesh: AbstractMesh
    leaves: Sequence[jax.Array]
    example_spec: jax.P

    def rows(self, tree: Any) -> Any:
        """For arrays with a row for each example."""
        return meshes.bring_back(tree, self.mesh, self.example_spec)

    def gradients(self, gradients: Sequence[jax.Array], dtype: Any = None) -> list[jax.Array]:
        """Give each the sharding of its parameter, and `dtype` or else the parameter's type."""
        results = []
        for gradient, leaf in zip(gradients, self.leaves, strict=True):
            gradient = meshes.bring_back(gradient, self.mesh, sharding.spec_of(leaf))
            with jax.sharding.use_abstract_mesh(self.mesh):
                results.append(sharding.alike(gradient.astype(sum_dtype(leaf.dtype, dtype)), leaf))
        return results


class Inputs(NamedTuple):
    """One call, taken apart. `stack_axes` has each parameter's axis of layers, or None."""

    params: parameters.Params
    batch: examples.Batch
    example_weights: jax.Array
    stack_axes: list[int | None]
    home: Home


Pipeline = Callable[[Options, Inputs], T]


def take_apart(options: Options, arguments: Arguments, move: Callable[[Any], Any] = lambda x: x) -> Inputs:
    """`move` is applied to every array first."""
    caller, given = options.caller, arguments.example_weights
    params = parameters.split(arguments.params, options.wrt, caller, move)
    batch = examples.split(arguments.args, arguments.kwargs, options.in_axes, caller, move)
    example_weights = jnp.ones(batch.size, jnp.float32) if given is None else move(given)
    example_weights = examples.check_weights(example_weights, batch.size, f"{caller}: example_weights")
    stack_axes = stacks.axes_of(options.stacks, params, options.wrt is not None, caller)
    mesh = sharding.mesh_of([params.leaves, batch.columns])
    home = Home(mesh, params.leaves, sharding.explicit_examples(batch.columns))
    return Inputs(params, batch, example_weights, stack_axes, home)


def on_its_mesh(pipeline: Pipeline[T], options: Options, arguments: Arguments) -> T:
    """Run `pipeline` on the caller's mesh, or on a stand-in if the loss cannot take one example there."""
    inputs = take_apart(options, arguments)
    home, arrays = inputs.home, [*inputs.params.leaves, *inputs.batch.columns]
    interceptor = None
    if not sharding.one_device(*arrays):
        interceptor = Interceptor(options.caller, home.mesh, sharding.axes_by_dim(home.example_spec)[0])

    def runs_at_home() -> None:
        with jax.sharding.use_abstract_mesh(home.mesh):
            pipeline(options, _aligned(inputs))

    with platform.following(arrays), intercepting(interceptor):
        if not any(home.example_spec) or trial(jax.make_jaxpr(runs_at_home)) is not None:
            with jax.sharding.use_abstract_mesh(home.mesh):
                return pipeline(options, _aligned(inputs))
        with meshes.stand_in(home.mesh, home.example_spec):
            moved = take_apart(options, arguments, meshes.move)._replace(home=home)
            return pipeline(options, _aligned(moved))


def _aligned(inputs: Inputs) -> Inputs:
    """Shard all the example axes alike, and give each device of a `shard_map` its own parameters.

    There, the gradient of a replicated parameter is summed over the devices, which would add different
    examples together. That of a varying one is not.
    """
    *columns, example_weights = sharding.align([*inputs.batch.columns, inputs.example_weights])
    devices = sharding.varying_axes(columns)
    params = replace(inputs.params, leaves=[sharding.vary(x, devices) for x in inputs.params.leaves])
    batch = replace(inputs.batch, columns=columns)
    return inputs._replace(params=params, batch=batch, example_weights=example_weights)
