"""Importance sampling by gradient norm (Zhao and Zhang, 2014)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pergrad._core.numerics import widen
from pergrad._inputs.arrays import as_typed_key
from pergrad._privacy.rules import check_share


def importance_sample(
    key: jax.Array, norms: ArrayLike, n: int, *, uniform: ArrayLike = 0.0
) -> tuple[jax.Array, jax.Array]:
    """Draw n of m examples with replacement, with `p = (1 - uniform) · norms / Σ norms + uniform / m`.

    `Σ_i weights[i] · g[indices[i]]` is an unbiased estimate of the mean gradient, and with exact norms
    and no uniform share no other probabilities give it less variance. An example whose norm is not finite
    is never drawn, and counts as zero in that mean; the others take its part of the uniform share.
    If all the finite norms are zero, those examples are drawn uniformly.
    If no norm is finite, every weight is 0.

    Args:
      key: a PRNG key.
      norms: `[m]`, as in `Stats.norm`.
      n: how many to draw.
      uniform: the share of the probability that is spread evenly, from 0 to 1. It keeps every weight below
        `1 / (n · uniform)`, which matters when the norms are out of date.

    Returns:
      `indices` and `weights`, both `[n]`. The weights are `1 / (n·m·p)`.
    """
    norms = jnp.asarray(norms)
    if norms.ndim != 1 or len(norms) == 0 or jnp.iscomplexobj(norms):
        raise ValueError(
            f"importance_sample: norms is {norms.dtype}{list(norms.shape)}. Pass a real norm for each "
            "of one or more examples, such as stats.norm."
        )
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"importance_sample: n is {n!r}. Pass a positive Python integer.")
    if not isinstance(norms, jax.core.Tracer) and np.any(np.isfinite(x := np.asarray(norms)) & (x < 0)):
        raise ValueError(f"importance_sample: norms holds {np.nanmin(norms)}. Norms cannot be negative.")
    check_share(uniform, "importance_sample: uniform")
    finite = jnp.isfinite(norms)
    mass = jnp.where(finite, abs(widen(norms)), 0)
    # Dividing the roots keeps both the sum and the reciprocal of a huge norm in range.
    mass = jnp.where(mass.max() > 0, mass, finite.astype(mass.dtype))
    mass = (jnp.sqrt(mass) / jnp.sqrt(jnp.where(finite.any(), mass.max(), 1))) ** 2
    uniform, mean = (
        jnp.asarray(uniform, mass.dtype),
        mass.sum() / jnp.maximum(finite.sum(), 1).astype(mass.dtype),
    )
    mass = (1 - uniform) * mass + jnp.where(finite, uniform * mean, 0)
    indices = _draw(as_typed_key(key, "importance_sample"), mass, n)
    return indices, mass.sum() / (n * len(norms) * jnp.where(finite.any(), mass[indices], 1))


def _draw(key: jax.Array, mass: jax.Array, n: int) -> jax.Array:
    """Descend a binary tree of sums. Unlike one cumulative sum, it loses no small mass to rounding."""
    levels = [jnp.pad(mass, (0, (1 << (len(mass) - 1).bit_length()) - len(mass)))]
    while len(levels[-1]) > 1:
        levels.append(levels[-1].reshape(-1, 2).sum(1))
    index = jnp.zeros(n, jnp.int32)
    uniforms = jax.random.uniform(key, (len(levels) - 1, n), mass.dtype)
    for level, uniform in zip(reversed(levels[:-1]), uniforms, strict=True):
        left, right = level[2 * index], level[2 * index + 1]
        index = 2 * index + ((right > 0) & (uniform * (left + right) >= left)).astype(index.dtype)
    return index
