"""Types and ranges."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from tests import reference
from tests.models import every_method
from tests.reference import assert_close, check, normal, total_norm, weight, wide

ROWS = {"outer": 1, "gram": 2, "direct": 40}


def linear(w, x, cotangent):
    return ((x @ w) * cotangent).sum()


def linear_grads(x, cotangent):
    return np.einsum("mtp,mtq->mpq", wide(x), wide(cotangent))


@pytest.mark.parametrize("method", ROWS)
def test_factors_whose_squares_leave_the_range(method):
    sizes = np.array(
        [(1e24, 1e-24), (1e-24, 1e24), (1e-24, 1e10), (1e15, 1e15), (1e-15, 1e-15), (1, 1), (1e24, 0)]
    )
    x, cotangent = (normal(i, 7, ROWS[method], 16) * sizes[:, i, None, None].astype("f") for i in range(2))
    w, truth = jnp.zeros((16, 16)), linear_grads(x, cotangent)
    assert reference.methods(linear, w, x, cotangent) == {"": method}
    step = jax.jit(pergrad.grad(linear, pergrad.normalize(0.0)))
    np.testing.assert_allclose(step(w, x, cotangent)[1].norm, reference.norms(truth), rtol=1e-5)
    for j in range(6):
        summed, _ = step(w, x, cotangent, example_weights=np.arange(7) == j)
        assert_close(summed, truth[j] / total_norm(truth[j]))


@pytest.mark.parametrize("method", ROWS)
@pytest.mark.parametrize(("dtype", "size"), [(jnp.float16, 1e-4), (jnp.float16, 100), (jnp.bfloat16, 100)])
def test_half_precision_layers_at_the_highest_precision(method, dtype, size):
    x, cotangent = ((size * normal(i, 3, ROWS[method], 16)).astype(dtype) for i in range(2))
    truth = linear_grads(x, cotangent)
    summed, stats = jax.jit(pergrad.grad(linear, pergrad.clip(1.0), precision="highest"))(
        jnp.zeros((16, 16), dtype), x, cotangent
    )
    assert (summed.dtype, stats.norm.dtype) == (dtype, jnp.float32)
    np.testing.assert_allclose(stats.norm, reference.norms(truth), rtol=1e-5)
    info = jnp.finfo(dtype)
    np.testing.assert_allclose(
        wide(summed), reference.clipped(truth, 1.0), rtol=float(info.eps), atol=float(info.smallest_subnormal)
    )


def test_mixed_precision():
    def loss(p, x):
        h = jnp.tanh(x.astype(jnp.bfloat16) @ p["w"].astype(jnp.bfloat16) + p["b"].astype(jnp.bfloat16))
        return jnp.sin(jnp.dot(h, p["v"], preferred_element_type=jnp.float32)).sum()

    params = {"w": weight(0, 16, 16), "b": normal(1, 16), "v": weight(2, 16, 16).astype(jnp.bfloat16)}
    # The reference rounds each gradient to bfloat16.
    check(
        loss,
        params,
        normal(3, 4, 2, 16),
        expect={"w": "gram", "v": "gram"},
        rtol=float(jnp.finfo(jnp.bfloat16).eps),
    )


def test_float64(x64):
    loss, params, batch, methods = every_method(4)
    assert params["head"].dtype == jnp.float64
    check(loss, params, batch, expect=methods, rtol=1e-12)


def test_float32_parameters_with_x64_on(x64):
    params = {"w": weight(0, 16, 16).astype("float32"), "v": weight(1, 16, 16)}
    check(lambda p, x: jnp.sin(x @ p["w"] @ p["v"]).sum(), params, normal(2, 4, 2, 16), expect="gram")


def test_complex_weights():
    loss, params, batch, methods = every_method(4)
    params = jax.tree.map(lambda x: x + 0.2j * jnp.flip(x), params)
    check(loss, params, batch, expect=methods)


def test_real_weights_with_complex_activations():
    x = normal(0, 4, 6) + 1j * normal(1, 4, 6)
    check(lambda w, x: abs(jnp.sin(x @ w)).sum(), weight(2, 6, 5), x, expect="direct")


@pytest.mark.parametrize(
    "rule", [pergrad.clip(1.0), pergrad.clip(0.0), pergrad.normalize(0.0), lambda s: 1 / s["head"]]
)
def test_a_zero_gradient_gives_zero(rule):
    loss, params, batch, _ = every_method(3)
    summed, stats = jax.jit(pergrad.grad(lambda p, b: 0 * loss(p, b), rule))(params, batch)
    assert total_norm(summed) == total_norm(stats.norm) == 0


def test_a_zero_norm_has_a_zero_derivative():
    loss, params, batch, _ = every_method(3)
    norms = pergrad.grad_norms(lambda p, b: 0 * loss(p, b))
    assert total_norm(jax.jit(jax.grad(lambda p: norms(p, batch).norm.sum()))(params)) == 0


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
@pytest.mark.parametrize("options", [{}, {"recompute": True, "microbatch_size": 2}])
def test_every_method_lowers_for_accelerators_at_full_precision(platform, options):
    loss, params, batch, _ = every_method(4)

    def marked(params, batch):
        with jax.default_matmul_precision("high"):
            return loss(params, batch)

    def step(params, batch):
        noise = pergrad.add_dp_noise(
            pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=4, key=jax.random.key(0)
        )
        summed, stats = pergrad.grad(marked, pergrad.clip(1.0), **options)(params, batch)
        return noise.update(summed, noise.init(params)), stats.norm

    with jax.default_matmul_precision(None):
        text = jax.export.export(jax.jit(step), platforms=[platform])(params, batch).mlir_module()
    assert "callback" not in text
    products = [
        line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)
    ]
    # The model's own products keep its precision, and every other one is ours.
    assert {re.search(r"HIGHEST|HIGH|$", line)[0] for line in products} == {"HIGH", "HIGHEST"}


def test_integer_inputs_beyond_int32():
    check(
        lambda w, x: (x @ w).sum(),
        jnp.ones(2),
        np.array([[3_000_000_000, 1], [5, 7]], np.uint32),
        expect="outer",
    )


@pytest.mark.parametrize("wide_types", [False, True])
def test_strict_promotion(wide_types):
    with jax.enable_x64(wide_types):
        loss, params, batch, _ = every_method(3)

        def step(params, batch, key):
            summed, stats = pergrad.grad(loss, pergrad.clip(1.0), microbatch_size=2)(params, batch)
            tx = pergrad.dp_aggregate(
                pergrad.normalize(0.1), noise_multiplier=1, expected_batch_size=3, key=key
            )
            noisy, _ = tx.update(pergrad.per_example_grads(loss)(params, batch)[0], tx.init(params))
            return noisy, pergrad.importance_sample(key, stats.norm, 2), pergrad.noise_scale(summed, stats)

        lenient = jax.eval_shape(lambda *args: step(*args), params, batch, jax.random.key(0))
        with jax.numpy_dtype_promotion("strict"):
            assert jax.eval_shape(step, params, batch, jax.random.key(0)) == lenient
