"""The factored per-example gradients of one parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl

from pergrad._core.dense import Probe
from pergrad._core.layout import Shape
from pergrad._core.numerics import joint_norm, leading, one_or_nan, real_dtype, row_norms, wide_dtype
from pergrad._core.shared import Shared, map_rows, shared_rows, stamp_of
from pergrad._devices import sharding
from pergrad._factors import block, total
from pergrad._factors.block import BlockGrads
from pergrad._factors.boxes import place
from pergrad._factors.chunked import Chunked
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block, whole_block
from pergrad._factors.network import Network
from pergrad._inputs.arrays import is_inexact, is_key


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
        return len(self.blocks) == 1 and self.blocks[0].method == "outer" and not self.blocks[0].loops

    def assemble(self, totals: Sequence[jax.Array]) -> jax.Array:
        """The parameter's gradient, in float32 or wider, from that of each block."""
        if not self.blocks:
            return jnp.zeros(self.shape, wide_dtype(self.dtype))
        return place([(b.layout, x) for b, x in zip(self.blocks, totals, strict=True)], self.shape)

    def gradients(self, terms: Sequence[Sequence[block.Term]]) -> jax.Array:
        """`[m, *shape]`, from the terms of each block."""
        formed = [
            total.each_step(partial(block.gradients, b), b.loops, total.steps_first(x, b.loops))
            for b, x in zip(self.blocks, terms, strict=True)
        ]
        return jax.vmap(self.assemble, ([b.loops for b in self.blocks],))(formed)


_ADVICE = (
    "factored gradients can only be read by pergrad: put its transformation first, as in "
    "optax.chain(pergrad.dp_aggregate(...), wrapper(...)), or give optax the sum from pergrad.grad"
)
# A wrapper such as optax.MultiSteps fails inside JAX, in an error that quotes only a dtype or a class.
_SEAL = define_prng_impl(
    **{
        name: getattr(threefry_prng_impl, name)
        for name in ("key_shape", "seed", "split", "random_bits", "fold_in")
    },
    name="pergrad_seal",
    tag=_ADVICE,
)
_CANARY = np.array([-0.3, 1 + 2**-20, 1e-30, 1e30], np.float32)


class _Advising(type):
    def __repr__(cls) -> str:
        return f"<class 'pergrad.{cls.__name__}': {_ADVICE}>"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Factored(metaclass=_Advising):
    """One parameter's gradient for each of m examples. It is opaque: hand it to pergrad's functions.

    Example j's gradient is `weight[j]` times what `held` describes, in arrays `[m, ...]` or `Shared`.
    `jax.tree.map` reaches inside, where doubling both factors would give four times the gradient. So
    `seal` is a random key, which arithmetic rejects while tracing. A map that skips keys changes `canary`
    instead, which turns every result into NaN. One that only cleans NaNs away does neither, so the seal's
    data also records the examples that had any. Its other word is the `stamp` of what each example shares.
    """

    canary: jax.Array
    held: tuple[BlockGrads, ...]
    norm: jax.Array
    ceiling: jax.Array
    weight: jax.Array
    seal: jax.Array
    stamp: Shared | None
    leaf: LeafInfo = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Factored({self.method}, {self.leaf.dtype}{list(self.leaf.shape)})"

    def _refuse(self, other: Any) -> NoReturn:
        raise TypeError(f"{self!r} is not an array: {_ADVICE}.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse

    @property
    def method(self) -> str:
        """That of a parameter with derived weights shows only in what the pull-back gave."""
        if self.leaf.method != "derived":
            return self.leaf.method
        (first, *others) = self.held[0].terms
        if not isinstance(first, Network):
            return "chunked" if isinstance(first, Chunked) else "direct"
        products = [x for x in (first, *others) if isinstance(x, Network) and x.kind != "scaled"]
        return "embedding" if products and all(x.kind == "look-up" for x in products) else "gram"

    def checked(self, coefficient: jax.Array) -> jax.Array:
        """`coefficient`, or NaN if a map has changed the arrays."""
        return coefficient * one_or_nan((self.canary == _CANARY[None]).all(1), coefficient.dtype)

    def gradients(self) -> jax.Array:
        """`[m, *shape]`, weighted, in the parameter's dtype."""
        spec = sharding.prepend(sharding.example_spec(self.norm), self.leaf.spec)
        return sharding.automatic(partial(_gradients, self.leaf), spec)(self.held, self.checked(self.weight))

    def probe(self) -> Probe | None:
        """The two halves of the squared norm, if it is one outer product that is all on this device."""
        if not self.leaf.is_outer or sharding.varying_axes(self.held[0].norm) != sharding.varying_axes(
            self.norm
        ):
            return None
        return Probe(*(norm**2 for norm in self.held[0].halves or ()))


def is_factored(x: Any) -> bool:
    return isinstance(x, Factored)


def sealed(
    leaf: LeafInfo, held: Sequence[BlockGrads], weight: jax.Array, shards: Sequence[Any] = ()
) -> Factored:
    """`shards` names the manual mesh axes along which other devices hold the rest of the parameter."""

    def whole(parts: Sequence[jax.Array]) -> jax.Array:
        norms = [x if x.ndim == 1 else row_norms(x) for x in parts]
        norm = joint_norm(norms) if norms else jnp.zeros_like(weight, real_dtype(leaf.dtype))
        return sharding.norm_across(norm, shards) if shards else norm

    norm = whole([x.norm for x in held])
    ceiling = norm if all(x.ceiling is None for x in held) else whole([x.limit for x in held])
    stamp = stamp_of(rows) if (rows := shared_rows(held)) else None
    canary, seal = _seal(norm, weight, np.uint32(0) if stamp is None else stamp)
    return Factored(
        canary, tuple(held), norm, ceiling, weight, seal, None if stamp is None else Shared.of(stamp), leaf
    )


@partial(jax.jit, inline=True)
def _seal(norm: jax.Array, weight: jax.Array, stamp: jax.Array) -> tuple[jax.Array, jax.Array]:
    finite = jnp.isfinite(norm).astype(jnp.uint32)
    canary = jnp.ones_like(weight, jnp.float32)[:, None] * _CANARY[None]
    return canary, jax.random.wrap_key_data(
        jnp.stack([finite, jnp.zeros_like(finite) + stamp], 1), impl=_SEAL
    )


def of_arrays(values: jax.Array, leaf: LeafInfo) -> Factored:
    """The direct method for the gradients `[m, *shape]` of a parameter."""
    whole = whole_block(leaf.shape, leaf.dtype)
    (held,) = measure([whole], [values])
    return sealed(leaf._replace(blocks=(whole,)), [held], jnp.ones_like(held.norm))


def unsealed(x: Factored, what: str) -> Factored:
    """Gradients that have been in a user's hands, with any NaN norms that were cleaned away put back."""
    if not is_key(x.seal) or not is_inexact(x.canary) or x.canary.dtype != jnp.float32 or x.canary.ndim != 2:
        raise TypeError(
            f"{what} was changed by a map over its factors, or has an extra axis from vmap. Apply "
            "pergrad's functions first, inside any vmap, and map over their result."
        )
    finite, stamps = jnp.unstack(jax.random.key_data(x.seal), axis=1)
    if x.stamp is not None:
        x = _with_what_they_share(x, stamps, what)
    sound = (finite != 0) | ~jnp.isfinite(x.ceiling)
    return replace(x, ceiling=x.ceiling * one_or_nan(sound, x.ceiling.dtype))


def _with_what_they_share(x: Factored, stamps: jax.Array, what: str) -> Factored:
    """Examples that were joined may come from different parameters. Each is then formed with its own."""
    assert x.stamp is not None
    if any(len(row) == 0 for row in shared_rows(x)):
        raise ValueError(
            f"{what} has lost what its examples share. Select examples with jax.tree.map, or give the others "
            "weight 0."
        )
    matches = stamps[:, None] == x.stamp.row[None]
    canary = jnp.where(matches.any(1, keepdims=True), x.canary, 0)
    if len(x.stamp.row) == 1:
        return replace(x, canary=canary)

    def form(held: Sequence[BlockGrads], sources: jax.Array) -> jax.Array:
        def one(j: jax.Array) -> jax.Array:
            own = map_rows(lambda y: jnp.asarray(y)[j], held, lambda y: jnp.asarray(y)[sources[j]])
            return x.leaf.gradients([each.terms for each in own])[0]

        return jax.lax.map(one, jnp.arange(len(sources))[:, None])

    spec = sharding.prepend(sharding.example_spec(x.norm), x.leaf.spec)
    formed = of_arrays(sharding.automatic(form, spec)(x.held, matches.argmax(1)), x.leaf)
    return replace(formed, canary=canary, weight=x.weight)


def totals(leaves: Sequence[Factored], coefficients: Sequence[jax.Array]) -> list[jax.Array]:
    """`Σ_j coefficient_j · g_j` for each leaf's unweighted gradients, in float32 or wider."""
    infos = [x.leaf for x in leaves]
    if len(coefficients[0]) == 0:
        held: Any = [()] * len(leaves)
        infos = [info._replace(blocks=()) for info in infos]
    else:
        held = [x.held for x in leaves]

    def add(held: Any, coefficients: Sequence[jax.Array]) -> list[jax.Array]:
        each = [c for info, c in zip(infos, coefficients, strict=True) for _ in info.blocks]
        sums = iter(
            total.totals([b for info in infos for b in info.blocks], [x for h in held for x in h], each)
        )
        return [
            info.assemble([next(sums) for _ in info.blocks])
            if info.blocks
            else jnp.zeros_like(c, wide_dtype(info.dtype), info.shape)
            for info, c in zip(infos, coefficients, strict=True)
        ]

    return sharding.automatic(add, [info.spec for info in infos])(
        held, list(map(Factored.checked, leaves, coefficients))
    )


def _gradients(leaf: LeafInfo, held: Sequence[BlockGrads], weight: jax.Array) -> jax.Array:
    if len(weight) == 0 or not leaf.blocks:
        return jnp.zeros_like(weight, leaf.dtype, (len(weight), *leaf.shape))
    values = leaf.gradients([h.terms for h in held])
    weight = leading(weight, values.ndim)
    values = jnp.where((weight == 0) & ~jnp.isfinite(values), 0, values)
    return (values * weight.astype(values.dtype)).astype(leaf.dtype)
