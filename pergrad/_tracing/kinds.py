"""The kinds of primitive that several analyses ask about."""

from jax import lax

from pergrad._core import compat
from pergrad._tracing.program import Step

LAYERS = {lax.dot_general_p, lax.conv_general_dilated_p, lax.gather_p}
"""A weight meets an activation."""

ELEMENTWISE = {lax.add_p, lax.sub_p, lax.mul_p, lax.div_p}
"""A bias or a gain meets an activation."""

REARRANGING = {
    lax.neg_p, lax.transpose_p, lax.reshape_p, lax.squeeze_p, lax.broadcast_in_dim_p, lax.reduce_sum_p,
    lax.convert_element_type_p, lax.copy_p,
}  # fmt: skip
"""Linear in their one operand."""

PICKS = {lax.slice_p, lax.dynamic_slice_p, lax.gather_p, lax.split_p, compat.unstack_p}
"""Each result is some of the elements of the first operand."""

SUMS = {lax.add_p, lax.sub_p, lax.select_n_p, lax.concatenate_p, lax.pad_p, compat.stack_p}
"""Linear in all their floating-point operands together."""


def has_no_derivative(step: Step) -> bool:
    """JAX gives such a result no tangent at all, so a custom rule after it is not even run."""
    is_flat = step.primitive in (lax.sign_p, lax.floor_p, lax.ceil_p, lax.round_p)
    return step.primitive is lax.stop_gradient_p or (is_flat and not step.inputs[0].is_complex)
