"""What becomes of a `shard_map` that the loss calls on a batch that its mesh cannot split."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal
from jax.sharding import AbstractMesh

from pergrad._core import compat
from pergrad._core.intercept import ShardMapCall
from pergrad._core.operands import forward
from pergrad._core.trial import trial
from pergrad._devices import meshes, sharding
from pergrad._sharded import dissolve
from pergrad._sharded.collectives import refuse_mixing
from pergrad._sharded.on_devices import on_devices
from pergrad._sharded.region import Region


@dataclass(frozen=True)
class Interceptor:
    """`mesh` is the user's, and shards the examples over its explicit `example_axes`, if it has any.

    A dimension of one of `batch_sizes` is taken for the batch.
    """

    caller: str = field(compare=False)
    mesh: AbstractMesh
    example_axes: tuple[Any, ...]
    batch_sizes: tuple[int, ...] = (1,)

    @property
    def own_mesh(self) -> AbstractMesh | None:
        return self.mesh if meshes.is_stand_in(jax.sharding.get_abstract_mesh()) else None

    def with_batch_of(self, size: int) -> "Interceptor":
        return replace(self, batch_sizes=(1, size))

    def accepted(self, mesh: Any, spec: jax.P, operand: Any) -> Any:
        """The operand's type with a copy of the batch for each device, on the user's own mesh."""
        aval = jax.typeof(operand)
        shape, placement = list(aval.shape), aval.sharding
        if spec.reduced:
            return jax.ShapeDtypeStruct(shape, aval.dtype, sharding=jax.NamedSharding(self.mesh, spec))
        if (dim := self._batch_dim(mesh, spec, operand)) is not None:
            shape[dim] *= prod(mesh.shape[name] for name in sharding.axes_by_dim(spec)[dim])
        elif self.own_mesh is None:
            return operand
        if self.own_mesh is not None:
            placement = jax.NamedSharding(self.mesh, sharding.only(spec, self.mesh.explicit_axes))
        return jax.ShapeDtypeStruct(shape, aval.dtype, sharding=placement, weak_type=aval.weak_type)

    def call(self, call: ShardMapCall) -> Any:
        call = _without_reduced(call)
        region, arrays = self._trace(call)
        if call.inferred and region.mentions(self.example_axes):
            region, arrays = self._trace(call._replace(specs=self._specs_with_the_batch(call)))
        if region.batch_axes:
            refuse_mixing(region, self.caller)
        if dissolve.is_worthwhile(region, self.batch_sizes) and _can_be_dissolved(region, arrays):
            results = dissolve.dissolved(region, arrays)
        elif region.batch_axes or self.own_mesh is not None:
            results = on_devices(region, arrays)
        else:
            return region.bind(arrays)
        return list(map(partial(_constrained, region), results, region.eqn.params["out_specs"]))

    def _trace(self, call: ShardMapCall) -> tuple[Region, list[Any]]:
        """The region, and its operands."""
        types = list(map(partial(self.accepted, call.mesh), call.specs, call.operands))
        with meshes.leaving_stand_in(self.mesh):
            jaxpr, constants = compat.open_jaxpr(_with_reduced_results(call.trace(types, call.specs)))
        (eqn,) = jaxpr.eqns
        arrays = _operands(jaxpr, [*constants, *call.operands])
        dims = list(map(partial(self._batch_dim, call.mesh), call.specs, call.operands))
        return Region(eqn, [None] * (len(arrays) - len(dims)) + dims), arrays

    def _specs_with_the_batch(self, call: ShardMapCall) -> list[jax.P]:
        """JAX inferred them from a batch of one. To take another axis of size 1 for it only makes copies."""
        specs = []
        for spec, operand in zip(call.specs, call.operands, strict=True):
            shape = jax.typeof(operand).shape
            axes = sharding.axes_by_dim(spec, len(shape))
            if candidates := [dim for dim, size in enumerate(shape) if size == self.batch_sizes[-1]]:
                axes[candidates[0]] = self.example_axes
            specs.append(jax.P(*(names or None for names in axes)))
        if self.own_mesh is None or not any(set(self.example_axes) & sharding.mesh_axes(x) for x in specs):
            raise ValueError(
                f"{self.caller}: a shard_map splits the batch, but none of its operands has the batch as an "
                "axis of its own. Pass in_specs."
            )
        return specs

    def _batch_dim(self, mesh: Any, spec: jax.P, operand: Any) -> int | None:
        shape = jax.typeof(operand).shape
        for dim, (size, names) in enumerate(zip(shape, sharding.axes_by_dim(spec), strict=False)):
            if size in self.batch_sizes and size % prod(mesh.shape[name] for name in names):
                return dim
        return None


def _without_reduced(call: ShardMapCall) -> ShardMapCall:
    """Each example needs its whole gradient, so no sum over devices can be put off."""
    specs, operands = list(call.specs), list(call.operands)
    for i, spec in enumerate(call.specs):
        if spec.reduced:
            specs[i] = sharding.without_reduced(spec)
            operands[i] = jax.reshard(operands[i], sharding.without_reduced(sharding.spec_of(operands[i])))
    return call._replace(specs=specs, operands=operands)


def _operands(jaxpr: Any, given: Sequence[Any]) -> list[Any]:
    """Those of a jaxpr's one equation, from its constants and arguments."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in jaxpr.eqns[0].invars]


def _with_reduced_results(closed: Any) -> Any:
    """The jaxpr of a `shard_map`, which adds up its `unreduced` results itself."""
    jaxpr, constants = compat.open_jaxpr(closed)
    (eqn,) = jaxpr.eqns
    specs = eqn.params["out_specs"]
    if not any(spec.unreduced for spec in specs):
        return closed

    def body(*operands: Any) -> tuple[Any, ...]:
        results = compat.evaluate(compat.open_jaxpr(eqn.params["jaxpr"])[0], [], operands)
        axes = [tuple(sorted(spec.unreduced, key=str)) for spec in specs]
        return tuple(lax.psum(x, over) if over else x for x, over in zip(results, axes, strict=True))

    out_specs = tuple(jax.P(*compat.partitions(spec)) for spec in specs)
    mapped = Region(eqn, []).with_body(body, tuple(eqn.params["in_specs"]), out_specs)

    def call(*arrays: Any) -> Any:
        return mapped(*_operands(jaxpr, [*constants, *arrays]))

    return jax.make_jaxpr(call)(*closed.in_avals)


def _can_be_dissolved(region: Region, arrays: Sequence[Any]) -> bool:
    """A custom derivative may hold on to the manual mesh."""
    floats = [i for i, value in enumerate(region.body.inputs) if value.is_float]
    results = partial(forward, partial(dissolve.dissolved, region), arrays, floats)
    return trial(jax.make_jaxpr(results)) is not None


def _constrained(region: Region, x: jax.Array, spec: jax.P) -> jax.Array:
    """On an automatic mesh, tell the compiler where the results were. That also records the batch axes."""
    if (
        region.mesh.explicit_axes
        or region.mesh.manual_axes
        or len(region.manual_axes) < len(region.mesh.shape)
    ):
        return x
    return lax.with_sharding_constraint(x, jax.NamedSharding(region.mesh, spec))
