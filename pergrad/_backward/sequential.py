"""One step that takes the examples in turn, inside a pass that takes them together."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from pergrad._tracing.program import Step


def one_at_a_time(step: Step, operands: Sequence[Any]) -> list[Any]:
    """Evaluate `step` so that `vmap` loops over it, and over its derivative."""
    evaluate = sequential_vmap(lambda *operands: step.bind(operands))

    def forward(*primals: Any) -> Any:
        values = [x.value for x in primals]
        return evaluate(*values), (values, {i: x.value for i, x in enumerate(primals) if x.perturbed})

    def pull_back(values: list[Any], moving: dict[int, Any], cotangents: dict[int, Any]) -> Any:
        def call(moving: dict[int, Any]) -> dict[int, Any]:
            outputs = step.bind([moving.get(i, x) for i, x in enumerate(values)])
            return {i: outputs[i] for i in cotangents}

        return jax.vjp(call, moving)[1](cotangents)[0]

    def backward(saved: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
        given = {
            i: z
            for i, z in enumerate(cotangents)
            if not isinstance(z, SymbolicZero) and jnp.issubdtype(z.dtype, jnp.inexact)
        }
        return tuple(map(sequential_vmap(pull_back)(*saved, given).get, range(len(operands))))

    differentiable = jax.custom_vjp(lambda *operands: evaluate(*operands))
    differentiable.defvjp(forward, backward, symbolic_zeros=True)
    return list(differentiable(*operands))
