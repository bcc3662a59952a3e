"""The gradient noise scale (McCandlish and others, 2018)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pergrad._core.numerics import abs_squared
from pergrad._inputs.examples import check_weights
from pergrad._summing.stats import Stats


class NoiseScale(NamedTuple):
    """Unbiased estimates from one batch. Average each over steps before dividing `noise` by `signal`.

    Attributes:
      signal: `‖G‖²`, for the true mean gradient G. From one batch it can come out negative.
      noise: the trace of the covariance of one example's gradient.
    """

    signal: jax.Array
    noise: jax.Array


def noise_scale(summed_grads: Any, stats: Stats, *, example_weights: ArrayLike | None = None) -> NoiseScale:
    """Estimate the signal and the noise in the gradient, from independent examples.

    Args:
      summed_grads: the sum from `grad(loss_fn)`, with no rule.
      stats: the `Stats` of the same call.
      example_weights: those of the same call, if it had any: 1 for a real example, and 0 for padding.
    """
    if not isinstance(stats, Stats):
        raise TypeError(
            f"noise_scale: stats is a {type(stats).__name__}. Pass both results of pergrad.grad(loss_fn)."
        )
    is_real = _real_examples(example_weights, len(stats.norm))
    if len(jax.tree.leaves(summed_grads)) != len(jax.tree.leaves(stats.squared)):
        raise ValueError(
            "noise_scale: summed_grads does not have the structure of params. Pass both results of "
            "pergrad.grad(loss_fn), and not factored gradients."
        )
    # E‖g_j‖² = signal + noise, and E‖mean of m‖² = signal + noise / m.
    m = jnp.asarray(is_real.sum(), stats.norm.dtype)
    one = jnp.where(is_real, stats.norm**2, 0).sum() / m
    mean = (
        sum(abs_squared(jnp.asarray(x)).sum().astype(m.dtype) for x in jax.tree.leaves(summed_grads)) / m**2
    )
    return NoiseScale(signal=(m * mean - one) / (m - 1), noise=(one - mean) * m / (m - 1))


def _real_examples(example_weights: ArrayLike | None, size: int) -> Any:
    """Traced weights cannot be checked, and count wherever they are not 0."""
    weights: Any = np.ones(size) if example_weights is None else example_weights
    check_weights(weights, size, "noise_scale: example_weights")
    if isinstance(weights, jax.core.Tracer):
        return weights != 0
    if not np.isin(weights, (0, 1)).all():
        raise ValueError(
            "noise_scale: example_weights must be 0 or 1. The estimates hold for equal examples."
        )
    if (count := np.count_nonzero(weights)) < 2:
        raise ValueError(f"noise_scale: the batch has {count} examples. A variance needs at least 2.")
    return np.asarray(weights) != 0
