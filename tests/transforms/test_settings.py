"""JAX's debugging settings and upgrade flags, each on every method and way of calling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pergrad
from tests import reference
from tests.reference import assert_close, ids, normal, weight
from tests.settings import configured

SETTINGS = {
    "checking_leaks": {"jax_check_tracer_leaks": True},
    "debug_nans": {"jax_debug_nans": True, "jax_debug_infs": True},
    "debug_nans without jit": {"jax_debug_nans": True, "jax_disable_jit": True},
    "debug_key_reuse": {"jax_debug_key_reuse": True},
    "enable_checks": {"jax_enable_checks": True},
    "strict": {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"},
    "strict in float64": {"jax_numpy_dtype_promotion": "strict", "jax_enable_x64": True},
    **{flag: {f"jax_{flag}": True} for flag in ("remat3", "custom_vjp3", "custom_jvp3")},
}
METHODS = {
    "bias": "direct",
    "head": "outer",
    "own": "gram",
    "penalised": "gram",
    "stack": "gram",
    "tied": "gram",
}
RULE = pergrad.clip(0.1)


own_product = jax.custom_vjp(lambda h, w: h @ w)
own_product.defvjp(lambda h, w: (h @ w, (h, w)), lambda saved, z: (z @ saved[1].T, 2 * saved[0].T @ z))


def loss(p, tokens, on, key):
    h = p["tied"][tokens] + p["bias"][None]
    h = jnp.where(jax.random.bernoulli(key, 0.8, h.shape), h, 0)
    h, _ = lax.scan(jax.checkpoint(lambda h, w: (jax.nn.relu(h @ w), None)), h, p["stack"])
    h = jnp.sin(own_product(h @ p["penalised"], p["own"]))
    outputs = h @ p["tied"].T, h.mean(0) @ (-0.5 * p["head"])
    return on * (sum(jnp.sin(z).mean() for z in outputs) + (p["penalised"] ** 2).sum() / 100)


def problem():
    shapes = {
        "bias": (16,),
        "head": (16, 4),
        "own": (16, 16),
        "penalised": (16, 16),
        "stack": (2, 16, 16),
        "tied": (20, 16),
    }
    params = {name: weight(i, *shape) for i, (name, shape) in enumerate(shapes.items())}
    # The second example has no gradient at all.
    return params, ids(7, 20, 3, 2), jnp.array([1, 0, 1], params["bias"].dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_setting(name):
    with jax.enable_x64("jax_enable_x64" in SETTINGS[name]):
        args, keys = problem(), jax.random.key_data(jax.random.split(jax.random.key(0), 3))
        truth = reference.example_grads(
            lambda *a: loss(*a[:3], jax.random.wrap_key_data(a[3])), *args, keys, keep_batch_dim=False
        )

    def run(params, *batch):
        again = pergrad.grad(loss, RULE, keep_batch_dim=False, microbatch_size=2, recompute=True)
        grads, stats = pergrad.per_example_grads(loss, keep_batch_dim=False)(
            params, *batch, jax.random.key(0)
        )
        tx = pergrad.dp_aggregate(RULE, noise_multiplier=0.0, expected_batch_size=1, key=jax.random.key(1))
        drawn = pergrad.importance_sample(jax.random.key(2), 0 * stats.norm, 2)
        return (
            again(params, *batch, jax.random.key(0))[0],
            tx.update(grads, tx.init(params), params)[0],
            drawn[1],
        )

    with configured(SETTINGS[name]):
        assert reference.methods(loss, *args, jax.random.key(0), keep_batch_dim=False) == METHODS
        *sums, weights = jax.jit(run)(*args)
    assert_close(sums, [reference.clipped(truth, 0.1)] * 2)
    np.testing.assert_allclose(weights, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["checking_leaks", "debug_nans", "debug_key_reuse", "strict"])
def test_an_eager_call_with_a_batch_dimension_and_a_shared_key(name):
    def noisy(w, x, key):
        return jnp.sin(lax.conv(x, w * jax.random.uniform(key), (1,), "SAME")).sum()

    w, x = weight(0, 8, 4, 3), normal(1, 2, 4, 2)
    truth = reference.example_grads(lambda w, x: noisy(w, x, jax.random.key(0)), w, x)
    with configured(SETTINGS[name]):
        summed, _ = pergrad.grad(noisy, RULE, in_axes=(0, None), recompute=True)(w, x, jax.random.key(0))
    assert_close(summed, reference.clipped(truth, 0.1))


def test_uneven_microbatches_under_strict_promotion(x64):
    step = pergrad.grad(lambda w, x: (x @ w).sum(), pergrad.clip(2.0), microbatch_size=2)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.jit(step)(jnp.ones(3), jnp.ones((5, 3)))[0].tolist() == [5, 5, 5]
