"""Exactness, the bound and the noise on the machine's own device, at its default precision.

`test_on_device.py` runs this file. By hand: `pytest --noconftest tests/devices/on_device.py`.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pergrad
from tests import reference
from tests.models import in_type
from tests.privacy.test_secret_key import WORDS, by_hand, noise_for
from tests.reference import assert_close, ids, normal, total_norm, weight, wide
from tests.run.common import counts, make_run

M, BOUND = 8, 0.01
AXES = "NHWC", "HWIO", "NHWC"
CONVOLUTIONS = {
    "strided": ((3, 3, 3, 16), dict(window_strides=(2, 2))),
    "dilated": ((3, 3, 16, 16), dict(rhs_dilation=(2, 2))),
    "grouped": ((3, 3, 4, 16), dict(feature_group_count=4)),
    "transposed": ((3, 3, 16, 16), dict(lhs_dilation=(2, 2), padding=[(2, 1), (2, 1)])),
    "depthwise": ((3, 3, 1, 16), dict(feature_group_count=16)),
    "few_positions": ((5, 5, 16, 64), dict(window_strides=(4, 4))),
}
DENSE = {"embedding": (50, 64), "gram": (64, 64), "direct": (64,), "outer": (64, 16)}
"""Each is named for its method."""


def text_loss(p, batch):
    h = jnp.tanh((p["embedding"][batch["tokens"]] + batch["x"]) @ p["gram"] + p["direct"])
    return (h * batch["target"]).sum() + jnp.sin(h.mean(1) @ p["outer"]).sum()


def image_loss(p, batch):
    h = batch["x"]
    for name, (_, options) in CONVOLUTIONS.items():
        options = dict(window_strides=(1, 1), padding="SAME", dimension_numbers=AXES) | options
        h = jnp.tanh(lax.conv_general_dilated(h, p[name], **options))
    return (h.reshape(batch["target"].shape) * batch["target"]).sum()


def make_model(name):
    """`(loss, params, batch)`. The target `[M, positions, features]` is the last layer's cotangent."""
    target = normal(0, M, 4, 64)
    if name == "text":
        params = {name: weight(i, *shape) for i, (name, shape) in enumerate(DENSE.items(), 3)}
        return text_loss, params, {"tokens": ids(1, 6, M, 4), "x": normal(2, M, 4, 64), "target": target}
    params = {
        name: normal(i, *shape, scale=np.prod(shape[:3]) ** -0.5)
        for i, (name, (shape, _)) in enumerate(CONVOLUTIONS.items(), 3)
    }
    return image_loss, params, {"x": normal(2, M, 8, 8, 3), "target": target}


def tolerance(dtype):
    """Those of docs/guarantees.md. By default a GPU multiplies float32 in TF32, and a TPU in bfloat16."""
    of_float32 = {"cpu": 1e-5, "gpu": 0.024, "tpu": 0.05}[jax.default_backend()]
    return 0.05 if dtype == "bfloat16" else of_float32


@cache
def true_grads(model):
    with jax.default_matmul_precision("highest"):
        return reference.example_grads(*make_model(model))


@cache
def compiled(model, dtype, per_layer):
    """`(batch, example weights) -> (the clipped sum, stats)`, with the sensitivity `BOUND`."""
    loss, params, _ = make_model(model)
    bounds = dict.fromkeys(params, BOUND / len(params) ** 0.5)
    rule = pergrad.clip_per_layer(bounds) if per_layer else pergrad.clip(BOUND)
    grad = jax.jit(pergrad.grad(in_type(loss, dtype), rule))
    return lambda batch, weights: grad(params, batch, example_weights=np.float32(weights))


every_program = pytest.mark.parametrize(
    ("model", "dtype", "per_layer"),
    [
        pytest.param(
            model, dtype, per_layer, id=f"{model}-{dtype}-{'per layer' if per_layer else 'one bound'}"
        )
        for model in ("text", "image")
        for dtype, per_layer in [("float32", False), ("bfloat16", False), ("bfloat16", True)]
    ],
)


def test_the_text_model_takes_every_method():
    assert reference.methods(*make_model("text")) == {name: name for name in DENSE}


@every_program
def test_norms_and_sums_are_those_of_backpropagation(model, dtype, per_layer):
    _, params, batch = make_model(model)
    truth = true_grads(model)
    if per_layer:
        expected = {name: reference.clipped(g, BOUND / len(params) ** 0.5) for name, g in truth.items()}
    else:
        expected = reference.clipped(truth, BOUND)

    total, stats = compiled(model, dtype, per_layer)(batch, np.ones(M))
    np.testing.assert_allclose(stats.norm, reference.norms(truth), rtol=tolerance(dtype))
    for name in params:
        norms = np.sqrt(stats.squared[name])
        np.testing.assert_allclose(norms, reference.norms(truth[name]), rtol=tolerance(dtype), err_msg=name)
        assert_close({name: total[name]}, {name: expected[name]}, tolerance(dtype))


CONSTANT, HUGE, CANCELLING, NAN, INFINITE = range(5)


def with_odd_examples(batch):
    batch = {name: np.array(x) for name, x in batch.items()}
    for x in batch.values():
        x[CONSTANT] = x[CONSTANT].flat[0]
    batch["target"][HUGE] *= 1e20  # The squares of its cotangents overflow.
    # Positions that are all but equal get opposite cotangents. Zeros are equal to a convolution's padding.
    batch["x"][CANCELLING] *= 1e-4
    if "tokens" in batch:
        batch["tokens"][CANCELLING] = 1
    batch["target"][CANCELLING] = 1e3 * np.outer([1, -1, 1, -1], batch["target"][CANCELLING, 0])
    batch["x"][NAN].flat[0] = np.nan
    batch["target"][INFINITE].flat[0] = np.inf
    return batch


@every_program
def test_no_example_moves_the_sum_by_more_than_the_bound(model, dtype, per_layer):
    clipped_sum = compiled(model, dtype, per_layer)
    odd = with_odd_examples(make_model(model)[2])
    whole, stats = clipped_sum(odd, np.ones(M))

    def distance(total):
        return total_norm([wide(total[name]) - wide(whole[name]) for name in whole]) / BOUND

    for j, only in enumerate(np.eye(M)):
        alone = total_norm(clipped_sum(odd, only)[0]) / BOUND
        assert alone == 0 if j in (NAN, INFINITE) else 0.95 < alone <= 1.002, (j, alone)
        assert distance(clipped_sum(odd, 1 - only)[0]) <= 1.002, j

        with_nan = odd | {"x": odd["x"].copy()}
        with_nan["x"][j] = np.nan
        total, other_stats = clipped_sum(with_nan, np.ones(M))
        assert distance(total) <= 1.002, j
        finite = np.setdiff1d(np.arange(M), [j, NAN, INFINITE])
        np.testing.assert_allclose(wide(other_stats.norm)[finite], wide(stats.norm)[finite], rtol=2e-3)


def test_the_secret_noise_is_that_of_openssls_keystream():
    noise = noise_for({"large": jnp.zeros((3, 512, 20)), "odd": jnp.zeros((2, 17)), "scalar": jnp.zeros(())})
    expected = {
        "scalar": by_hand(WORDS, 0, 1)[0, 0],
        "odd": by_hand(WORDS, 1, 4).reshape(2, 32)[:, :17],
        "large": by_hand(WORDS, 5, 1920).reshape(3, 32, 20, 16).swapaxes(2, 3).reshape(3, 512, 20),
    }
    for name in expected:
        np.testing.assert_allclose(noise[name], expected[name], atol=2e-5, err_msg=name)


def test_a_private_step_is_the_clipped_mean_of_its_sample_plus_noise():
    """Runs with one key draw one sample. The unused parameter gets noise alone."""

    def loss(p, x):
        return jnp.sin(x @ p["w"]).sum()

    params, data = {"w": weight(0, 64, 64), "unused": jnp.zeros(4096)}, np.array(normal(1, 40, 64))
    sample, sigma = data[counts(make_run()) > 0.5], 1e-6
    with jax.default_matmul_precision("highest"):
        expected = reference.clipped(reference.example_grads(loss, params, sample), BOUND)["w"] / 10

    mean = make_run(loss, data, pergrad.clip(BOUND), noise_multiplier=sigma, part_size=4).grad(params)
    deviation = sigma * BOUND / 10
    assert np.std(wide(mean["unused"])) == pytest.approx(deviation, rel=0.05, abs=0)
    of_noise = 1.05 * deviation * expected.size**0.5
    assert total_norm(wide(mean["w"]) - expected) <= tolerance("float32") * total_norm(expected) + of_noise
