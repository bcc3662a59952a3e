"""cuDNN attention with a mask, for all the examples in one call.

JAX's rule for `vmap` takes only a mask with an entry for every head. The kernel also takes one of `[B, 1, T,
S]` or `[1, 1, T, S]`. So the examples join its batch of sequences here, and the mask keeps its size.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from pergrad._core import compat
from pergrad._tracing.batching import BIAS
from pergrad._tracing.program import Step, evaluate, from_jaxpr


def masked_attention(step: Step, operands: Sequence[Any]) -> list[Any]:
    """Evaluate a step that `is_masked_attention`. Only the query, key and value are differentiated."""

    def with_pull_back(learned: Sequence[Any], fixed: Sequence[Any]) -> Any:
        return jax.vjp(lambda learned: step.bind([*learned, *fixed]), learned)

    def forward(learned: Sequence[Any], fixed: Sequence[Any]) -> Any:
        return _with_batched_kernels(with_pull_back, learned, fixed)

    def backward(pull_back: Any, cotangents: Any) -> Any:
        # The pull-back is a pytree of its residuals, which have to be arguments to be batched.
        (of_learned,) = _with_batched_kernels(lambda function, z: function(z), pull_back, cotangents)
        return of_learned, None

    attend = jax.custom_vjp(lambda learned, fixed: forward(learned, fixed)[0])
    attend.defvjp(forward, backward)
    return attend(list(operands[:BIAS]), list(operands[BIAS:]))


def _with_batched_kernels(function: Callable[..., Any], *args: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    program = from_jaxpr(jaxpr)
    given = dict(zip(program.inputs, jax.tree.leaves(args), strict=True))
    results = evaluate(program.steps, given, program.outputs, _bind)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _bind(step: Step, operands: Sequence[Any]) -> list[Any]:
    if not compat.is_cudnn_attention(step.primitive):
        return step.bind(operands)
    params = step.params | {"variadic_args": (True, False)}  # With a bias, and without its gradient.
    sequences = len(operands[0])

    @custom_vmap
    def kernel(*operands: jax.Array) -> list[jax.Array]:
        return list(step.primitive.bind(*operands, **params))

    @kernel.def_vmap
    def for_all_examples(m: int, is_batched: Sequence[bool], *operands: jax.Array) -> Any:
        merged = []
        for i, (x, batched) in enumerate(zip(operands, is_batched, strict=True)):
            own_shape = x.shape[1:] if batched else x.shape
            if 0 in own_shape:  # An operand that is not used.
                merged.append(jnp.zeros(own_shape, x.dtype))
            elif i == BIAS and not batched and len(x) == 1:
                merged.append(x)
            else:
                x = x if batched else lax.broadcast(x, (m,))
                merged.append(lax.collapse(jnp.broadcast_to(x, (m, sequences, *own_shape[1:])), 0, 2))
        results = step.primitive.bind(*merged, **params)
        return [x.reshape(m, sequences, *x.shape[1:]) for x in results], [True] * len(results)

    results = kernel(*operands)
    # The backward kernel may have been asked for the gradient of the bias, which nothing reads.
    return results + [jnp.zeros(x.shape, x.aval.dtype) for x in step.outputs[len(results) :]]
