"""A jaxpr with its calls inlined, so that every step and every value has one identity.

JAX shares one jaxpr between all the calls of a jitted function, and renames values at each
boundary. Here a body refers directly to the values around it.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, primitives

from pergrad._core import compat
from pergrad._core.layout import Shape
from pergrad._core.messages import is_library


@dataclass(eq=False)
class Value:
    """An array in the program.

    Attributes:
      aval: its type.
      constant: the array, if it is a literal or was closed over.
      no_derivative: it comes of a closed step, and not from the operands that depend on the parameters.
    """

    aval: Any
    constant: Any = None
    no_derivative: bool = False

    @property
    def shape(self) -> Shape:
        return tuple(getattr(self.aval, "shape", ()))

    @property
    def bytes(self) -> int:
        return int(self.aval.size * self.aval.dtype.itemsize) if self.is_array else 0

    def read_constant(self) -> Any:
        # A custom derivative may index a constant with a traced index, which NumPy cannot.
        return jnp.asarray(self.constant) if self.shape and self.is_array else self.constant

    @property
    def is_float(self) -> bool:
        return self.is_array and bool(jnp.issubdtype(self.aval.dtype, jnp.inexact))

    @property
    def is_complex(self) -> bool:
        return self.is_array and bool(jnp.issubdtype(self.aval.dtype, jnp.complexfloating))

    @property
    def is_narrow(self) -> bool:
        """A float of 8 bits or fewer. Rounding a cotangent to one changes the gradient visibly."""
        return self.is_float and self.aval.dtype.itemsize < 2

    @property
    def is_concrete(self) -> bool:
        """Whether it is a constant that is known while tracing."""
        return self.constant is not None and not isinstance(self.constant, jax.core.Tracer)

    @property
    def is_array(self) -> bool:
        """False for a mutable reference or a token."""
        return isinstance(self.aval, jax.core.ShapedArray)


@dataclass(eq=False)
class Body:
    """Steps in order. Only the whole program and a scan have `inputs`: its carry, then its slices."""

    inputs: list[Value]
    steps: list["Step"]
    outputs: list[Value]

    def walk(self) -> Iterator["Step"]:
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()


@dataclass(eq=False)
class Step:
    """One equation.

    Attributes:
      eqn: the original, for its primitive, parameters and source line.
      inputs: its operands. A scan lists only its carry and its sequences, and a cond only its index.
      outputs: its results.
      callers: the equations around it, innermost first.
      operands: all the inputs of `eqn`, whatever becomes of `inputs`.
      bodies: the body of a scan or a checkpoint, or the branches of a cond.
      carried: how many of a scan's inputs and outputs are its carry.
      no_gradient: the inputs to which a custom backward rule gives zeros, whatever the cotangent.
    """

    eqn: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]
    callers: tuple[JaxprEqn, ...]
    operands: list[Value]
    bodies: list[Body] = field(default_factory=list)
    carried: int = 0
    no_gradient: frozenset[Value] = frozenset()

    @property
    def primitive(self) -> Primitive:
        return compat.classic(self.eqn)[0]

    @property
    def params(self) -> dict[str, Any]:
        return compat.classic(self.eqn)[1]

    @property
    def is_scan(self) -> bool:
        return bool(self.bodies) and self.primitive is primitives.scan_p

    def bind(self, operands: Sequence[Any]) -> list[Any]:
        """Evaluate the original equation."""
        primitive = self.eqn.primitive
        with self.eqn.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(self.eqn.params))
        return list(result) if primitive.multiple_results else [result]


Loops = tuple[Step, ...]
"""Nested scans, outermost first."""


def lengths_of(loops: Loops) -> Shape:
    return tuple(loop.params["length"] for loop in loops)


_CALLS = {primitives.jit_p: "jaxpr", primitives.closed_call_p: "call_jaxpr"}
CUSTOM_CALLS = {primitives.custom_jvp_call_p: "call_jaxpr", primitives.custom_vjp_call_p: "call_jaxpr"}


def from_jaxpr(jaxpr: Any, *, values_only: bool = False) -> Body:
    """Inline a jaxpr.

    A function with a custom derivative stays one step, since its body would have another derivative.
    `values_only` is for a program that is only read. It also inlines custom rules, and opens `shard_map` and
    `platform_dependent`. A value that enters a `shard_map` keeps the shape that it has outside.
    """
    inputs = [Value(var.aval) for var in compat.open_jaxpr(jaxpr)[0].invars]
    body = _Inliner(values_only).body(jaxpr, inputs, ())
    body.inputs = inputs
    return body


def needed_for(steps: Sequence[Step], targets: Iterable[Value]) -> list[Step]:
    """Those of `steps` that `targets` are computed by, in order."""
    wanted, needed = set(targets), []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.outputs):
            wanted.update(step.operands)
            needed.append(step)
    return needed[::-1]


def split_by(steps: Sequence[Step], starts: Iterable[Value]) -> tuple[list[Step], list[Step]]:
    """The steps that do not depend on `starts`, and those that do."""
    depending, others, dependent = set(starts), [], []
    for step in steps:
        if depending.isdisjoint(step.operands):
            others.append(step)
        else:
            depending.update(step.outputs)
            dependent.append(step)
    return others, dependent


def read_by(steps: Sequence[Step], outputs: Sequence[Value], left_out: Sequence[Value]) -> list[Value]:
    """What `steps` and `outputs` need from elsewhere. A constant counts only if it is being traced."""
    known, read = set(left_out), list(outputs)
    for step in steps:
        known.update(step.outputs)
        read += step.operands
    return [value for value in dict.fromkeys(read) if value not in known and not value.is_concrete]


def evaluate(
    steps: Sequence[Step], given: Mapping[Value, Any], targets: Sequence[Value], bind: Any = Step.bind
) -> list[Any]:
    values = dict(given)

    def read(value: Value) -> Any:
        return values[value] if value in values or value.constant is None else value.read_constant()

    for step in steps:
        values.update(zip(step.outputs, bind(step, list(map(read, step.operands))), strict=True))
    return list(map(read, targets))


def signature(body: Body) -> list[Any]:
    """Something that is equal for two bodies only if they compute the same."""
    numbers: dict[Value, int] = {}

    def of_value(value: Value) -> Any:
        if (constant := value.constant) is None:
            return value.aval, numbers.setdefault(value, len(numbers))
        unreadable = isinstance(constant, jax.core.Tracer) or jnp.issubdtype(
            value.aval.dtype, jax.dtypes.extended
        )
        return value.aval, None, id(constant) if unreadable else np.asarray(constant).tobytes()

    def of_parameter(x: Any) -> Any:
        if hasattr(x, "eqns"):
            return signature(from_jaxpr(x))
        return list(map(of_parameter, x)) if isinstance(x, tuple) else x

    return [
        list(map(of_value, body.inputs + body.outputs)),
        *(
            (
                s.eqn.primitive,
                of_parameter(tuple(s.eqn.params.items())),
                list(map(of_value, s.operands + s.outputs)),
            )
            for s in body.steps
        ),
    ]


@dataclass
class _Inliner:
    values_only: bool

    def callee(self, eqn: JaxprEqn) -> Any:
        """The jaxpr to inline for `eqn`, or None."""
        if name := _CALLS.get(eqn.primitive) or (self.values_only and CUSTOM_CALLS.get(eqn.primitive)):
            return eqn.params.get(name) or eqn.params["jaxpr"]
        if not self.values_only:
            return None
        return (
            eqn.params["call"]
            if compat.is_custom_vmap(eqn.primitive)
            else compat.primal_of_upgraded_rule(eqn)
        )

    def body(self, closed: Any, arguments: Sequence[Value], callers: tuple[JaxprEqn, ...]) -> Body:
        jaxpr, constants = compat.open_jaxpr(closed)
        values = {v: Value(v.aval, c) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.aval, atom.val) if isinstance(atom, Literal) else values[atom]

        steps: list[Step] = []
        for eqn in jaxpr.eqns:
            inputs = [read(atom) for atom in eqn.invars]
            if (called := self.callee(eqn)) is not None:
                callee = self.body(called, inputs, (eqn, *callers))
                steps += callee.steps
                outputs = callee.outputs
            else:
                outputs = [Value(var.aval) for var in eqn.outvars]
                steps.append(self.with_bodies(Step(eqn, inputs, outputs, callers, list(inputs))))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return Body([], steps, [read(atom) for atom in jaxpr.outvars])

    def with_bodies(self, step: Step) -> Step:
        callers = (step.eqn, *step.callers)
        if not all(value.is_array for value in step.inputs):
            return step
        if step.primitive is primitives.remat_p or (self.values_only and compat.is_shard_map(step.primitive)):
            step.bodies = [self.body(step.params["jaxpr"], step.inputs, callers)]
        elif step.primitive is primitives.cond_p and (
            self.values_only or not step.params.get("branches_platforms")
        ):
            step.bodies = [self.body(b, step.inputs[1:], callers) for b in step.params["branches"]]
            step.inputs = step.inputs[:1]
        elif step.primitive is primitives.scan_p and step.params["length"] > 0:
            shared, step.carried = compat.scan_counts(step.eqn)
            jaxpr = step.params["jaxpr"]
            own = [Value(var.aval) for var in compat.open_jaxpr(jaxpr)[0].invars[shared:]]
            step.bodies = [self.body(jaxpr, step.inputs[:shared] + own, callers)]
            step.bodies[0].inputs, step.inputs = own, step.inputs[shared:]
        return step


def user_line(step: Step) -> str:
    """`file:line` of the innermost frame of the user's own code, or failing that of any package but JAX."""
    frames = [
        f for eqn in (step.eqn, *step.callers) for f in getattr(eqn.source_info.traceback, "frames", ())
    ]
    outside_jax = (f for f in frames if not f.file_name.startswith(os.path.dirname(jax.__file__) + os.sep))
    frame = next((f for f in frames if not is_library(f.file_name)), None) or next(outside_jax, None)
    return f"{frame.file_name}:{frame.line_num}" if frame else "an unknown line"
