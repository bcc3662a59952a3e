"""Primitives whose rule for `vmap` lets one example reach another. Such steps run example by example.

| primitive | what its rule does |
|---|---|
| a grouped convolution | makes the examples its groups, between which a compiler may spread a NaN |
| a draw from an `rbg` or `unsafe_rbg` key | draws for the whole batch from the first example's key |
| cuDNN's attention | merges the examples into one batch: see `_attention_mixes` |

JAX's other fused kernels keep examples apart, or have no rule: `scaled_matmul`, `pallas_call`, `ffi_call`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params, primitives

from pergrad._core import compat
from pergrad._tracing import flow, opaque
from pergrad._tracing.program import Step, Value, from_jaxpr

BIAS = 3
"""The place of the bias among the operands of cuDNN's attention, and of its gradient among the results."""


def mixes_examples(batched: Any) -> bool:
    """Whether a jaxpr that `vmap` made holds a primitive that does not keep the examples apart."""
    program = from_jaxpr(batched, values_only=True)
    used = flow.upstream(program, program.outputs)
    for step in program.walk():
        if step.bodies:
            continue
        if _has_groups(step) or draws_by_batch(step) or _attention_mixes(step, used):
            return True
        if any(map(mixes_examples, jaxprs_in_params(step.params))):
            return True
    return False


def draws_by_batch(step: Step) -> bool:
    if step.primitive is lax.rng_bit_generator_p:
        return True
    return compat.derives_from_key(step.primitive) and any(map(_is_rbg_key, step.inputs))


def _is_rbg_key(value: Value) -> bool:
    is_key = value.is_array and jnp.issubdtype(value.aval.dtype, jax.dtypes.prng_key)
    return is_key and compat.is_rbg(value.aval.dtype)


def _has_groups(step: Step) -> bool:
    if step.primitive is not lax.conv_general_dilated_p:
        return False
    return bool(step.params["feature_group_count"] * step.params["batch_group_count"] > 1)


def _attention_mixes(step: Step, used: set[flow.Node]) -> bool:
    """Only the plain case is trusted, in which every operand has a row for each sequence."""
    if not compat.is_cudnn_attention(step.primitive):
        return False
    if not _is_plain_attention(step):
        return True
    query, bias = step.inputs[0], step.inputs[BIAS]
    if bias.aval.size == 0 or bias.shape[0] == query.shape[0]:
        return False
    # One bias for all the sequences is sound, but the kernel sums its gradient over them.
    return bias.shape[0] != 1 or any(gradient in used for gradient in step.outputs[BIAS:])


def _is_plain_attention(kernel: Step) -> bool:
    """Whether the result for a sequence depends on its own rows of the operands alone."""
    if "fp8" in kernel.primitive.name:  # Its running maxima are those of the whole batch.
        return False
    if kernel.params["dropout_rate"] or kernel.params.get("score_mod"):  # These depend on a sequence's place.
        return False
    offsets = kernel.inputs[6:10]  # Those of packed and paged sequences.
    return not any(value.aval.size for value in offsets)


def is_masked_attention(step: Step, moving: set[flow.Node]) -> bool:
    """Whether it is JAX's call of plain cuDNN attention, with a mask or a bias that is not learned."""
    if step.primitive is not primitives.custom_vjp_call_p or compat.is_upgraded(step.eqn):
        return False
    (inside,) = opaque.hidden_in(step)
    if len(inside.program.steps) != 1:
        return False
    (kernel,) = inside.program.steps
    if not (compat.is_cudnn_attention(kernel.primitive) and _is_plain_attention(kernel)):
        return False
    is_fixed = moving.isdisjoint(step.inputs[BIAS:])
    return is_fixed and kernel.inputs == inside.program.inputs and len(kernel.inputs[BIAS].shape) == 4
