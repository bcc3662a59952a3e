"""The per-example gradients of one block, as a sum of terms: from factors to terms, and terms to arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import as_kind_of, times_rows, widen
from pergrad._core.uses import Conv, Factors, Matmul
from pergrad._devices.arithmetic import settled
from pergrad._factors import convolution, lookup, product
from pergrad._factors.boxes import extend
from pergrad._factors.formed import Formed
from pergrad._factors.methods import Block
from pergrad._factors.term import Term

Terms = tuple[Term, ...]


class BlockGrads(NamedTuple):
    """A block's per-example gradients and their norms. Every array leads with `[m, *loops]`.

    Attributes:
      terms: the gradients are their sum.
      norm: their norms. A sum takes one that is not finite as the sign that the factors may hold a NaN.
      rounded_norm: the most that a sum makes of those norms by rounding `c ⊙ Z̄`. None if it does not round.
      factor_norms: for an outer product, `‖h‖` and `‖z̄‖`.
      doubted: for a Gram sum, the examples in which it cannot be trusted, and which are formed instead.
      gram_sum: its value, until those are formed. Their norms are 0 meanwhile.
    """

    terms: Terms
    norm: jax.Array
    rounded_norm: jax.Array | None = None
    factor_norms: tuple[jax.Array, jax.Array] | None = None
    doubted: jax.Array | None = None
    gram_sum: jax.Array | None = None

    @property
    def has_special_cases(self) -> bool:
        """Whether a sum has more to do for some batches than for others."""
        return self.factor_norms is not None or self.doubted is not None

    @property
    def norm_to_clip(self) -> jax.Array:
        """The norms that a rule is given."""
        return self.norm if self.rounded_norm is None else self.rounded_norm

    def with_formed_norms(self, formed: jax.Array) -> "BlockGrads":
        """The doubted examples take their norms from `formed`. No sum rounds those."""
        assert self.doubted is not None
        rounded = None if self.rounded_norm is None else jnp.where(self.doubted, formed, self.rounded_norm)
        norm = jnp.where(self.doubted, formed, self.norm)
        return self._replace(norm=norm, rounded_norm=rounded, gram_sum=None)


@partial(jax.jit, static_argnums=0)
def held_terms(block: Block, factors: Sequence[Factors] | jax.Array) -> Terms:
    """What a block keeps until the sum, from each use's factors or from gradients that are already formed."""
    if isinstance(factors, jax.Array):  # No product reads these, so in float32 they need not be stored.
        return (Formed(settled(factors) if factors.dtype.itemsize < 4 else factors),)
    terms = terms_of(block, factors)
    if block.method == "direct":  # What is formed is both measured and added, however it was rounded.
        formed = gradients(block, terms)
        return (Formed(settled(formed.astype(jnp.bfloat16)) if _is_in_bfloat16(block) else formed),)
    return tuple(term.map_factors(block.arithmetic.round_factor) for term in terms)


def _is_in_bfloat16(block: Block) -> bool:
    """Then `jax.grad` rounds the gradient to it too. float16 has too little range to hold one."""
    products = [x.use for x in block.uses if isinstance(x.use.op, Matmul | Conv)]
    return block.arithmetic.half == jnp.bfloat16 and all(use.dtype == jnp.bfloat16 for use in products)


def terms_of(block: Block, factors: Sequence[Factors]) -> Terms:
    """One term for each kind of use. Here the kinds are chosen, and in `methods` what is done with them."""
    products: list[Term] = []
    others: list[Term] = []
    lookups = []
    for placed, emitted in zip(block.uses, factors, strict=True):
        op = placed.use.op
        activation, cotangent = settled(emitted.activation), _scaled_cotangent(emitted)
        if isinstance(op, Matmul):
            products.append(product.from_factors(placed, op, activation, cotangent))
        elif isinstance(op, Conv):
            term = convolution.from_factors(placed, op, activation, cotangent)
            # Patches that do not overlap are no larger than the image. A CPU would copy them for each
            # product.
            as_patches = not block.arithmetic.device.transposes_operands and convolution.overlap(op) <= 1
            (products if as_patches else others).append(term)
        else:
            lookups.append((placed, activation, cotangent))
    if lookups:
        others.append(lookup.from_factors(lookups))
    merged = [term.map_factors(block.arithmetic.stored) for term in product.merge(products)]
    return (*merged, *others)


def _scaled_cotangent(factors: Factors) -> jax.Array:
    cotangent = settled(factors.cotangent)
    if factors.scale is None:
        return cotangent
    return times_rows(widen(cotangent), factors.scale)


def gradients(block: Block, terms: Sequence[Term]) -> jax.Array:
    """`[m, *block.box.shape]`, in float32 or wider."""
    return add(block, terms, [term.gradients(block.arithmetic) for term in terms])


def add(block: Block, terms: Sequence[Term], arrays: Sequence[jax.Array]) -> jax.Array:
    """Add arrays that each fill the box of a term."""
    dims = range(len(block.box.shape))
    padded = []
    for term, array in zip(terms, arrays, strict=True):
        padded.append(extend(as_kind_of(block.dtype, array), dims, term.box, block.box))
    return sum(padded[1:], padded[0])


def layers_first(tree: Any, loops: int) -> Any:
    """`[m, *loops, ...] -> [*loops, m, ...]`. A scan leaves them so, and a loop would copy others."""
    return jax.tree.map(partial(jnp.moveaxis, source=0, destination=loops), tree)


def over_layers(function: Callable[[Any], Any], loops: int, tree: Any, batched: bool = False) -> Any:
    """Apply `function` to each layer of arrays `[*loops, ...]`.

    A loop holds one layer's temporaries, but copies its factors. With `batched` there is none.
    """
    if loops == 0:
        return function(tree)
    of_layer = partial(over_layers, function, loops - 1, batched=batched)
    return jax.vmap(of_layer)(tree) if batched else lax.map(of_layer, tree)
