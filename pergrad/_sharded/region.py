"""One traced call of `shard_map`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from pergrad._core import compat
from pergrad._core.intercept import intercepting
from pergrad._devices.sharding import axes_by_dim, mesh_axes, only
from pergrad._tracing import perturbed
from pergrad._tracing.program import Body, Step, from_jaxpr


@dataclass(frozen=True)
class Region:
    """A `shard_map` on the user's mesh, whose devices along `batch_axes` each hold a copy of the example.

    Attributes:
      eqn: the call. Its operands are what the body closes over, and then its arguments.
      batch_dims: for each operand the dimension that holds the batch, or None.
    """

    eqn: JaxprEqn
    batch_dims: Sequence[int | None]

    @property
    def mesh(self) -> Any:
        return self.eqn.params["mesh"]

    @property
    def manual_axes(self) -> list[Any]:
        manual = self.eqn.params.get("newly_manual_axes") or self.eqn.params["manual_axes"]
        return [name for name in self.mesh.axis_names if name in manual]

    @cached_property
    def batch_axes(self) -> tuple[Any, ...]:
        """The mesh axes over which the loss splits its batch."""
        names: list[Any] = []
        for spec, dim in zip(self.eqn.params["in_specs"], self.batch_dims, strict=True):
            if dim is not None:
                names += axes_by_dim(spec)[dim]
        return tuple(dict.fromkeys(names))

    @property
    def copies(self) -> int:
        return prod(self.mesh.shape[name] for name in self.batch_axes)

    @cached_property
    def body(self) -> Body:
        return from_jaxpr(self.eqn.params["jaxpr"])

    @property
    def step(self) -> Step:
        return Step(self.eqn, [], [], (), [])

    def bind(self, operands: Sequence[Any]) -> list[Any]:
        return self.step.bind(operands)

    def pinned(self, moving: Iterable[int]) -> "Region":
        """With its custom rules told, once and for all, that the operands `moving` are differentiated."""
        body = from_jaxpr(self.eqn.params["jaxpr"])
        return replace(self, eqn=perturbed.pinned(self.eqn, body, [body.inputs[i] for i in moving]))

    def results_reached_from(self, operand: int) -> set[int]:
        """The places of the results that have a derivative in one operand."""
        body = from_jaxpr(self.eqn.params["jaxpr"])
        reached = perturbed.learned(body, [body.inputs[operand]])
        return {i for i, value in enumerate(body.outputs) if value in reached}

    def trace_inside(self, function: Callable[..., Any], *types: Any) -> Any:
        """A jaxpr of `function`, as if the body called it."""
        jaxprs = []

        def body() -> None:
            jaxprs.append(jax.make_jaxpr(function)(*types))

        with self.eqn.ctx.manager, intercepting(None):
            jax.eval_shape(self.with_body(body, (), None))
        return jaxprs[0]

    def with_body(self, body: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
        options = {"axis_names": set(self.manual_axes), "check_vma": self.eqn.params["check_vma"]}
        return jax.shard_map(body, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, **options)

    def mentions(self, axes: Sequence[Any]) -> bool:
        """Whether it splits a result over one of `axes`, or talks over one."""
        named = (name for spec in self.eqn.params["out_specs"] for name in mesh_axes(spec))
        return not set(axes).isdisjoint(named) or talks_over(self.eqn, axes)

    def without_batch_axes(self, spec: jax.P) -> jax.P:
        return only(spec, [name for name in self.mesh.axis_names if name not in self.batch_axes])


def talks_over(eqn: JaxprEqn, axes: Sequence[Any]) -> bool:
    """Whether an equation, or any inside it, communicates over one of `axes` or asks for its place on one."""
    if compat.axis_names(eqn.effects) & {*axes}:
        return True
    if eqn.primitive.name != "pvary":
        for name in ("axes", "axis_name"):
            named = eqn.params.get(name, ())
            if any(axis in axes for axis in (named if isinstance(named, tuple) else (named,))):
                return True
    return any(talks_over(inner, axes) for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
