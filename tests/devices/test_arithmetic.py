"""The programs that are traced for accelerators, run on a CPU with their rounding."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters import partial_eval

import pergrad
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import rounding
from tests import hardware, reference
from tests.factors.cancelling import SCORES, W, pairs
from tests.models import every_method, in_type
from tests.reference import check, normal, total_norm, weight, wide

RULE = pergrad.clip(0.1)


def products(function, *args, platform="gpu"):
    """The operand type and the precision of each product."""
    with hardware.tracing_for(platform):
        text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    lines = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    return {
        (re.search(r"(\w?f\d+)>, tensor", line)[1].lstrip("x"), re.search(r"HIGHEST|HIGH|$", line)[0])
        for line in lines
    }


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_every_method_at_the_highest_precision(platform):
    loss, params, batch, methods = every_method(4)
    with hardware.tracing_for(platform), jax.default_matmul_precision("highest"):
        check(loss, params, batch, expect=methods)


@pytest.mark.parametrize("name", ["plain", "strided and dilated", "patches", "grouped", "long"])
def test_convolutions_on_an_accelerator(name):
    image, kernel, options, method = {
        "plain": ((3, 4, 16), (3, 3, 16, 64), {}, "gram"),
        "strided and dilated": (
            (5, 4, 16),
            (5, 3, 16, 64),
            {"window_strides": (2, 1), "rhs_dilation": (1, 2)},
            "gram",
        ),
        "patches": ((4, 4, 16), (2, 2, 16, 64), {"window_strides": (2, 2)}, "gram"),
        "grouped": ((12, 12, 4), (3, 3, 2, 4), {"feature_group_count": 2}, "direct"),
        "long": ((12, 12, 3), (3, 3, 3, 4), {}, "direct"),
    }[name]
    options = {
        "window_strides": (1, 1),
        "padding": "SAME",
        "dimension_numbers": ("NHWC", "HWIO", "NHWC"),
    } | options

    def loss(w, x):
        return jnp.sin(lax.conv_general_dilated(x, w, precision="highest", **options)).sum()

    with hardware.tracing_for("gpu"):
        check(loss, weight(0, *kernel), normal(1, 3, *image), expect=method)


@pytest.mark.parametrize(
    ("dtype", "platform", "expected"),
    [
        ("bfloat16", "gpu", {("bf16", "")}),
        ("float16", "gpu", {("f16", ""), ("f16", "HIGH"), ("f32", "HIGH")}),
        ("float32", "gpu", {("f32", ""), ("f32", "HIGH")}),
        ("float32", "tpu", {("f32", ""), ("bf16", "")}),
    ],
)
def test_products_follow_their_layer(dtype, platform, expected):
    loss, params, batch, _ = every_method(4)
    params["kernel"] = params["kernel"][:1]
    loss = in_type(loss, dtype)
    assert products(pergrad.grad(loss, RULE), params, batch, platform=platform) == expected


@pytest.mark.slow
def test_factored_gradients_remember_the_highest_precision():
    loss, params, batch, _ = every_method(4)
    grads, _ = pergrad.per_example_grads(in_type(loss, "bfloat16"), precision="highest")(params, batch)
    assert products(lambda g: pergrad.weighted_sum(g, jnp.ones(4)), grads) == {("f32", "HIGHEST")}
    with pytest.raises(ValueError, match="precision is 'high'"):
        pergrad.grad_norms(loss, precision="high")


@pytest.mark.parametrize("arithmetic", ["gpu bfloat16", "gpu float16", "gpu float32", "tpu float32"])
@pytest.mark.parametrize("rule", [None, pergrad.clip(1e6)])
@pytest.mark.slow
def test_an_unclipped_sum_is_as_accurate_as_jax_grad(arithmetic, rule):
    (platform, dtype), (loss, params, batch, _) = arithmetic.split(), every_method(8)
    truth, rounded = (
        reference.weighted(reference.example_grads(loss, params, batch), np.ones(8)),
        in_type(loss, dtype),
    )
    ours = hardware.emulated(platform, pergrad.grad(rounded, rule), params, batch)(params, batch)[0]
    plain = hardware.emulated(platform, jax.grad(lambda *a: 8 * rounded(*a)), params, batch)(params, batch)
    errors = [total_norm(jax.tree.map(lambda a, b: wide(a) - b, result, truth)) for result in (ours, plain)]
    assert errors[0] <= 1.1 * errors[1]


@pytest.mark.parametrize(("options", "passes"), [({}, 0), ({"recompute": True}, 2)])
def test_the_host_waits_for_a_layer_only_if_its_factors_are_not_kept(options, passes):
    def loss(p, x):
        h = lax.scan(lambda h, ws: (sum(jnp.tanh(h @ w) for w in ws), None), x, p[:3])[0]
        return sum(jnp.sin(h @ w[0]).sum() for w in p[3:])

    def waits(jaxpr):
        for eqn in jaxpr.eqns:
            inner = list(jax.extend.core.jaxprs_in_params(eqn.params))
            if eqn.primitive.name in ("cond", "while"):
                yield 1 + (sum(waits(inner[0])) if eqn.primitive.name == "cond" else 0)
            else:
                yield eqn.params.get("length", 1) * sum(sum(waits(body)) for body in inner)

    with hardware.tracing_for("gpu"):
        jaxpr = jax.make_jaxpr(pergrad.grad(loss, RULE, **options))(
            [jnp.zeros((10, 32, 32))] * 6, normal(0, 4, 2, 32)
        )
    used, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, [True] * len(jaxpr.out_avals))  # As lowering does.
    assert 10 * passes <= sum(waits(used)) <= 10 * passes + 3


@pytest.mark.parametrize("name", SCORES)
def test_an_accelerator_repairs_after_the_backward_pass(name):
    x, truth = pairs([1.0, 1e-2, 1e-4, 0.0])
    with hardware.tracing_for("gpu"), jax.default_matmul_precision("highest"):
        assert reference.methods(SCORES[name], W, x) == {"": "gram"}
        summed, stats = jax.jit(pergrad.grad(SCORES[name], pergrad.clip(1e-3)))(W, x.at[0, 0, 0].set(np.nan))
    np.testing.assert_allclose(stats.norm, [np.nan, *reference.norms(truth)[1:]], rtol=1e-3)
    reference.assert_close(summed, reference.clipped(truth[1:], 1e-3), 2e-3)


@pytest.mark.parametrize("share", [0.1, 1e3])
def test_the_rounding_of_a_layer_that_cancels_neither_breaks_the_bound_nor_falls_short(share):
    def loss(p, x):
        z = (x.astype(jnp.bfloat16) @ p["w"].astype(jnp.bfloat16)).astype(jnp.float32)
        return share * (z[:, 0] - z[:, 1]).sum() + 50 * p["other"]

    params, rng = {"w": jnp.zeros((64, 64)), "other": jnp.zeros(())}, np.random.default_rng(0)
    x = np.ones((100, 2, 64), np.float32) * rng.uniform([[1], [1.4]], [[1.1], [1.5]], (100, 2, 1)).astype("f")
    with hardware.tracing_for("gpu"):
        assert reference.methods(loss, params, x)["w"] == "gram"
    step = hardware.emulated("gpu", pergrad.grad(loss, pergrad.clip(0.7)), params, x[:1])
    assert all(0.98 <= total_norm(step(params, example[None])[0]) / 0.7 <= 1.002 for example in x)


def test_a_stack_is_summed_with_no_loop_and_its_gains_with_no_scatter():
    def loss(p, x):
        return jnp.sin(lax.scan(lambda h, p: (jnp.tanh(h * p["gain"] @ p["w"]), None), x, p)[0]).sum()

    params, x = {"gain": normal(0, 3, 32), "w": weight(1, 3, 32, 32)}, normal(2, 4, 2, 32)
    with hardware.tracing_for("gpu"), jax.default_matmul_precision("highest"):
        check(loss, params, x, expect={"w": "gram"})
        by_layer = pergrad.grad(loss, pergrad.clip_per_layer(np.ones(3)), stacks=0)
        assert "scatter" not in str(jax.make_jaxpr(by_layer)(params, x))
        text = jax.jit(pergrad.grad(loss, RULE)).lower(params, x).as_text()
    assert re.search(r"dot_general.*batching_dims.*-> tensor<3x32x32xf32>", text)


def test_a_bfloat16_convolution_is_summed_in_bfloat16_products():
    def loss(w, x):
        z = lax.conv(x.astype(jnp.bfloat16), w.astype(jnp.bfloat16), (1, 1), "SAME")
        return (z.astype(jnp.float32) * np.arange(64)[:, None, None] / 64).sum()

    w, x = weight(0, 64, 16, 3, 3), normal(1, 3, 16, 3, 4)
    assert products(pergrad.grad(loss, RULE), w, x) == {("bf16", "")}
    with hardware.tracing_for("gpu"):
        assert reference.methods(loss, w, x) == {"": "gram"}
    summed, _ = hardware.emulated("gpu", pergrad.grad(loss, RULE), w, x)(w, x)
    reference.assert_close(summed, reference.clipped(reference.example_grads(loss, w, x), 0.1), 0.02)


def test_three_passes_stay_within_the_error_that_is_allowed_for_them():
    own = Arithmetic("gpu", three_passes=True)
    x, y = np.random.default_rng(0).uniform(1, 1.02, (2, 2000, 1)).astype(np.float32)
    products = jax.jit(lambda x, y: own.einsum(x, "ik", y, "jk", "ij"))(x, y)
    error = abs(wide(products) / (wide(x) @ wide(y).T) - 1).max()
    assert 2**-17 < error <= own.relative_error([1], jnp.float32)


@pytest.mark.parametrize("how", ["default_device", "by name", "device_put", "mesh"])
def test_a_cpu_is_not_taken_for_the_accelerator_beside_it(how):
    def loss(w, x):
        return jnp.tanh(x @ w).sum()

    w, x, cpu = weight(0, 16, 16), normal(1, 4, 2, 16), jax.devices("cpu")[0]
    truth, step = reference.clipped(reference.example_grads(loss, w, x), 0.1), pergrad.grad(loss, RULE)
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu"))
    with hardware.tracing_for("tpu"):
        if how == "device_put":
            summed, _ = step(*jax.device_put((w, x), cpu))
        elif how == "mesh":
            summed, _ = jax.jit(step)(w, jax.device_put(x, jax.NamedSharding(mesh, jax.P("data"))))
        else:
            with jax.default_device(cpu if how == "default_device" else "cpu"):
                summed, _ = jax.jit(step)(w, x)
    reference.assert_close(summed, truth)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
@pytest.mark.parametrize("mode", ["clip", "fill"])
@pytest.mark.parametrize("axis", [1, 2])
def test_an_accelerator_picks_a_logit_without_a_scatter(axis, mode, platform):
    def loss(w, x, labels):
        index = jnp.expand_dims(labels, axis)
        return jnp.sin(jnp.take_along_axis(x @ w, index, axis, mode=mode, fill_value=0)).sum()

    args = weight(0, 16, 4), normal(1, 3, 4, 16), jnp.array([[0, 3, 3, 1], [-1, 9, 2, 2], [0, 0, 0, 0]])
    grad_fn = pergrad.grad(loss, pergrad.clip(1.0))
    with hardware.tracing_for(platform), jax.default_matmul_precision("highest"):
        assert "scatter" not in str(jax.make_jaxpr(grad_fn)(*args))
        summed, stats = jax.jit(grad_fn)(*args)
    truth = reference.example_grads(loss, *args)
    reference.assert_close((summed, stats.norm), (reference.clipped(truth, 1.0), reference.norms(truth)))


@pytest.mark.parametrize(
    "options",
    [
        dict(window_strides=(2, 1), padding=[(1, 2), (-1, 0)], rhs_dilation=(1, 2), feature_group_count=2),
        dict(window_strides=(1, 1), padding=[(2, 2), (1, 1)], lhs_dilation=(2, 1)),
    ],
)
def test_a_tpu_forms_a_kernels_gradient_by_products(options):
    def loss(kernels, x):
        return sum(jnp.sin(lax.conv_general_dilated(x, k, **options)).sum() for k in (kernels, kernels[::-1]))

    kernels, x = weight(0, 6, 4 // options.get("feature_group_count", 1), 3, 2), normal(1, 3, 4, 9, 8)
    with hardware.tracing_for("tpu"), jax.default_matmul_precision("highest"):
        reference.check(loss, kernels, x, expect="direct")


def test_a_tpu_sums_a_long_row_in_slices():
    with hardware.tracing_for("tpu"), jax.default_matmul_precision("highest"):
        reference.check(
            lambda w, x: jnp.sin(x @ w).sum(), weight(0, 2500, 64), normal(1, 3, 2, 2500), expect="gram"
        )


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32"])
def test_an_ordinary_example_stays_within_its_margin(dtype):
    loss = in_type(lambda w, x: jnp.sin(jnp.tanh(x) @ w).sum(), dtype)
    with hardware.tracing_for("gpu"):
        leaf = pergrad.per_example_grads(loss)(weight(0, 128, 256), normal(1, 50, 16, 128))[0].grads
    assert (
        leaf.method == "gram" and not rounding.doubted(*leaf.info.blocks, *leaf.blocks, 1 / leaf.norm).any()
    )
