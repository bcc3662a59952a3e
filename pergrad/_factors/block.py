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
from pergrad._factors.convolution import Convolution
from pergrad._factors.direct import Formed
from pergrad._factors.embedding import Lookup
from pergrad._factors.frame import extend
from pergrad._factors.methods import Block
from pergrad._factors.product import Product
from pergrad._factors.weights import Weights

Factor = Product | Convolution | Lookup
Part = Factor | Formed


class Held(NamedTuple):
    """A block's per-example gradients, which are the sum of `parts`.

    Attributes:
      parts: arrays with a leading example axis.
      norm: `[m]`.
      repaired: `[m]`, the examples that are formed one at a time; None unless the method is gram.
    """

    parts: tuple[Part, ...]
    norm: jax.Array
    repaired: jax.Array | None


@partial(jax.jit, static_argnums=0)
def hold(block: Block, factors: Sequence[Factors]) -> Held:
    """Reduce the factors of each of the block's terms to what its method keeps, and the norms."""
    parts = _parts(block, factors)
    lookup = next((part for part in parts if isinstance(part, Lookup)), None)
    if block.method == "gram":
        return Held(parts, *_gram_norms(block, parts, gram.estimate(products(parts), lookup)))
    if block.method == "direct":
        return hold_formed(block, gradients(block, parts))
    if block.method == "outer":
        (single,) = products(parts)
        return Held(parts, outer.norms(single), None)
    assert lookup is not None
    return Held(parts, row_norms(lookup.rows), None)


@shared
def hold_formed(block: Block, values: jax.Array) -> Held:
    return Held((Formed(values, block.box),), row_norms(values), None)


def gradients(block: Block, parts: Sequence[Part]) -> jax.Array:
    """`[m, *block.box.shape]`."""
    return _add(block, [(part, part.gradients()) for part in parts])


def products(parts: Sequence[Part]) -> list[Product]:
    unfolded = (part.as_product() if isinstance(part, Convolution) else part for part in parts)
    return product.merge([part for part in unfolded if isinstance(part, Product)])


def _parts(block: Block, factors: Sequence[Factors]) -> tuple[Factor, ...]:
    matmuls, convolutions, gathers, gathered = [], [], [], []
    for term, (activation, cotangent, scale) in zip(block.terms, factors, strict=True):
        if scale is not None:
            cotangent = widen(cotangent)
            cotangent *= leading(scale, cotangent.ndim).astype(cotangent.dtype)
        if isinstance(op := term.use.op, Matmul):
            matmuls.append(product.from_factors(term, op, activation, cotangent))
        elif isinstance(op, Conv):
            convolutions.append(convolution.from_factors(term, op, activation, cotangent))
        else:
            gathers.append(term)
            gathered.append((activation, cotangent))
    lookups = [embedding.from_factors(gathers, gathered)] if gathers else []
    return (*(part.stored() for part in product.merge(matmuls)), *convolutions, *lookups)


def _add(block: Block, values: Sequence[tuple[Part, jax.Array]]) -> jax.Array:
    atoms, dtype = range(len(block.box.shape)), wide_dtype(block.dtype)
    return reduce(jnp.add, (extend(x, atoms, part.box, block.box).astype(dtype) for part, x in values))


@shared
def _gram_norms(
    block: Block, parts: Sequence[Factor], estimate: gram.Estimate
) -> tuple[jax.Array, jax.Array]:
    squared = estimate.squared.astype(jnp.finfo(wide_dtype(block.dtype)).dtype)
    fixed, doubtful = lax.stop_gradient(parts), estimate.doubtful | ~jnp.isfinite(squared)

    def form_doubtful() -> tuple[jax.Array, jax.Array]:
        # Masked and saturated examples have no gradient at all. They are common, and need no repair.
        zero = reduce(jnp.logical_and, (part.is_zero() for part in fixed), squared == 0)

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
def total(block: Block, held: Held, coefficient: jax.Array) -> jax.Array:
    """`Σ_j coefficient_j · g_j`, in the shape of the block's box. A coefficient of 0 drops a NaN."""
    return _guarded_total(block, held, coefficient)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded_total(block: Block, held: Held, coefficient: jax.Array) -> jax.Array:
    keep = coefficient != 0
    if held.repaired is None:
        return _total(block, held.parts, Weights(coefficient, keep))

    # With the repair reading the masked factors too, masking can overwrite the large ones in place.
    mask = Weights(coefficient, keep).mask
    parts = jax.tree.map(lambda x: x if x.dtype == jnp.int32 else stored(mask(x)), held.parts)
    # A sum that cancels would be wrong in Hᵀ(c ⊙ Z̄) too, so repaired examples are added apart.
    others = _total(block, parts, Weights(jnp.where(held.repaired, 0, coefficient), None))
    return _add_repaired(block, held._replace(parts=parts), coefficient, others)


@shared
def _add_repaired(block: Block, held: Held, coefficient: jax.Array, others: jax.Array) -> jax.Array:
    def add(j: jax.Array, summed: jax.Array) -> jax.Array:
        parts, limit, scale = repair.example((held.parts, held.norm, coefficient), j)
        formed = gradients(block, parts)
        scale = scale[0] * repair.shrink(row_norms(formed), limit)[0]
        return summed + scale.astype(formed.dtype) * formed[0]

    assert held.repaired is not None
    return repair.for_each(held.repaired & (coefficient != 0), add, others)


@_guarded_total.defjvp
def _total_jvp(block: Block, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    def plain(held: Held, coefficient: jax.Array) -> jax.Array:
        # Finite examples stay in at coefficient 0, where the derivative with respect to it needs them.
        keep = (coefficient != 0) | jnp.isfinite(held.norm)
        return _total(block, held.parts, Weights(coefficient, keep))

    return total(block, *primals), jax.jvp(plain, primals, tangents)[1]


def _total(block: Block, parts: Sequence[Part], weights: Weights) -> jax.Array:
    return _add(block, [(part, part.total(weights)) for part in parts])
