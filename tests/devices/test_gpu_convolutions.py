"""On a GPU, cuDNN runs a kernel for each group. So no convolution may have a group for each example."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import pergrad
from pergrad._devices import profile
from tests import hardware, reference
from tests.models import in_type
from tests.reference import check, normal, weight

M = 7
KINDS = {
    "1d": ((3, 40), (4, 3, 5), {}),
    "one channel": ((1, 12, 12), (4, 1, 3, 3), {"padding": [(1, 1), (2, 0)]}),
    "strided and dilated": ((2, 17, 12), (4, 2, 3, 2), {"window_strides": (2, 1), "rhs_dilation": (2, 3)}),
    "transposed": ((3, 8, 7), (4, 3, 3, 3), {"lhs_dilation": (2, 2), "padding": [(2, 1), (-1, 2)]}),
    "grouped": ((4, 12, 12), (6, 2, 3, 3), {"feature_group_count": 2}),
    "3d": ((2, 3, 9, 8), (3, 2, 2, 3, 3), {}),
    "odd layout": ((12, 3, 11), (3, 4, 2, 3), {"dimension_numbers": ("NWCH", "WOHI", "CHNW")}),
    "depthwise": ((4, 12, 12), (4, 1, 3, 3), {"feature_group_count": 4}),
}


def model(kind, weights="tapped"):
    image, kernel, options = KINDS[kind]
    options = {
        "window_strides": (1,) * (len(kernel) - 2),
        "padding": "VALID",
        "precision": "highest",
    } | options

    def loss(w, x):
        return jnp.sin(lax.conv_general_dilated(x, w, **options)).sum()

    if weights != "tapped":  # A use without a rule leaves the whole kernel to backpropagation.
        loss = lambda w, x, plain=loss: plain(w, x) + jnp.maximum(w, x.mean()).sum()  # noqa: E731
    return loss, weight(0, *kernel), normal(1, M, *image).at[1].set(0).at[2].set(3)


def groups(loss, w, x):
    text = jax.jit(pergrad.grad(loss, pergrad.clip(1.0))).lower(w, x).as_text()
    return {int(n) for n in re.findall(r"_group_count = (\d+)", text)}


@pytest.mark.parametrize("weights", ["tapped", "by backpropagation"])
@pytest.mark.parametrize("kind", KINDS)
def test_only_a_depthwise_kernel_has_a_group_for_each_example(kind, weights):
    loss, w, x = model(kind, weights)
    with hardware.tracing_for("gpu"):
        check(loss, w, x, expect="direct")
        assert any(n % M == 0 for n in groups(loss, w, x)) == (kind == "depthwise")


@pytest.mark.parametrize("weights", ["tapped", "by backpropagation"])
@pytest.mark.parametrize("kind", ["strided and dilated", "transposed", "3d"])
def test_in_bands_a_nan_stays_in_its_example(kind, weights, monkeypatch):
    monkeypatch.setattr(profile, "GPU", profile.GPU._replace(patch_elements=(1500, 1500)))
    jax.clear_caches()
    loss, w, x = model(kind, weights)
    with hardware.tracing_for("gpu"):
        summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))(w, x.at[-1].set(jnp.nan))
    truth = reference.example_grads(loss, w, x[:-1])
    reference.assert_close((summed, stats.norm[:-1]), (reference.clipped(truth, 1.0), reference.norms(truth)))
    assert jnp.isnan(stats.norm[-1])


@pytest.mark.parametrize("kind", ["1d", "transposed"])
def test_in_bfloat16(kind):
    loss, w, x = model(kind)
    step = pergrad.grad(in_type(loss, "bfloat16"), pergrad.clip(1.0))
    summed, _ = hardware.emulated("gpu", step, w, x)(w, x)
    reference.assert_close(summed, reference.clipped(reference.example_grads(loss, w, x), 1.0), 0.05)


@pytest.mark.parametrize("image", [(256, 256), (1, 65536)])
def test_the_patches_of_a_wide_window_are_not_held_at_once(image):
    def loss(w, x):
        return jnp.sin(lax.conv(x, w, (1, 1), "SAME")).sum()

    w, x = jnp.zeros((4, 4, 9, 9)), jnp.zeros((8, 4, *image))
    with hardware.tracing_for("gpu"):
        held = reference.memory(pergrad.grad(loss, pergrad.clip(1.0)), w, x)
    assert held < 81 * x.nbytes / 2
