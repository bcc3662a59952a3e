"""The noise for a language model's summed gradient, on the default device."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import pergrad
from benchmarks.measure import in_turns
from benchmarks.models import accelerator
from benchmarks.runners.device_gradients import failure

HEADER = ["noise for llama", "ms", "to trace and compile, s"]


def scaled(total: Any, factor: jax.Array) -> Any:
    return jax.tree.map(lambda x: x * factor, total)


def noisy(total: Any, key: jax.Array) -> Any:
    noise = pergrad.add_dp_noise(pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=key)
    return noise.update(total, noise.init(total))[0]


def rows(tiny: bool, turn: float) -> list[list[str]]:
    _, shapes, _ = accelerator.workload("llama", tiny, abstract=True)
    # A key is an argument, so that the compiler cannot work the noise out itself.
    ways = {
        "one pass over the sum": (scaled, jnp.float32(0.5)),
        "JAX's threefry": (noisy, jax.random.key(0)),
        "`secret_key()`": (noisy, jax.random.key_data(pergrad.secret_key())),
    }

    def build(function: Any, argument: jax.Array) -> tuple[Any, float]:
        start = time.perf_counter()
        compiled = jax.jit(function).lower(shapes, argument).compile()
        return compiled, time.perf_counter() - start

    with ThreadPoolExecutor() as pool:
        programs = {what: pool.submit(build, *way) for what, way in ways.items()}
    try:
        total = jax.tree.map(jnp.ones_like, shapes)
        runs = {
            what: partial(programs[what].result()[0], total, argument) for what, (_, argument) in ways.items()
        }
        seconds = in_turns(runs, turn)
    except jax.errors.JaxRuntimeError as error:
        return [["any", failure("The noise", error), "-"]]
    return [[what, f"{1e3 * seconds[what]:.2f}", f"{programs[what].result()[1]:.0f}"] for what in ways]
