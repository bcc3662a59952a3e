"""Check what the rounding of `c ⊙ Z̄` does to a gradient whose norm is a Gram sum.

Its margin is an estimate. Rounding errors can add up over the positions where the cotangents themselves do
not, as when those take only two values. So once c is known, the rounded factors are measured again, and so is
their error. An example is doubted if its length has left the margin, or if its error is large.
"""

from functools import partial

import jax
import jax.numpy as jnp

from pergrad._factors.block import BlockGrads, over_layers
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import GramSum
from pergrad._factors.measure import MARGIN, gram_sum
from pergrad._factors.methods import Block

_MOST_ERROR = 0.02
"""A share of the gradient's norm. Independent errors reach it only where the Gram sum is nearly doubted."""


@partial(jax.jit, static_argnums=0)
def doubted(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    """`[*loops, m]`: the examples that `Hᵀ(c ⊙ Z̄)` has to leave out. All arrays have their layers first."""
    if grads.doubted is None:
        return jnp.zeros_like(c, bool)
    if grads.rounded_norm is None:
        return grads.doubted
    grads, c = jax.lax.stop_gradient((grads, c))
    # Rounding does not depend on the exponent of c. Without it, the squares stay in range.
    mantissa = abs(jnp.frexp(c)[0])
    batched = block.arithmetic.device.waits_at_branches
    is_sound = over_layers(lambda x: _rounds_well(block, *x), c.ndim - 1, (grads, mantissa), batched)
    is_summed = (grads.norm > 0) & (mantissa > 0)
    return jnp.asarray(grads.doubted) | (is_summed & ~is_sound)


def _rounds_well(block: Block, grads: BlockGrads, c: jax.Array) -> jax.Array:
    coefficients = Coefficients(block.arithmetic, c, c != 0, finite=True)
    total = _gram_sum_as_rounded(block, grads, coefficients)
    squared, slack = total.value.astype(c.dtype), (total.relative_error * total.magnitude).astype(c.dtype)
    limit = (c * grads.norm_to_clip.astype(c.dtype)) ** 2
    keeps_length = (squared + slack <= limit) & (squared - slack >= (1 - 2 * MARGIN) ** 2 * limit)
    error = _gram_sum_as_rounded(block, grads, coefficients._replace(only_error=True))
    return keeps_length & (error.value.astype(c.dtype) <= _MOST_ERROR**2 * limit)


def _gram_sum_as_rounded(block: Block, grads: BlockGrads, coefficients: Coefficients) -> GramSum:
    rounded = [term.rounded(coefficients) for term in grads.terms]
    if block.arithmetic.half == jnp.float16:  # Its scaled factors are held in float32, for their range.
        block = block._replace(arithmetic=block.arithmetic._replace(half=None))
    return gram_sum(block, rounded)
