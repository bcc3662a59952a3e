"""Derivatives of a function of a list of operands, in those at some `places` of the list."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Function = Callable[[Sequence[Any]], Any]
ByPlace = Mapping[int, Any]


def of_some(function: Function, operands: Sequence[Any]) -> Callable[[ByPlace], Any]:
    """`function` of the operands that it is given by place. The others stay as they are."""
    return lambda changed: function([changed.get(i, x) for i, x in enumerate(operands)])


def vjp(function: Function, operands: Sequence[Any], places: Iterable[int]) -> Any:
    return jax.vjp(of_some(function, operands), {i: operands[i] for i in places})


def jvp(function: Function, operands: Sequence[Any], tangents: ByPlace) -> Any:
    return jax.jvp(of_some(function, operands), ({i: operands[i] for i in tangents},), (tangents,))


def forward(function: Function, operands: Sequence[Any], places: Sequence[int]) -> Any:
    """The results while it is differentiated, so that any custom forward rule runs."""
    return vjp(function, operands, places)[0] if places else function(operands)


def pull_back(function: Function, operands: Sequence[Any], places: Iterable[int], cotangents: ByPlace) -> Any:
    """The cotangents at `places`, from those of some of its results."""

    def wanted(operands: Sequence[Any]) -> ByPlace:
        results = function(operands)
        return {i: results[i] for i in cotangents}

    return vjp(wanted, operands, places)[1](cotangents)[0]


def with_own_passes(
    own_forward: Callable[[list[Any], list[int]], list[Any]],
    own_pull_back: Callable[[list[Any], list[int], ByPlace], ByPlace],
    operands: Sequence[Any],
) -> list[Any]:
    """Apply a function that is given by its `forward` and its `pull_back`. It saves only its operands."""

    def forward_rule(*primals: Any) -> Any:
        values, moving = [x.value for x in primals], {i: None for i, x in enumerate(primals) if x.perturbed}
        return own_forward(values, list(moving)), (values, moving)

    def backward_rule(saved: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
        values, moving = saved
        given = {}
        for i, z in enumerate(cotangents):
            if not isinstance(z, SymbolicZero) and jnp.issubdtype(z.dtype, jnp.inexact):
                given[i] = z
        return tuple(map(own_pull_back(values, list(moving), given).get, range(len(values))))

    function = jax.custom_vjp(lambda *values: own_forward(list(values), []))
    function.defvjp(forward_rule, backward_rule, symbolic_zeros=True)
    return list(function(*operands))


def perturbed_only_with(result: jax.Array, operands: Sequence[jax.Array]) -> jax.Array:
    """`result`, with no tangent unless one of `operands` has one. A `custom_vjp` always gives one."""

    def derivative(primals: Any, tangents: Any) -> Any:
        own, *others = tangents
        is_reached = not all(isinstance(x, SymbolicZero) for x in others)
        return identity(*primals), own if is_reached else SymbolicZero(
            jax.typeof(primals[0]).to_tangent_aval()
        )

    identity = jax.custom_jvp(lambda result, *operands: result)
    identity.defjvp(derivative, symbolic_zeros=True)
    return identity(result, *operands)
