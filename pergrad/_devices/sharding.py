"""Shardings in the types of arrays, and `shard_map`. On one device, nothing here has any effect."""

from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh

from pergrad._core.numerics import safe_sqrt
from pergrad._core.shared import join_shared, split_shared

known_to_be_on_one_device = jax.make_user_context(False)
"""For a caller that holds the concrete arrays. A tracer does not tell where it is."""


def spec_of(x: Any) -> jax.P:
    return jax.typeof(x).sharding.spec


def example_spec(x: Any) -> jax.P:
    """How the leading axis of `x` is sharded."""
    return jax.P(*tuple(spec_of(x))[:1])


def without_reduced(spec: jax.P) -> jax.P:
    """`reduced` says only that a gradient's sum over some devices is put off."""
    return spec.update(reduced=frozenset()) if spec.reduced else spec


def mesh_axes(spec: jax.P) -> set[Any]:
    return {name for axes in spec for name in _names(axes)}


def axes_by_dim(spec: jax.P, ndim: int = 0) -> list[tuple[Any, ...]]:
    """The mesh axes of each dimension, for at least `ndim` of them."""
    return [*map(_names, spec), *[()] * (ndim - len(spec))]


def only(spec: jax.P, axes: Sequence[Any]) -> jax.P:
    """`spec` without any other mesh axes."""
    return jax.P(*(tuple(name for name in names if name in axes) or None for names in axes_by_dim(spec)))


def dividing(spec: jax.P, shape: Sequence[int], mesh: AbstractMesh) -> jax.P:
    """`spec` for an array of `shape`, without the mesh axes that would split a dimension unevenly."""
    fitted = []
    for length, names in zip(shape, axes_by_dim(spec, len(shape)), strict=True):
        devices = prod(mesh.shape[name] for name in names)
        fitted.append(names if names and length % devices == 0 else None)
    return jax.P(*fitted)


def placed(x: Any, spec: jax.P) -> Any:
    """Shard `x` by `spec` over the explicit axes of the current mesh, if it has any."""
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.reshard(x, only(spec, explicit)) if explicit else x


def mesh_of(tree: Any) -> AbstractMesh:
    """The current mesh, or outside of any, the explicit one that the arrays in `tree` are on."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if current.empty)
    return next((mesh for mesh in meshes if mesh.explicit_axes), current)


def no_mesh(*arrays: Any) -> bool:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return all(mesh.empty for mesh in meshes)


def one_device(*arrays: Any) -> bool:
    """Whether the program cannot be sharded. No value may depend on this."""
    return (jax.device_count() == 1 or known_to_be_on_one_device.value) and no_mesh(*arrays)


def prepend(first: jax.P, rest: jax.P) -> jax.P:
    """`rest` after the axis of `first`, without the mesh axes that `first` takes."""
    free = (tuple(n for n in _names(axes) if n not in mesh_axes(first)) for axes in rest)
    return jax.P(*first, *(names or None for names in free))


def _names(axes: Any) -> tuple[Any, ...]:
    return () if axes is None or axes is jax.P.UNCONSTRAINED else axes if isinstance(axes, tuple) else (axes,)


def one_example(x: Any) -> jax.ShapeDtypeStruct:
    """The type of `x[0]`."""
    return _retyped(x, x.shape[1:], tuple(spec_of(x))[1:])


def with_axis(x: Any, axis: int, size: int) -> jax.ShapeDtypeStruct:
    """The type of `x` with one more axis, which is not sharded."""
    spec = tuple(spec_of(x))
    return _retyped(x, (*x.shape[:axis], size, *x.shape[axis:]), (*spec[:axis], None, *spec[axis:]))


def _retyped(x: Any, shape: Sequence[int], spec: Sequence[Any]) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(x)
    sharding = None if aval.sharding.mesh.empty else aval.sharding.update(spec=jax.P(*spec))
    return jax.ShapeDtypeStruct(
        shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type, manual_axis_type=aval.manual_axis_type
    )


def automatic(function: Callable[..., Any], spec: Any) -> Callable[..., Any]:
    """Let the compiler shard inside `function`, and shard its results by `spec`, or a tree of them."""

    def call(*args: Any) -> Any:
        mesh = mesh_of(args)
        if not mesh.explicit_axes:
            return function(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)(*args)

    return call


def as_traced(
    function: Callable[[Sequence[Any]], Any], types: Sequence[Any], results: Sequence[Any]
) -> Callable[[Sequence[Any]], Any]:
    """Inside `automatic`, give `function` back the explicit shardings that it was traced with."""
    meshes = [x.sharding.mesh for x in (*types, *results) if x.sharding.mesh.explicit_axes]
    if not meshes:
        return function
    explicit = jax.sharding.explicit_axes(
        function, axes=meshes[0].explicit_axes, in_sharding=([x.sharding.spec for x in types],)
    )
    return lambda operands: explicit(list(map(jnp.asarray, operands)))


def automatic_rows(function: Callable[..., Any], spec: jax.P) -> Callable[..., Any]:
    """`automatic`, for results that have a row for each example unless they are `Shared`."""

    def call(*args: Any) -> Any:
        return join_shared(*automatic(lambda *args: split_shared(function(*args)), (spec, jax.P()))(*args))

    return call


def alike(gradient: jax.Array, parameter: jax.Array) -> jax.Array:
    """Have the compiler shard a gradient like its parameter on an automatic mesh.

    Shardings spread through the selection before it is simplified away, so it costs nothing.
    """
    mesh = jax.typeof(parameter).sharding.mesh
    tie = mesh.auto_axes and not mesh.manual_axes
    return (
        jnp.where(False, lax.stop_gradient(parameter).astype(gradient.dtype), gradient) if tie else gradient
    )


def constrained(x: jax.Array, spec: jax.P) -> jax.Array:
    """Hold the compiler to `spec`, if the current mesh has automatic axes."""
    return lax.with_sharding_constraint(x, spec) if jax.sharding.get_abstract_mesh().auto_axes else x


def any_mesh(arrays: Sequence[Any]) -> AbstractMesh:
    """The current mesh, or outside of any, that of the first array which has one."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(x).sharding.mesh for x in arrays if current.empty)
    return next((mesh for mesh in meshes if not mesh.empty), current)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The manual mesh axes along which the devices hold different values."""
    return frozenset(axis for x in jax.tree.leaves(tree) for axis in jax.typeof(x).manual_axis_type.varying)


def unchecked_axes() -> list[Any]:
    """The manual axes of several devices along which JAX does not track what differs between them."""
    mesh = jax.sharding.get_abstract_mesh()
    return [a for a in mesh.manual_axes if mesh.shape[a] > 1 and not varying_axes(lax.axis_index(a))]


def vary(x: jax.Array, axes: Iterable[Any]) -> jax.Array:
    missing = tuple(sorted(set(axes) - varying_axes(x), key=str))
    return lax.pcast(x, missing, to="varying") if missing else x


def shard_axes(leaf: jax.Array, loss: jax.Array) -> list[Any]:
    """The manual axes whose devices hold different parts of `leaf`, and share one loss."""
    return sorted(varying_axes(leaf) - varying_axes(loss), key=str)


def norm_across(norm: jax.Array, axes: Sequence[Any]) -> jax.Array:
    """The norms of a whole parameter, from those of each device's part."""
    largest = lax.pmax(lax.stop_gradient(norm), tuple(axes))
    scale = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 1)
    return scale * safe_sqrt(lax.psum((norm / scale) ** 2, tuple(axes)))


def fit(size: int, rows: jax.Array) -> int:
    """`size`, rounded to a whole number of examples for each device that explicitly shards `rows`."""
    devices = len(rows) // jax.typeof(rows).sharding.shard_shape(rows.shape)[0] if any(spec_of(rows)) else 1
    return max(size // devices, 1) * devices


def explicit_examples(columns: Sequence[jax.Array]) -> jax.P:
    """How an explicit mesh shards the examples."""
    return next((spec for x in columns if any(spec := example_spec(x))), jax.P(None))


def align(columns: Sequence[jax.Array]) -> list[jax.Array]:
    """Shard all the example axes alike, as `vmap` requires."""
    axes = varying_axes(columns)
    if any(examples := explicit_examples(columns)):
        columns = [jax.reshard(x, prepend(examples, jax.P(*tuple(spec_of(x))[1:]))) for x in columns]
    return [vary(x, axes) for x in columns]
