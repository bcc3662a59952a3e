import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from tests.reference import normal

GRAD = pergrad.grad(lambda w, x: ((w - x) ** 2).sum() / 2)


def test_unbiased_on_a_known_problem():
    # The gradient is w - x: its mean is w, and its covariance is 4 times the identity.
    w, batches = jnp.array([1.0, 2.0, 0.0]), normal(0, 40_000, 3, 3, scale=2.0)
    scale = jax.jit(jax.vmap(lambda x: pergrad.noise_scale(*GRAD(w, x))))(batches)
    for estimates, truth in ((scale.signal, 5), (scale.noise, 12)):
        assert abs(np.mean(estimates) - truth) < 4 * np.std(estimates) / 200


def test_bad_input():
    with pytest.raises(ValueError, match="at least 2"):
        pergrad.noise_scale(*GRAD(jnp.ones(3), jnp.ones((1, 3))))
    with pytest.raises(ValueError, match="not factored"):
        pergrad.noise_scale(*pergrad.per_example_grads(lambda w, x: x @ w)(jnp.ones(3), jnp.ones((2, 3))))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_padding_counts_for_nothing(wrap):
    grad, x = (
        pergrad.grad(lambda w, x: ((w - x) ** 2).sum()),
        jnp.arange(12.0).reshape(6, 2).at[5].set(jnp.nan),
    )

    def estimate(weights):
        return pergrad.noise_scale(*grad(jnp.ones(2), x, example_weights=weights), example_weights=weights)

    without = pergrad.noise_scale(*grad(jnp.ones(2), x[:4]))
    assert jnp.allclose(jnp.array(wrap(estimate)(jnp.arange(6) < 4)), jnp.array(without))
    with pytest.raises(ValueError, match="must be 0 or 1"):
        estimate(jnp.full(6, 0.5))
