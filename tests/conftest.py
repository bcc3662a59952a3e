"""The suite runs on four CPU devices on any machine. `tests/devices/test_on_device.py` is the exception."""

import gc
import os

import jax
import pytest

pytest.register_assert_rewrite("tests.reference")
os.environ["KERAS_BACKEND"] = "jax"
os.environ["MPLBACKEND"] = "Agg"
# pytest-xdist's workers inherit what is set below, so only the first process records the user's values.
for name in "JAX_PLATFORMS", "XLA_FLAGS":
    os.environ.setdefault(f"USERS_{name}", os.environ.get(name, ""))
os.environ["JAX_PLATFORMS"] = "cpu"  # For the processes that tests start. This one has imported JAX already.
# The suite's time goes to compiling. This affects only machine code, not XLA's own rewrites.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)
gc.set_threshold(100_000)  # Tracing makes many small objects, which the collector would scan again and again.
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
