"""Ghost clipping written out for `models.transformer`, to show what XLA can reach.

It takes no care over NaN, overflow or rounding, so it gives no guarantee. Each weight travels with a probe:
an input that the loss never reads, and whose cotangent carries what the backward pass has to keep. A matrix
keeps its activations x and cotangents z, with ‖xᵀz‖² = ⟨xxᵀ, zzᵀ⟩, or xᵀz itself where that is smaller.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.measure import Function
from benchmarks.models.transformer import FULL, HALF, Config, Operations, losses

Kept = dict[str, Any]
"""A probe, or its cotangent. Every array has an axis of examples, after that of a scanned stack."""

_einsum = partial(jnp.einsum, preferred_element_type=FULL)


def clipped(config: Config) -> Function:
    """The sum of gradients clipped to norm 1, from one backward pass."""

    def run(params: Any, batch: Any) -> Any:
        def loss(probes: Any) -> jax.Array:
            return losses(config, _Keeping(), jax.tree.map(_attach, params, probes), batch).sum()

        probes = jax.tree.map_with_path(partial(_probe, config), params)
        leaves, tree = jax.tree.flatten(params)
        kept, tokens = tree.flatten_up_to(jax.grad(loss)(probes)), batch[0]
        squares = sum(_squared_norms(each, tokens).reshape(-1, config.batch).sum(0) for each in kept)
        factors = jnp.minimum(1, jax.lax.rsqrt(squares))[:, None, None]
        return tree.unflatten([_sum(w, each, tokens, factors) for w, each in zip(leaves, kept, strict=True)])

    return run


def _probe(config: Config, path: Any, w: jax.Array) -> Kept:
    name = path[-1].key
    stack = w.shape[:1] if config.scan and path[0].key == "layers" else ()
    shape, rows = w.shape[len(stack) :], 1 if name == "head" else config.tokens

    def zeros(*shape: int, dtype: Any = HALF) -> jax.Array:
        return jnp.zeros((*stack, config.batch, *shape), dtype)

    def matrix(d: int, f: int) -> Kept:
        squares = zeros(dtype=FULL)
        if rows * (d + f) < d * f:
            return dict(squares=squares, x=zeros(rows, d), z=zeros(rows, f))
        return dict(squares=squares, gradients=zeros(d, f))

    if len(shape) == 1 or name == "position":  # Each example gets a copy, and so a gradient of its own.
        return dict(copies=w.reshape(*stack, 1, -1, shape[-1]) + zeros(1, 1, dtype=FULL))
    if name != "table":
        return matrix(*shape)
    looked_up = dict(rows=zeros(rows, config.width))
    return looked_up if config.classes else looked_up | dict(head=matrix(*shape[::-1]))


class _Probed(NamedTuple):
    w: jax.Array
    probe: Kept


def _attach(w: jax.Array, probe: Kept) -> Any:
    return probe["copies"] if "copies" in probe else _Probed(w, probe)


class _Keeping(Operations):
    def product(self, x: jax.Array, w: _Probed) -> jax.Array:
        return _product(x, w.w.astype(HALF), w.probe)

    def look_up(self, table: _Probed, tokens: jax.Array) -> jax.Array:
        return table.w[tokens].astype(HALF) + table.probe["rows"]

    def tied_head(self, x: jax.Array, table: _Probed) -> jax.Array:
        return _product(x, table.w.astype(HALF).T, table.probe["head"])


@jax.custom_vjp
def _product(x: jax.Array, w: jax.Array, probe: Kept) -> jax.Array:
    return x @ w


def _forward(x: jax.Array, w: jax.Array, probe: Kept) -> tuple[jax.Array, Any]:
    return x @ w, (x, w, probe)


def _backward(residuals: Any, z: jax.Array) -> tuple[jax.Array, None, Kept]:
    x, w, probe = residuals
    if "gradients" in probe:
        gradients = jnp.einsum("mtd,mtf->mdf", x, z)
        kept = dict(gradients=gradients, squares=jnp.square(gradients.astype(FULL)).sum((1, 2)))
    else:
        kept = dict(x=x, z=z, squares=(_gram(x) * _gram(z)).sum((1, 2)))
    return z @ w.T, None, kept


_product.defvjp(_forward, _backward)


def _gram(x: jax.Array) -> jax.Array:
    return _einsum("mtd,msd->mts", x, x)


def _squared_norms(kept: Kept, tokens: jax.Array) -> jax.Array:
    if "copies" in kept:
        return jnp.square(kept["copies"]).sum((-1, -2))
    if "squares" in kept:
        return kept["squares"]
    rows, is_same_token = kept["rows"], tokens[:, :, None] == tokens[:, None, :]
    squares = (_gram(rows) * is_same_token).sum((1, 2))
    if "head" not in kept:
        return squares

    # A tied table's gradient has two terms, which overlap in the rows of the example's own tokens.
    head, at_tokens = kept["head"], partial(jnp.take_along_axis, indices=tokens[:, None, :], axis=2)
    if "gradients" in head:
        overlap = _einsum("mdt,mtd->m", at_tokens(head["gradients"]), rows)
    else:
        overlap = (at_tokens(head["z"]) * _einsum("msd,mtd->mst", head["x"], rows)).sum((1, 2))
    return squares + head["squares"] + 2 * overlap


def _sum(w: jax.Array, kept: Kept, tokens: jax.Array, factors: jax.Array) -> jax.Array:
    if "copies" in kept:
        return (kept["copies"] * factors).sum(-3).reshape(w.shape)
    if "squares" in kept:
        return _matrix_sum(kept, factors)
    head = _matrix_sum(kept["head"], factors).T if "head" in kept else jnp.zeros_like(w)
    return head.at[tokens].add(kept["rows"] * factors)


def _matrix_sum(kept: Kept, factors: jax.Array) -> jax.Array:
    if "gradients" in kept:
        return (kept["gradients"] * factors).sum(-3)
    x, z = kept["x"], kept["z"]
    if x.shape[-1] < z.shape[-1]:  # Scaling the narrower one copies less.
        x = (x * factors).astype(HALF)
    else:
        z = (z * factors).astype(HALF)
    return _einsum("...mtd,...mtf->...df", x, z)
