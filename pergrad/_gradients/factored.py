"""The factored per-example gradients of one parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.dense import Probe
from pergrad._core.layout import Shape
from pergrad._core.numerics import joint_norm, leading, real_dtype, row_norms, wide_dtype
from pergrad._devices import sharding
from pergrad._factors import block, outer
from pergrad._factors.block import BlockGrads
from pergrad._factors.boxes import place
from pergrad._factors.methods import Block


class LeafInfo(NamedTuple):
    """What is static about a parameter. `spec` is its sharding over the explicit axes of a mesh."""

    shape: Shape
    dtype: np.dtype[Any]
    spec: jax.P
    blocks: tuple[Block, ...]

    @property
    def method(self) -> str:
        """The method of the largest block. Several outer products are a Gram sum without cross terms."""
        if not self.blocks:
            return "none"
        largest = max(self.blocks, key=lambda b: b.layout.size)
        return "gram" if largest.method == "outer" and not self.is_outer else largest.method

    @property
    def is_outer(self) -> bool:
        """Whether the gradient is one outer product."""
        return len(self.blocks) == 1 and self.blocks[0].is_one_product

    def assemble(self, totals: Sequence[jax.Array]) -> jax.Array:
        """The parameter's gradient, in float32 or wider, from that of each block."""
        if not self.blocks:
            return jnp.zeros(self.shape, wide_dtype(self.dtype))
        return place([(b.layout, x) for b, x in zip(self.blocks, totals, strict=True)], self.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Factored:
    """Example j's gradient is `weight[j]` times what `held` describes. Every array is `[m, ...]`.

    `jax.tree.map` reaches inside, where doubling both factors would give four times the gradient.
    So `seal` is a random key, which arithmetic rejects while tracing. A map that skips keys changes
    `unit` from 1 instead, and that turns every result into NaN.
    """

    held: tuple[BlockGrads, ...]
    norm: jax.Array
    weight: jax.Array
    seal: jax.Array
    unit: jax.Array
    leaf: LeafInfo = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Factored({self.leaf.method}, {self.leaf.dtype}{list(self.leaf.shape)})"

    def total(self, coefficient: jax.Array) -> jax.Array:
        """`Σ_j coefficient_j · g_j` for the unweighted gradients, in float32 or wider."""
        return sharding.automatic(partial(_total, self.leaf), self.leaf.spec)(
            self.held, coefficient, self.unit
        )

    def gradients(self) -> jax.Array:
        """`[m, *shape]`, weighted, in the parameter's dtype."""
        spec = sharding.prepend(sharding.example_spec(self.norm), self.leaf.spec)
        return sharding.automatic(partial(_gradients, self.leaf), spec)(
            self.held, self.weight * _poison(self.unit)
        )

    @property
    def has_probe(self) -> bool:
        """Whether the gradient is one outer product, all of which is on this device."""
        axes = sharding.varying_axes
        return self.leaf.is_outer and axes(self.held[0].norm) == axes(self.norm)

    def probe(self) -> Probe:
        """The two halves of the squared norm."""

        def halves(held: BlockGrads) -> Probe:
            (single,) = block.products(held.terms)
            return Probe(*(norm**2 for norm in outer.factor_norms(single)))

        return Probe(*sharding.automatic(halves, sharding.example_spec(self.norm))(self.held[0]))


def is_factored(x: Any) -> bool:
    return isinstance(x, Factored)


def sealed(
    leaf: LeafInfo, held: Sequence[BlockGrads], weight: jax.Array, shards: Sequence[Any] = ()
) -> Factored:
    """`shards` names the manual mesh axes along which other devices hold the rest of the parameter."""
    norms = [h.norm if h.norm.ndim == 1 else row_norms(h.norm) for h in held]
    norm = joint_norm(norms) if norms else jnp.zeros_like(weight, real_dtype(leaf.dtype))
    if shards:
        norm = sharding.norm_across(norm, shards)
    unit = jnp.ones_like(weight, jnp.float32)
    zeros = jnp.zeros_like(weight, jnp.uint32)[:, None].repeat(2, 1)
    seal = jax.random.wrap_key_data(zeros, impl="threefry2x32")
    return Factored(tuple(held), norm, weight, seal, unit, leaf)


def _poison(unit: jax.Array) -> jax.Array:
    return jnp.where(unit == 1, 1, jnp.nan).astype(jnp.float32)


def _total(leaf: LeafInfo, held: Sequence[BlockGrads], coefficient: jax.Array, unit: jax.Array) -> jax.Array:
    if len(coefficient) == 0:
        return jnp.zeros_like(coefficient, wide_dtype(leaf.dtype), leaf.shape)
    coefficient = coefficient * _poison(unit).astype(coefficient.dtype)
    return leaf.assemble(
        [
            _each_step(partial(block.total, b, coefficient=coefficient), b.loops, h)
            for b, h in zip(leaf.blocks, held, strict=True)
        ]
    )


def _gradients(leaf: LeafInfo, held: Sequence[BlockGrads], weight: jax.Array) -> jax.Array:
    if len(weight) == 0 or not leaf.blocks:
        return jnp.zeros_like(weight, leaf.dtype, (len(weight), *leaf.shape))
    formed = [
        jnp.moveaxis(_each_step(partial(block.gradients, b), b.loops, h.terms), b.loops, 0)
        for b, h in zip(leaf.blocks, held, strict=True)
    ]
    values = jax.vmap(leaf.assemble)(formed)
    weight = leading(weight, values.ndim)
    values = jnp.where((weight == 0) & ~jnp.isfinite(values), 0, values)
    return (values * weight.astype(values.dtype)).astype(leaf.dtype)


def _each_step(function: Callable[[Any], jax.Array], loops: int, stacked: Any) -> jax.Array:
    """Map over the layers of a stack, `[m, *loops, ...]`, one at a time."""
    if loops == 0:
        return function(stacked)
    inner = partial(_each_step, function, loops - 1)
    return lax.map(inner, jax.tree.map(lambda x: jnp.moveaxis(x, 1, 0), stacked))
