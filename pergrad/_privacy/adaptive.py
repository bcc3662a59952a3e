"""A clipping bound that follows a quantile of the norms (Andrew, Thakkar, McMahan and Ramaswamy, 2021)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pergrad._core.messages import warn
from pergrad._core.numerics import leading, widen
from pergrad._devices import sharding
from pergrad._inputs.examples import check_weights
from pergrad._privacy import keys, noise
from pergrad._privacy.rules import check_bounds, check_scalar, check_share


def adapt_bound(
    key: jax.Array,
    bound: ArrayLike,
    norms: ArrayLike,
    *,
    quantile: ArrayLike,
    rate: ArrayLike,
    count_noise: ArrayLike,
    expected_batch_size: ArrayLike,
    example_weights: ArrayLike | None = None,
) -> jax.Array:
    """The next bound, `bound · exp(-rate · (share - quantile))`.

    `share = ½ + (Σ_j ([norms[j] ≤ bound] - ½) + count_noise · N(0, 1)) / expected_batch_size`. One example
    changes that sum by ½, so the count is a Gaussian mechanism with the multiplier `2 · count_noise`.
    Each of L layers has a count with noise of its own. Together they have the multiplier
    `2 · count_noise / √L`.

    Args:
      key: a `secret_key()`, new at each step.
      bound: the present bound, or `[L]` for the layers of a stack.
      norms: `[m]`, as in `Stats.norm`, or `[m, L]`. One that is NaN counts as above the bound.
      quantile: the share of the examples that should be left unclipped.
      rate: how fast the bound moves. The paper uses 0.2.
      count_noise: the standard deviation of the noise on the count.
      expected_batch_size: a constant. The actual size of a sampled batch is private.
      example_weights: `[m]`. An example of weight 0 is not counted. `Stats.norm` is that of the unweighted
        gradient, so with weights other than 0 and 1, pass `abs(weights) * stats.norm` as `norms`.
    """
    check_share(quantile, "adapt_bound: quantile")
    check_bounds(bound, "adapt_bound: bound", positive=True)
    check_scalar(rate, "adapt_bound: rate")
    check_scalar(count_noise, "adapt_bound: count_noise")
    check_scalar(expected_batch_size, "adapt_bound: expected_batch_size", positive=True)
    norms = widen(jnp.asarray(norms))
    if norms.ndim == 0 or norms.shape[1:] != np.shape(bound) or jnp.iscomplexobj(norms):
        raise ValueError(
            f"adapt_bound: norms is {norms.dtype}{list(norms.shape)}. Pass stats.norm, of shape [m], "
            "with one bound, or norms [m, L] with the bounds [L]."
        )
    if sharding.varying_axes(norms) or sharding.unchecked_axes():
        warn("adapt_bound: each device counts only its own examples. Call it outside pmap or shard_map.")
    bound, quantile, rate, count_noise, size = (
        jnp.asarray(x, norms.dtype) for x in (bound, quantile, rate, count_noise, expected_batch_size)
    )
    votes = (norms <= bound[None]).astype(norms.dtype) - 0.5
    if example_weights is not None:
        weights = check_weights(example_weights, len(norms), "adapt_bound: example_weights")
        votes = jnp.where(leading(weights != 0, votes.ndim), votes, 0)
    count = votes.sum(0)
    key = keys.warn_if_compiled_in(keys.as_key(key, "adapt_bound"), "adapt_bound")
    noisy_count = count + count_noise * noise.for_count(key, count)
    return bound * jnp.exp(-rate * (0.5 + noisy_count / size - quantile))
