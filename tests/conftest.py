import atexit
import gc
import os
import tempfile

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

# Many tests compile the same small programs. Each process keeps them for one run, in a folder of its own.
if "PERGRAD_COMPILE" not in os.environ:
    COMPILED = tempfile.TemporaryDirectory()
    atexit.register(COMPILED.cleanup)
    jax.config.update("jax_compilation_cache_dir", COMPILED.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
