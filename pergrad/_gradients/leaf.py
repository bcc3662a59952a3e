"""The per-example gradients of one parameter, put together from those of its blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.dense import Probe
from pergrad._core.layout import Shape
from pergrad._core.numerics import leading, one_or_nan, real_dtype, whole_norm, wide_dtype
from pergrad._devices import sharding
from pergrad._factors import block, total
from pergrad._factors.block import BlockGrads, Terms
from pergrad._factors.boxes import place
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block, whole_block
from pergrad._factors.stacks import Stack


class LeafInfo(NamedTuple):
    """What is static about a parameter.

    `spec` is its sharding over the explicit axes of a mesh. `stack` is None unless the user calls it one.
    With `is_share`, the gradients come of `axis_name`, and each depends on all the examples.
    """

    shape: Shape
    dtype: np.dtype[Any]
    spec: jax.P
    blocks: tuple[Block, ...]
    stack: Stack | None = None
    is_share: bool = False

    @property
    def is_outer(self) -> bool:
        """Whether the gradient is one outer product."""
        return len(self.blocks) == 1 and self.blocks[0].method == "outer" and not self.blocks[0].loops

    def for_block(self, block: Block, values: jax.Array) -> jax.Array:
        """A number for each example `[m]`, or for each layer too `[m, L]`, as `[m, *loops]`."""
        if values.ndim == 1:
            shape = len(values), *block.layout.shape[: block.loops]
            return jnp.broadcast_to(leading(values, len(shape)), shape)
        assert self.stack is not None
        return sharding.automatic(partial(self.stack.for_block, block), sharding.example_spec(values))(values)

    def assemble(self, parts: Sequence[jax.Array]) -> jax.Array:
        """The parameter's gradient, in float32 or wider, from that of each block."""
        if not self.blocks:
            return jnp.zeros(self.shape, wide_dtype(self.dtype))
        return place([(b.layout, x) for b, x in zip(self.blocks, parts, strict=True)], self.shape)

    def gradients(self, terms: Sequence[Terms]) -> jax.Array:
        """`[m, *shape]`, from the terms of each block."""
        formed = []
        for each, of_block in zip(self.blocks, terms, strict=True):
            by_layer = block.layers_first(of_block, each.loops)
            formed.append(block.over_layers(partial(block.gradients, each), each.loops, by_layer))
        example_axes = [each.loops for each in self.blocks]
        return jax.vmap(self.assemble, (example_axes,))(formed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeafGrads:
    """One parameter's gradient for each of m examples.

    Attributes:
      blocks: the unweighted gradients of each block of `info`.
      norm: `[m]`, their norms.
      layer_norms: `[m, L]` for a stack, and otherwise None.
      norm_to_clip: `[m]` or `[m, L]`, the norms that a rule is given, which allow for rounding.
      example_weights: `[m]`.
      intact: `[m]`, False where a user's map has changed the arrays. None if no user has had them.
      info: the parameter.
    """

    blocks: tuple[BlockGrads, ...]
    norm: jax.Array
    layer_norms: jax.Array | None
    norm_to_clip: jax.Array
    example_weights: jax.Array
    intact: jax.Array | None
    info: LeafInfo = field(metadata={"static": True})

    @property
    def terms(self) -> list[Terms]:
        return [each.terms for each in self.blocks]

    @property
    def is_empty(self) -> bool:
        """Whether there is no example, or no gradient."""
        return len(self.example_weights) == 0 or not self.blocks

    @property
    def method(self) -> str:
        """The method of the largest block, as `explain` reports it."""
        if not self.blocks:
            return "none"
        method = max(self.info.blocks, key=lambda b: b.layout.size).method
        if method == "derived":
            named = {term.method for term in self.blocks[0].terms} - {None}
            return str(named.pop()) if len(named) == 1 else "gram"
        if method == "sliced":
            return "direct"
        # Several outer products are a Gram sum without cross terms.
        return "gram" if method == "outer" and not self.info.is_outer else method

    def checked(self, coefficient: jax.Array) -> jax.Array:
        """`coefficient`, or NaN where the arrays are not intact."""
        if self.intact is None:
            return coefficient
        return coefficient * leading(one_or_nan(self.intact, coefficient.dtype), coefficient.ndim)

    def weighted_gradients(self) -> jax.Array:
        """`[m, *shape]`, in float32 or wider."""
        example_weights = self.checked(self.example_weights)
        if self.is_empty:
            return jnp.zeros_like(
                example_weights, wide_dtype(self.info.dtype), (len(example_weights), *self.info.shape)
            )
        values = self.info.gradients(self.terms)
        example_weights = leading(example_weights, values.ndim)
        values = jnp.where((example_weights == 0) & ~jnp.isfinite(values), 0, values)
        return values * example_weights.astype(values.dtype)

    def probe(self) -> Probe | None:
        """The two halves of the squared norm, if it is one outer product that is all on this device."""
        if not self.info.is_outer:
            return None
        (outer,) = self.blocks
        if outer.factor_norms is None or sharding.varying_axes(outer.norm) != sharding.varying_axes(
            self.norm
        ):
            return None
        return Probe(outer.factor_norms[0] ** 2, outer.factor_norms[1] ** 2)


def of_blocks(
    info: LeafInfo, blocks: Sequence[BlockGrads], example_weights: jax.Array, shards: Sequence[Any] = ()
) -> LeafGrads:
    """`shards` names the manual mesh axes along which other devices hold the rest of the parameter."""

    def combined(parts: Sequence[jax.Array]) -> jax.Array:
        if not parts:
            zeros = jnp.zeros_like(example_weights, real_dtype(info.dtype))
            return jnp.broadcast_to(zeros[:, None], (len(zeros), info.stack.length)) if info.stack else zeros
        if info.stack is None:
            norm = whole_norm(parts)
        else:
            norm = sharding.automatic(
                partial(info.stack.norms, info.blocks), sharding.example_spec(example_weights)
            )(parts)
        return sharding.norm_across(norm, shards) if shards else norm

    norm = norm_to_clip = combined([x.norm for x in blocks])
    if any(x.rounded_norm is not None for x in blocks):
        norm_to_clip = combined([x.norm_to_clip for x in blocks])
    layer_norms = norm if info.stack else None
    return LeafGrads(
        tuple(blocks), whole_norm([norm]), layer_norms, norm_to_clip, example_weights, None, info
    )


def of_arrays(values: jax.Array, stack: Stack | None = None) -> LeafGrads:
    """The direct method for the gradients `[m, *shape]` of a parameter."""
    shape, dtype = values.shape[1:], values.dtype
    whole = whole_block(shape, dtype) if stack is None else stack.sliced_block(dtype)
    info = LeafInfo(shape, dtype, jax.P(*tuple(sharding.spec_of(values))[1:]), (whole,), stack)
    measured = measure(whole, block.held_terms(whole, values if stack is None else stack.slices(values)))
    example_weights = jnp.ones_like(whole_norm([measured.norm]))
    if prod(shape) == 0:
        return of_blocks(info._replace(blocks=()), [], example_weights)
    return of_blocks(info, [measured], example_weights)


def totals(leaves: Sequence[LeafGrads], coefficients: Sequence[jax.Array]) -> list[jax.Array]:
    """`Σ_j coefficient_j · g_j` for each leaf's unweighted gradients, in float32 or wider.

    A stack's coefficients may be `[m, L]`.
    """
    checked = list(map(LeafGrads.checked, leaves, coefficients))
    return sharding.automatic(_totals, [x.info.spec for x in leaves])(leaves, checked)


def _totals(leaves: Sequence[LeafGrads], coefficients: Sequence[jax.Array]) -> list[jax.Array]:
    blocks: list[Block] = []
    grads: list[BlockGrads] = []
    of_blocks: list[jax.Array] = []
    for leaf, c in zip(leaves, coefficients, strict=True):
        if not leaf.is_empty:
            blocks += leaf.info.blocks
            grads += leaf.blocks
            of_blocks += [leaf.info.for_block(each, c) for each in leaf.info.blocks]
    parts = iter(total.totals(blocks, grads, of_blocks))
    sums = []
    for leaf in leaves:
        if leaf.is_empty:
            sums.append(jnp.zeros_like(leaf.example_weights, wide_dtype(leaf.info.dtype), leaf.info.shape))
        else:
            sums.append(leaf.info.assemble([next(parts) for _ in leaf.blocks]))
    return sums
