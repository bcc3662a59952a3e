"""Check the margin that a Gram sum was given for the rounding of `c ⊙ Z̄`.

The margin is an estimate. Rounding errors can add up over the positions where the cotangents themselves do
not, as when those take only two values. So once c is known, the rounded factors are measured again. An
example that has left its margin takes a second product.
"""

import jax
import jax.numpy as jnp

from pergrad._core.numerics import leading
from pergrad._factors.block import BlockGrads, map_layers
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.measure import gram_sum
from pergrad._factors.methods import Block


def checked(block: Block, grads: BlockGrads, c: jax.Array) -> BlockGrads:
    """`grads`, with every example in `two_products` that needs it under the coefficients c."""
    if grads.two_products is None:
        return grads
    # Rounding does not depend on the exponent of c. Without it, the squares stay in range.
    mantissa = jnp.broadcast_to(leading(abs(jnp.frexp(c)[0]), grads.norm.ndim), grads.norm.shape)
    loops, batched = grads.norm.ndim - 1, block.arithmetic.device.waits_at_branches
    is_within = map_layers(lambda layer: _is_within_margin(block, *layer), loops, (grads, mantissa), batched)
    is_summed = ~jnp.asarray(grads.repaired) & (grads.norm > 0) & (mantissa > 0)
    return grads._replace(two_products=grads.two_products | (is_summed & ~jnp.moveaxis(is_within, loops, 0)))


def _is_within_margin(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients(block.arithmetic, c, c != 0, finite=True)
    rounded = [term.rounded(coefficients) for term in grads.terms]
    if block.arithmetic.half == jnp.float16:  # Its scaled factors are held in float32, for their range.
        block = block._replace(arithmetic=block.arithmetic._replace(half=None))
    total = gram_sum(block, rounded)
    most = jnp.sqrt(total.value + total.relative_error * total.magnitude).astype(c.dtype)
    norm, limit = c * grads.norm.astype(c.dtype), c * grads.norm_to_clip.astype(c.dtype)
    return abs(most - norm) <= limit - norm
