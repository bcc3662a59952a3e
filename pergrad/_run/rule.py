"""The clipping rule as it is at one step. The sum and its noise both come from that one reading."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import lru_cache
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import real_dtype
from pergrad._core.trial import trial
from pergrad._inputs.parameters import Params
from pergrad._privacy.optimizers import sensitivity_of
from pergrad._privacy.rules import Rule, is_built_in
from pergrad._tracing.program import from_jaxpr


@dataclass(frozen=True)
class _BuiltIn:
    """One of our rules without its bounds. Those are traced, so a new bound compiles nothing."""

    kind: Any
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def with_numbers(self, numbers: Any) -> Rule:
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(numbers[start : start + prod(shape)].reshape(shape))
            start += prod(shape)
        return self.kind(jax.tree.unflatten(self.tree, leaves))


@dataclass(frozen=True)
class _Users:
    """A rule of the user's. It is compiled again whenever its sensitivity or its trace changes."""

    rule: Rule = field(compare=False)
    trace: Hashable

    def with_numbers(self, numbers: Any) -> Rule:
        return self.rule


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reading:
    """`numbers` has the sensitivity, and then the bounds of a built-in rule."""

    numbers: Any
    form: _BuiltIn | _Users = jax.tree.static()

    @property
    def sensitivity(self) -> Any:
        return self.numbers[0]

    @property
    def rule(self) -> Rule:
        return self.form.with_numbers(self.numbers[1:])


def read(rule: Rule, params: Params, stack_axes: list[int | None], multiplier: float) -> Reading:
    dtype = jax.dtypes.canonicalize_dtype(float)
    if is_built_in(rule):
        (only_field,) = fields(rule)  # type: ignore[arg-type]
        leaves, tree = jax.tree.flatten(jax.device_get(getattr(rule, only_field.name)))
        form = _BuiltIn(type(rule), tree, tuple(map(np.shape, leaves)))
        numbers = np.concatenate([np.ravel(x).astype(float) for x in leaves])
        structure = jax.tree.structure(params.like(params.leaves))
        sensitivity = _built_in_sensitivity(form, tuple(numbers), structure, multiplier)
        return Reading(np.array([sensitivity, *numbers], dtype), form)

    sensitivity = float(
        jax.device_get(sensitivity_of(rule, params.like(params.leaves), multiplier, "PrivateRun"))
    )
    squared = [
        jax.ShapeDtypeStruct((2,) if axis is None else (2, x.shape[axis]), real_dtype(x.dtype))
        for x, axis in zip(params.leaves, stack_axes, strict=True)
    ]
    trace = trial(_trace, rule, params.like(squared))
    return Reading(np.array([sensitivity], dtype), _Users(rule, (id(rule), sensitivity, trace)))


@lru_cache(maxsize=8)
def _built_in_sensitivity(
    form: _BuiltIn, numbers: tuple[float, ...], structure: Any, multiplier: float
) -> float:
    """Remembered, since a bound for each layer is joined on the device, which would make every step wait."""
    params = jax.tree.unflatten(structure, [np.zeros((), jnp.float32)] * structure.num_leaves)
    rule = form.with_numbers(np.array(numbers))
    return float(jax.device_get(sensitivity_of(rule, params, multiplier, "PrivateRun")))


def _trace(rule: Rule, squared: Any) -> Hashable:
    """The rule's operations and constants. A new function each time, or JAX would remember the last trace."""
    program = from_jaxpr(jax.make_jaxpr(lambda squared: rule(squared))(squared), values_only=True)
    values = [*program.outputs, *(value for step in program.walk() for value in step.operands)]
    constants = [np.asarray(jax.device_get(x.constant)).tobytes() for x in values if x.is_concrete]
    return *(step.primitive.name for step in program.walk()), *constants
