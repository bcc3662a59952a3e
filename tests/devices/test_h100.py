"""XLA's own GPU compiler, with no device. It needs the `h100` extra, and PERGRAD_H100=1."""

import os

import jax
import jax.numpy as jnp
import pytest

import pergrad
from benchmarks import contenders, roofline
from tests import hardware, reference
from tests.models import every_method, in_type

pytestmark = pytest.mark.skipif(not os.environ.get("PERGRAD_H100"), reason="needs 4.5 GB of CUDA packages")


@pytest.fixture(autouse=True)
def default_precision():
    with jax.default_matmul_precision(None):
        yield


@pytest.mark.parametrize("make", [contenders.norms, contenders.clipped, contenders.through_optax])
def test_a_bfloat16_model_gets_no_full_float32_product(make):
    loss, params, batch, methods = every_method(64, scale=16)
    loss = in_type(loss, jnp.bfloat16)
    with hardware.tracing_for("gpu"):
        assert set(reference.methods(loss, params, batch).values()) == set(methods.values())
    cost = roofline.cost(make(loss), params, batch)
    assert cost.flops["half"] > 0 == cost.flops["f32"]
    assert cost.host_waits <= len(params["stack"]) + 2


def test_the_highest_precision_is_seen_and_recomputation_is_priced():
    loss, params, batch, _ = every_method(64, scale=16)
    loss = in_type(loss, jnp.bfloat16)
    assert roofline.cost(pergrad.grad(loss, precision="highest"), params, batch).flops["f32"] > 0
    once, twice = (roofline.cost(contenders.clipped(loss, recompute=r), params, batch) for r in (False, True))
    assert twice.flops.total() > 1.3 * once.flops.total()
