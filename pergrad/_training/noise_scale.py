"""The gradient noise scale (McCandlish and others, 2018)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.numerics import abs_squared
from pergrad._summing.stats import Stats


class NoiseScale(NamedTuple):
    """Unbiased estimates from one batch. Average each over steps before dividing `noise` by `signal`.

    Attributes:
      signal: `‖G‖²`, for the true mean gradient G. From one batch it can come out negative.
      noise: the trace of the covariance of one example's gradient.
    """

    signal: jax.Array
    noise: jax.Array


def noise_scale(summed_grads: Any, stats: Stats) -> NoiseScale:
    """Estimate the signal and the noise in the gradient, from independent examples.

    Args:
      summed_grads: the sum from `grad(loss_fn)`, with no rule and no example weights.
      stats: the `Stats` of the same call.
    """
    if not isinstance(stats, Stats):
        raise TypeError(
            f"noise_scale: stats is a {type(stats).__name__}. Pass both results of pergrad.grad(loss_fn)."
        )
    m = len(stats.norm)
    if m < 2:
        raise ValueError(f"noise_scale: the batch has {m} examples. A variance needs at least 2.")
    if len(jax.tree.leaves(summed_grads)) != len(jax.tree.leaves(stats.squared)):
        raise ValueError(
            "noise_scale: summed_grads does not have the structure of params. Pass both results of "
            "pergrad.grad(loss_fn), and not factored gradients."
        )
    # E‖g_j‖² = signal + noise, and E‖mean of m‖² = signal + noise / m.
    one = jnp.mean(stats.norm**2)
    mean = (
        sum(abs_squared(jnp.asarray(x)).sum().astype(one.dtype) for x in jax.tree.leaves(summed_grads))
        / float(m) ** 2
    )
    return NoiseScale(signal=(m * mean - one) / (m - 1), noise=(one - mean) * m / (m - 1))
