"""One method applied to one region of a parameter, for a batch of examples."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import leading, row_norms, safe_sqrt, wide_dtype, widen
from pergrad._core.uses import Conv, Factors, Matmul
from pergrad._devices.compiler import shared, stored
from pergrad._factors import convolution, embedding, gram, outer, product, repair
from pergrad._factors.boxes import extend
from pergrad._factors.convolution import Convolution
from pergrad._factors.direct import Formed
from pergrad._factors.embedding import Lookup
from pergrad._factors.methods import Block
from pergrad._factors.product import Product
from pergrad._factors.weights import Weights

Term = Product | Convolution | Lookup | Formed


class BlockGrads(NamedTuple):
    """A block's per-example gradients, which are the sum of `terms`.

    Attributes:
      terms: arrays with a leading example axis.
      norm: `[m]`.
      repaired: `[m]`, the examples that are formed one at a time; None unless the method is gram.
    """

    terms: tuple[Term, ...]
    norm: jax.Array
    repaired: jax.Array | None


@partial(jax.jit, static_argnums=0)
def hold(block: Block, factors: Sequence[Factors]) -> BlockGrads:
    """Reduce the factors of each of the block's uses to what its method keeps, and the norms."""
    terms = _terms(block, factors)
    lookup = next((term for term in terms if isinstance(term, Lookup)), None)
    if block.method == "gram":
        return BlockGrads(terms, *_gram_norms(block, terms, gram.estimate(products(terms), lookup)))
    if block.method == "direct":
        return hold_formed(block, gradients(block, terms))
    if block.method == "outer":
        (single,) = products(terms)
        return BlockGrads(terms, outer.norms(single), None)
    assert lookup is not None
    return BlockGrads(terms, row_norms(lookup.rows), None)


@shared
def hold_formed(block: Block, values: jax.Array) -> BlockGrads:
    return BlockGrads((Formed(values, block.box),), row_norms(values), None)


def gradients(block: Block, terms: Sequence[Term]) -> jax.Array:
    """`[m, *block.box.shape]`."""
    return _add(block, [(term, term.gradients()) for term in terms])


def products(terms: Sequence[Term]) -> list[Product]:
    unfolded = (term.as_product() if isinstance(term, Convolution) else term for term in terms)
    return product.merge([term for term in unfolded if isinstance(term, Product)])


def _terms(block: Block, factors: Sequence[Factors]) -> tuple[Term, ...]:
    matmuls, convolutions, gathers, gathered = [], [], [], []
    for placed, (activation, cotangent, scale) in zip(block.uses, factors, strict=True):
        if scale is not None:
            cotangent = widen(cotangent)
            cotangent *= leading(scale, cotangent.ndim).astype(cotangent.dtype)
        if isinstance(op := placed.use.op, Matmul):
            matmuls.append(product.from_factors(placed, op, activation, cotangent))
        elif isinstance(op, Conv):
            convolutions.append(convolution.from_factors(placed, op, activation, cotangent))
        else:
            gathers.append(placed)
            gathered.append((activation, cotangent))
    lookups = [embedding.from_factors(gathers, gathered)] if gathers else []
    return (*(term.stored() for term in product.merge(matmuls)), *convolutions, *lookups)


def _add(block: Block, values: Sequence[tuple[Term, jax.Array]]) -> jax.Array:
    dims, dtype = range(len(block.box.shape)), wide_dtype(block.dtype)
    return reduce(jnp.add, (extend(x, dims, term.box, block.box).astype(dtype) for term, x in values))


@shared
def _gram_norms(block: Block, terms: Sequence[Term], estimate: gram.Estimate) -> tuple[jax.Array, jax.Array]:
    squared = estimate.squared.astype(jnp.finfo(wide_dtype(block.dtype)).dtype)
    fixed, doubtful = lax.stop_gradient(terms), estimate.doubtful | ~jnp.isfinite(squared)

    def form_doubtful() -> tuple[jax.Array, jax.Array]:
        # Masked and saturated examples have no gradient at all. They are common, and need no repair.
        zero = reduce(
            jnp.logical_and, (t.is_zero() for t in fixed if not isinstance(t, Formed)), squared == 0
        )

        def form(j: jax.Array, norms: jax.Array) -> jax.Array:
            formed = row_norms(gradients(block, repair.example(fixed, j)))
            return jnp.where(jnp.arange(len(norms), dtype=j.dtype) == j, formed, norms)

        return repair.for_each(doubtful & ~zero, form, jnp.zeros_like(squared)), doubtful & ~zero

    formed, repaired = lax.cond(doubtful.any(), form_doubtful, lambda: (jnp.zeros_like(squared), doubtful))
    # The loop has no derivative, so the Gram sum lends its own: d‖g‖ = d‖g‖² / 2‖g‖.
    usable = jnp.isfinite(squared) & (formed > 0)
    change = jnp.where(usable, squared - lax.stop_gradient(squared), 0)
    formed += change / (2 * jnp.where(usable, formed, 1))
    return jnp.where(doubtful, formed, safe_sqrt(jnp.where(doubtful, 0, squared))), repaired


@partial(jax.jit, static_argnums=0)
def total(block: Block, held: BlockGrads, coefficient: jax.Array) -> jax.Array:
    """`Σ_j coefficient_j · g_j`, in the shape of the block's box. A coefficient of 0 drops a NaN."""
    return _guarded_total(block, held, coefficient)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded_total(block: Block, held: BlockGrads, coefficient: jax.Array) -> jax.Array:
    keep = coefficient != 0
    if held.repaired is None:
        return _total(block, held.terms, Weights(coefficient, keep))

    # With the repair reading the masked factors too, masking can overwrite the large ones in place.
    mask = Weights(coefficient, keep).mask
    terms = jax.tree.map(lambda x: x if x.dtype == jnp.int32 else stored(mask(x)), held.terms)
    # A sum that cancels would be wrong in Hᵀ(c ⊙ Z̄) too, so repaired examples are added apart.
    others = _total(block, terms, Weights(jnp.where(held.repaired, 0, coefficient), None))
    return _add_repaired(block, held._replace(terms=terms), coefficient, others)


@shared
def _add_repaired(block: Block, held: BlockGrads, coefficient: jax.Array, others: jax.Array) -> jax.Array:
    def add(j: jax.Array, summed: jax.Array) -> jax.Array:
        terms, limit, scale = repair.example((held.terms, held.norm, coefficient), j)
        formed = gradients(block, terms)
        scale = scale[0] * repair.shrink(row_norms(formed), limit)[0]
        return summed + scale.astype(formed.dtype) * formed[0]

    assert held.repaired is not None
    return repair.for_each(held.repaired & (coefficient != 0), add, others)


@_guarded_total.defjvp
def _total_jvp(block: Block, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    def plain(held: BlockGrads, coefficient: jax.Array) -> jax.Array:
        # Finite examples stay in at coefficient 0, where the derivative with respect to it needs them.
        keep = (coefficient != 0) | jnp.isfinite(held.norm)
        return _total(block, held.terms, Weights(coefficient, keep))

    return total(block, *primals), jax.jvp(plain, primals, tangents)[1]


def _total(block: Block, terms: Sequence[Term], weights: Weights) -> jax.Array:
    return _add(block, [(term, term.total(weights)) for term in terms])
