import gc
import os

import jax
import pytest

pytest.register_assert_rewrite("tests.reference")
os.environ["KERAS_BACKEND"] = "jax"
os.environ["MPLBACKEND"] = "Agg"
# The suite's time goes to compiling. This affects only machine code, not XLA's own rewrites.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)
gc.set_threshold(100_000)  # Tracing makes many small objects, which the collector would scan again and again.
jax.config.update("jax_num_cpu_devices", 4)
# On an accelerator, the reference would otherwise be less exact than what it checks.
jax.config.update("jax_default_matmul_precision", "highest")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
