import jax
import numpy as np
import pytest

import pergrad

KEYS = jax.random.split(jax.random.key(0), 20_000)


def estimates(grads, norms, n=4):
    indices, weights = jax.vmap(lambda key: pergrad.importance_sample(key, norms, n))(KEYS)
    return np.einsum("kn,knp->kp", weights, grads[indices]), np.asarray(indices)


def test_unbiased_and_with_less_variance_than_uniform():
    rng = np.random.default_rng(0)
    grads = rng.normal(size=(37, 3)) * rng.lognormal(sigma=1.5, size=(37, 1))
    grads[::5] = 0
    norms = np.linalg.norm(grads, axis=1)
    ours, indices = estimates(grads, norms)
    uniform, _ = estimates(grads, np.ones(37))
    assert np.all(abs(ours.mean(0) - grads.mean(0)) < 4 * ours.std(0) / np.sqrt(len(KEYS)))
    assert ours.var(0).sum() == pytest.approx((norms.mean() ** 2 - (grads.mean(0) ** 2).sum()) / 4, rel=0.05)
    assert ours.var(0).sum() < uniform.var(0).sum() / 2
    assert np.all(indices % 5)


@pytest.mark.parametrize(
    ("norms", "weights"),
    [
        ([1, np.nan, 3, np.inf], {0: 1 / 2, 2: 1 / 6}),
        ([0, np.nan, 0, 0], {0: 3 / 8, 2: 3 / 8, 3: 3 / 8}),
        ([3e38, 3e38, 0, 0], {0: 1 / 4, 1: 1 / 4}),
        ([2e-38], {0: 1 / 2}),
        ([np.nan, np.inf], {0: 0}),
    ],
)
def test_extreme_norms(norms, weights):
    drawn, given = jax.vmap(lambda key: pergrad.importance_sample(key, np.float32(norms), 2))(KEYS[:100])
    assert dict(zip(drawn.ravel().tolist(), given.ravel().tolist(), strict=True)) == pytest.approx(weights)


@pytest.mark.parametrize(
    ("norms", "n", "message"), [([], 1, "one or more"), ([1.0], 0, "n is 0"), ([-1.0], 1, "negative")]
)
def test_bad_input(norms, n, message):
    with pytest.raises(ValueError, match=message):
        pergrad.importance_sample(KEYS[0], np.array(norms), n)


@pytest.mark.parametrize("uniform", [0.3, 1.0])
def test_a_uniform_share(uniform):
    norms = np.float32([0, 1, 3, 6])
    p = (1 - uniform) * norms / 10 + uniform / 4
    indices, weights = jax.jit(lambda u: pergrad.importance_sample(KEYS[0], norms, 50_000, uniform=u))(
        uniform
    )
    np.testing.assert_allclose(np.bincount(indices) / 50_000, p, atol=0.007)
    np.testing.assert_allclose(weights, 1 / (50_000 * 4 * p[indices]), rtol=1e-5)
    assert 1 not in pergrad.importance_sample(KEYS[0], np.float32([1, np.nan]), 99, uniform=uniform)[0]
    with pytest.raises(ValueError, match="uniform is 2"):
        pergrad.importance_sample(KEYS[0], norms, 1, uniform=2)
