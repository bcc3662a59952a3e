"""XLA's own compilers, with no device. PERGRAD_COMPILE names the targets, of "t4 h100 v5e".

The GPUs need the `h100` extra. The TPU needs the `tpu` extra, and the isolation that
`benchmarks/estimates/tpu.py` describes.
"""

import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from unittest import mock

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import AxisType

import pergrad
from benchmarks import with_pergrad
from benchmarks.estimates import roofline, tpu
from benchmarks.models import llama
from tests import fp8, hardware, reference
from tests.devices import compilers
from tests.models import every_method, in_type

TARGETS = os.environ.get("PERGRAD_COMPILE", "").split()
needs_h100 = pytest.mark.skipif("h100" not in TARGETS, reason="needs 4.5 GB of CUDA packages")


@pytest.fixture(autouse=True)
def default_precision():
    with jax.default_matmul_precision(None):
        yield


class Worker:
    """Another process, since a compiler may abort the one that it runs in. It is replaced if it dies."""

    pool = None

    def run(self, function, *args):
        self.pool = self.pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self.pool.submit(function, *args).result()
        except BrokenProcessPool:
            self.pool = None
            raise AssertionError("the compiler aborted") from None


@pytest.fixture(scope="module")
def worker():
    worker = Worker()
    yield worker
    if worker.pool:
        worker.pool.shutdown()


@needs_h100
def test_the_noise_adds_less_than_a_shard_and_exchanges_nothing():
    model = llama.Model(llama.Llama(128, 1024, 8, 8, 256, 8, mesh=(4, 1), vocabulary=1024))
    summed, noisy = map(model.cost, model.with_and_without_noise())
    assert noisy.memory - summed.memory < model.shard_bytes
    assert noisy.communicated.total() == summed.communicated.total()


PAIRS = [("bfloat16", way) for way in compilers.WAYS] + [
    ("float32", "optax"),
    ("float16", "recomputed microbatches"),
]
CASES = [(model, dtype, way, None) for model in ("layers", "functions") for dtype, way in PAIRS]
CASES += [("functions", "bfloat16", "by layer", None), ("wide", "bfloat16", "noise", None)]
CASES += [("readme", "float32", "optax", None), ("layers", "float16", "optax", "cpu")]
CASES += [("functions", "float32", "optax", origin) for origin in ("cpu", "gpu", "tpu")]


# A T4 differs from an H100 in the types of its products, so one model is enough there.
COMPILED = [(target, *case) for target in TARGETS for case in CASES if target != "t4" or case[0] == "layers"]


@pytest.mark.parametrize("case", COMPILED, ids=["-".join(filter(None, x)) for x in COMPILED])
def test_every_method_compiles(worker, case):
    assert worker.run(compilers.compile_for, *case) == ("tpu" if case[0] == "v5e" else "gpu")


@pytest.mark.slow
def test_an_abort_fails_only_its_own_test(worker):
    with pytest.raises(AssertionError, match="aborted"):
        worker.run(os._exit, 134)
    assert worker.run(abs, -1) == 1


def test_libtpu_is_not_loaded_where_there_is_a_network(monkeypatch):
    monkeypatch.setattr(tpu, "is_isolated", lambda: False)
    monkeypatch.setattr(tpu, "topologies", None)
    with pytest.raises(RuntimeError, match="unshare"):
        tpu.device()


@needs_h100
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_the_norm_reads_the_rounded_input(dtype):
    """XLA would drop the cast before the norm, and keep it before the sum."""
    loss = in_type(lambda w, x: jnp.sin(x @ w).sum(), dtype)
    compiled = roofline.compile_for_h100(
        with_pergrad.clipped(loss), jnp.zeros((256, 128)), jnp.zeros((64, 256))
    )
    squaring = [body for body in compiled.as_text().split("\n}\n") if re.search(r" reduce\(", body)]
    inputs = {kind for body in squaring for kind in re.findall(r"(\w+)\[64,(?:1,)*256\]\S* parameter", body)}
    assert inputs == {"bf16" if dtype == "bfloat16" else "f16"}


@needs_h100
@pytest.mark.parametrize("layer", [fp8.by_flax, fp8.simulated])
def test_the_norm_and_the_sum_of_an_fp8_layer_read_the_same_buffers(layer, monkeypatch):
    """XLA would copy the casts into the Gram products' Triton kernels, and on JAX 0.11 drop them there."""
    monkeypatch.delitem(roofline.OPTIONS, "xla_gpu_enable_triton_gemm")
    clipped = with_pergrad.clipped(lambda kernel, x: jnp.sin(layer(kernel, x)).sum())
    with jax.default_matmul_precision("highest"):
        compiled = roofline.compile_for_h100(clipped, jnp.zeros((32, 32)), jnp.zeros((3, 2, 32)))
    steps = roofline.parse(compiled.as_text())["ENTRY"]

    def buffers(name):
        _, opcode, operands, _ = steps[name]
        return set().union(*map(buffers, operands)) if opcode in ("bitcast", "tuple") else {name}

    def read_by(readers):
        return set().union(*(buffers(name) for _, _, operands, _ in readers for name in operands))

    grams = [step for step in steps.values() if step[0] == [("f32", [3, 2, 2])]]
    sums = [step for step in steps.values() if step[1] == "conditional" and ("f32", [32, 32]) in step[0]]
    assert len(grams) == 2
    assert read_by(grams) <= read_by(sums)


@needs_h100
@pytest.mark.parametrize("make", [with_pergrad.norms, with_pergrad.clipped, with_pergrad.through_optax])
def test_a_bfloat16_model_gets_no_full_float32_product(make):
    loss, params, batch, methods = every_method(64, scale=16)
    loss = in_type(loss, jnp.bfloat16)
    with hardware.tracing_for("gpu"):
        assert set(reference.methods(loss, params, batch).values()) == set(methods.values())
    cost = roofline.cost(make(loss), params, batch)
    assert cost.flops["half"] > 0 == cost.flops["f32"]
    assert cost.host_waits <= len(params["stack"]) + 2


@needs_h100
def test_the_highest_precision_is_seen_and_recomputation_is_priced():
    loss, params, batch, _ = every_method(64, scale=16)
    loss = in_type(loss, jnp.bfloat16)
    assert roofline.cost(pergrad.grad(loss, precision="highest"), params, batch).flops["f32"] > 0
    once, twice = (
        roofline.cost(with_pergrad.clipped(loss, recompute=r), params, batch) for r in (False, True)
    )
    assert twice.flops.total() > 1.3 * once.flops.total()


@needs_h100
def test_a_bound_for_each_layer_takes_the_memory_of_backpropagation_and_scatters_its_sums():
    model = llama.Model(llama.Llama(512, 2048, 16, 8, 1024, 8, mesh=(4, 1), vocabulary=1024))
    plain, each_layer, one_bound = map(model.cost, list(model.ways().values())[:3])
    assert each_layer.memory < 1.3 * plain.memory < one_bound.memory
    assert each_layer.flops.total() > 0.9 * plain.flops.total()
    assert each_layer.communicated.total() < 1.02 * one_bound.communicated.total()


@needs_h100
@pytest.mark.parametrize(("devices", "kind"), [(1, None), (4, AxisType.Auto), (4, AxisType.Explicit)])
def test_the_noise_takes_few_passes_over_the_sum(devices, kind):
    mesh = jax.sharding.Mesh(roofline.devices(devices), ("a",), axis_types=(kind or AxisType.Auto,))
    rows = kind and jax.NamedSharding(mesh, jax.P("a"))
    shapes = [(32768, 8192), (1024,)] if kind == AxisType.Auto else [(16384, 8192), (8192, 16384), (1024,)]
    total = [jax.ShapeDtypeStruct(shape, jnp.float32, sharding=rows) for shape in shapes]
    key = jax.ShapeDtypeStruct((8,), jnp.uint32, sharding=kind and jax.NamedSharding(mesh, jax.P()))

    def noisy(total, key):
        tx = pergrad.add_dp_noise(pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=key)
        return tx.update(total, tx.init(total))[0]

    with mock.patch("jax.device_count", lambda: devices):
        cost = roofline.cost(noisy, total, key)
    one_pass = sum(4 * x.size for x in total) / devices / roofline.BANDWIDTH
    assert cost.seconds - cost.kernels * roofline.LAUNCH / 2 < 8 * one_pass and not cost.communicated


@needs_h100
def test_a_loop_of_unknown_length_is_not_priced():
    def halve(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x)

    with pytest.raises(ValueError, match="no fixed length"):
        roofline.cost(halve, jnp.ones(8))
