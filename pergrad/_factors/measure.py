"""From the terms of blocks to their norms.

A single term may have a formula of its own. Otherwise `‖Σ_a g_a‖² = Σ_{a,b} ⟨g_a, g_b⟩`, a Gram sum, which
can cancel. So its error is estimated, and an example for which that is too large is doubted.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import as_kind_of, real_dtype, safe_sqrt
from pergrad._factors import product
from pergrad._factors.block import BlockGrads, Terms, gradients
from pergrad._factors.gram import GramSum
from pergrad._factors.methods import Block
from pergrad._factors.term import Term

_TOLERANCE, _ROUNDED_TOLERANCE = 2e-3, 5e-3
"""The error that a Gram sum may have, as a share of it. With rounded operands it joins `rounded_norm`."""
MARGIN = 0.009
"""The most that `rounded_norm` allows for rounding. A clipped example falls short by up to twice that."""


def measure(block: Block, terms: Terms) -> BlockGrads:
    """It has no branch. The doubted examples have norms of 0."""
    return _measure_block(block, terms)._replace(terms=terms)


@partial(jax.jit, static_argnums=0)
def _measure_block(block: Block, terms: Terms) -> BlockGrads:
    """The norms, without the terms."""
    if block.method == "sliced":
        return jax.vmap(partial(_measure_block, block._replace(method="direct")), 1, 1)(terms)
    arithmetic = block.arithmetic
    if len(terms) == 1 and (norm := terms[0].norm(arithmetic)) is not None:
        if norm.of_factors is None or not arithmetic.roundoff:
            return BlockGrads((), norm.value, None, norm.of_factors)
        return BlockGrads((), norm.value, norm.value * (1 + arithmetic.roundoff), norm.of_factors)
    total = gram_sum(block, terms)
    return _judge(block, total)._replace(gram_sum=total.value.astype(real_dtype(block.dtype)))


def gram_sum(block: Block, terms: Sequence[Term]) -> GramSum:
    if len(terms) > 1:  # A convolution is held as its image. Here its patches can join the other products.
        terms = product.merge(terms)
    parts = []
    for (i, a), (j, b) in combinations_with_replacement(enumerate(terms), 2):
        if a.box.overlap(b.box) is not None:
            part = a.inner(b, block.arithmetic) or b.inner(a, block.arithmetic) or _formed_inner(block, a, b)
            parts.append(part if i == j else part + part)
    return reduce(add, parts)


def _formed_inner(block: Block, a: Term, b: Term) -> GramSum:
    """`⟨a, b⟩` for terms that have no formula for it."""
    products = (gradients(block, [a]) * gradients(block, [b]).conj()).real
    products = as_kind_of(real_dtype(block.dtype), products).reshape(len(products), -1)
    return GramSum(products.sum(1), abs(products).sum(1))


def _judge(block: Block, total: GramSum) -> BlockGrads:
    """Doubt a sum that cancelled beyond what its error allows, or whose squares left the range of floats."""
    roundoff, dtype = block.arithmetic.roundoff, real_dtype(block.dtype)
    squared, magnitude = total.value.astype(dtype), total.magnitude.astype(dtype)
    tolerance = _ROUNDED_TOLERANCE if roundoff else _TOLERANCE
    # However short the products, cancellation may take no more than a third of the digits.
    a_third_of_the_digits = float(jnp.finfo(total.value.dtype).eps) ** (1 / 3)
    least_share = max(total.relative_error / tolerance, a_third_of_the_digits)
    trusted = (magnitude * least_share < squared) & jnp.isfinite(squared)
    norm = safe_sqrt(jnp.where(trusted, squared, 0))
    if not roundoff:
        return BlockGrads((), norm, doubted=~trusted)

    # Rounding c ⊙ Z̄ moves each summand by its own size times the roundoff, whether or not they cancel.
    # Little of that error points along the gradient, so a smaller margin nearly always holds too.
    cancellation = lax.stop_gradient(jnp.where(trusted, magnitude, 0) / jnp.where(trusted, squared, 1))
    margin = roundoff * jnp.sqrt(cancellation) + cancellation * total.relative_error / 2
    return BlockGrads((), norm, norm * (1 + jnp.minimum(margin, MARGIN)), doubted=~trusted)
