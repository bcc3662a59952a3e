"""Compile a function for an H100 without having one, and price the compiled program.

It needs the `h100` extra (4.5 GB) and JAX_PLATFORMS=cpu. Memory, kernels and loops are the compiler's
own. Time is an estimate, not a measurement: each kernel takes the longest of its
multiplications at the peak rate for their type, its bytes at the memory's bandwidth, and a launch.
"""

import json
import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.estimates import loops

# NVIDIA's data sheet for the H100 SXM, dense. The launch and the wait are round guesses.
FLOPS = {"half": 989e12, "tf32": 495e12, "f32": 67e12}
BANDWIDTH, LAUNCH, HOST_WAIT = 3.35e12, 2e-6, 10e-6
TARGET = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_core: 233472 shared_memory_per_block_optin: 232448
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "H100"
"""
T4 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 1024
  shared_memory_per_block: 49152 shared_memory_per_core: 65536 shared_memory_per_block_optin: 65536
  core_count: 40 fpus_per_core: 64 clock_rate_ghz: 1.59 cuda_compute_capability { major: 7 minor: 5 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 320000000000 l2_cache_size: 4194304 device_memory_size: 15843721216
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "T4"
"""
# Products go to cuBLAS and cuDNN, where their types and sizes can be read.
OPTIONS = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_enable_command_buffer": "",
    "xla_gpu_enable_dynamic_slice_fusion": False,
}
ARRAY = re.compile(r"\b(pred|bf16|[fsuc]\d+\w*)\[([\d,]*)\]")
STEP = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
COLLECTIVES = {"all-reduce", "all-gather", "reduce-scatter", "all-to-all", "collective-permute"}
PARTIAL = {"slice", "dynamic-slice", "gather"}
IN_PLACE = {"dynamic-update-slice", "scatter"}

Arrays = list[tuple[str, list[int]]]
Steps = dict[str, tuple[Arrays, str, list[str], str]]
Program = dict[str, Steps]


@dataclass
class Cost:
    seconds: float = 0.0
    kernels: int = 0
    host_waits: int = 0  # Loops and branches on a value, for which the host waits for the device.
    flops: Counter = field(default_factory=Counter)
    by_kind: Counter = field(default_factory=Counter)
    communicated: Counter = field(default_factory=Counter)  # Each collective's full array, in bytes.
    memory: int = 0
    compile_seconds: float = 0.0
    unpriced: set[str] = field(default_factory=set)  # What `seconds` cannot be trusted for.


def devices(count: int = 1, target: str = TARGET) -> list[Any]:
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=f"1x1x{count}"
    ).devices


def compile_for_h100(function: Callable[..., Any], *args: Any, **jit_options: Any) -> Any:
    return compile_for(TARGET, function, *args, **jit_options)


def compile_for(target: str, function: Callable[..., Any], *args: Any, **jit_options: Any) -> Any:
    """`args` holds arrays or `jax.ShapeDtypeStruct`s. Those with no sharding over a mesh go on one device."""
    return _lower(target, function, *args, **jit_options).compile(OPTIONS)


def has_fused_attention(function: Callable[..., Any], *args: Any) -> bool:
    """cuDNN's attention does not compile without a device."""
    return "__cudnn$fmha" in _lower(TARGET, function, *args).as_text()


def _lower(target: str, function: Callable[..., Any], *args: Any, **jit_options: Any) -> Any:
    one = jax.sharding.make_single_device_sharding(devices(1, target)[0])
    args = jax.tree.map(
        lambda x: (
            x
            if isinstance(x.sharding, jax.NamedSharding)
            else jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=one)
        ),
        args,
    )
    with mock.patch("jax.default_backend", lambda: "gpu"):  # Trace what a user with a GPU would get.
        return jax.jit(function, **jit_options).lower(*args)


def cost(function: Callable[..., Any], *args: Any, **jit_options: Any) -> Cost:
    start = time.perf_counter()
    compiled = compile_for_h100(function, *args, **jit_options)
    return replace(price(compiled), compile_seconds=time.perf_counter() - start)


def price(compiled: Any) -> Cost:
    memory = compiled.memory_analysis()
    total = Cost(memory=memory.temp_size_in_bytes + memory.output_size_in_bytes)
    _add(total, parse(compiled.as_text()), "ENTRY", 1)
    return total


def parse(text: str) -> Program:
    """{computation: {name: (result arrays, opcode, operand names, attributes)}}, in order."""
    program = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            steps = program["ENTRY" if head[1] else head[2]] = {}
        elif step := STEP.match(line):
            arrays = [(t, [int(n) for n in dims.split(",") if n]) for t, dims in ARRAY.findall(step[2])]
            steps[step[1]] = (arrays, step[3], re.findall(r"%([\w.-]+)", step[4]), step[5] or "")
    return program


def _bytes(arrays: Arrays) -> float:
    return sum(
        math.prod(dims) * (1 if t == "pred" else int(re.search(r"\d+", t)[0]) / 8) for t, dims in arrays
    )


def _called(attributes: str, key: str) -> str:
    return re.search(key + r"=\{?%([\w.-]+)", attributes)[1]


def _add(total: Cost, program: Program, name: str, times: float) -> None:
    steps = program[name] if times else {}
    for result, opcode, operands, attributes in steps.values():
        inputs = [steps[x][0] for x in operands]
        if opcode in FREE or opcode.endswith("-done"):
            continue
        if opcode == "while" and (trips := re.search(r'known_trip_count":\{"n":"(\d+)', attributes)):
            _add(total, program, _called(attributes, "body"), times * int(trips[1]))
        elif opcode == "while":
            if (trips := loops.own_trips(attributes)) is None:
                raise loops.unknown(attributes)
            _wait(total, times * (1 + trips))
            _add(total, program, _called(attributes, "body"), times * trips)
        elif opcode == "conditional":  # Taken to be false.
            _wait(total, times)
            _add(total, program, _first_branch(attributes), times)
        elif opcode in ("call", "async-start"):
            _add(total, program, _called(attributes, "(?:to_apply|calls)"), times)
        elif (kind := opcode.removesuffix("-start")) in COLLECTIVES:
            given = sum(map(_bytes, inputs))
            gathered = _bytes(result) - given * (kind != opcode)
            total.communicated[kind] += times * (gathered if kind == "all-gather" else given)
        else:
            kind, flops = _product(result, inputs, attributes) if opcode == "custom-call" else (None, 0)
            if opcode in ("fusion", "fusion-start"):
                moved = _fusion_bytes(program[_called(attributes, "calls")])
            else:
                moved = _bytes(result[:1] if kind else result) + sum(map(_bytes, inputs))
            seconds = times * max(flops / FLOPS[kind] if kind else 0, moved / BANDWIDTH, LAUNCH)
            total.seconds += seconds
            total.kernels += times
            total.by_kind[kind or "other"] += seconds
            if kind:
                total.flops[kind] += times * flops
            if kind and _is_grouped(result, inputs, attributes):
                total.unpriced.add("grouped convolutions")


def _first_branch(attributes: str) -> str:
    return _called(attributes, "(?:branch_computations|false_computation)")


def _wait(total: Cost, times: float) -> None:
    total.host_waits += times
    total.seconds += times * HOST_WAIT
    total.by_kind["waits"] += times * HOST_WAIT


def _fusion_bytes(steps: Steps) -> float:
    """An input that is only sliced, or updated in place, counts for the part that is touched."""

    def readers(name: str) -> Iterator[Any]:
        for other, step in steps.items():
            if name in step[2]:
                yield from readers(other) if step[1] == "bitcast" else [(step, step[2][0] == name)]

    moved, written = 0, _bytes([*steps.values()][-1][0])
    for name, (arrays, opcode, _, _) in steps.items():
        if opcode != "parameter":
            continue
        uses, size = list(readers(name)), _bytes(arrays)
        if uses and all(first and step[1] in PARTIAL for step, first in uses):
            size = min(size, sum(_bytes(step[0]) for step, _ in uses))
        elif uses and all(first and step[1] in IN_PLACE for step, first in uses):
            update = sum(_bytes(steps[step[2][1 if step[1] != "scatter" else -1]][0]) for step, _ in uses)
            written, size = max(written - size, 0) + update, 0
        moved += size
    return moved + written


def _product(result: Arrays, inputs: list[Arrays], attributes: str) -> tuple[str | None, float]:
    config = json.loads(attributes.split("backend_config=")[1]) if "backend_config={" in attributes else {}
    if gemm := config.get("gemm_backend_config"):
        (dtype, lhs), precision = inputs[0][0], gemm["precision_config"]
        depth = math.prod(lhs[int(d)] for d in gemm["dot_dimension_numbers"]["lhs_contracting_dimensions"])
        full = "HIGHEST" in precision["operand_precision"] or precision["algorithm"] == "ALG_DOT_F32_F32_F32"
        return _kind(dtype, full), 2 * depth * math.prod(result[0][1])
    if "cudnn_conv_backend_config" in config:
        kernel, output = _kernel_and_output(result, inputs, attributes)
        full = "operand_precision={highest" in attributes
        return _kind(inputs[0][0][0], full), 2 * output * math.prod(kernel.values()) / kernel["o"]
    return None, 0


def _kernel_and_output(result: Arrays, inputs: list[Arrays], attributes: str) -> tuple[dict[str, int], int]:
    """Of the forward convolution: the kernel's sizes by XLA's labels, and the size of the output."""
    first, kernel, output = inputs[0][0][1], inputs[1][0][1], result[0][1]
    if "BackwardFilter" in attributes:
        kernel, output = output, kernel
    elif "BackwardInput" in attributes:
        output = first
    labels = re.search(r"dim_labels=\w+_(\w+)->", attributes)[1]
    return dict(zip(labels, kernel, strict=True)), math.prod(output)


def _is_grouped(result: Arrays, inputs: list[Arrays], attributes: str) -> bool:
    """Unless a convolution is depthwise, cuDNN may run a kernel for each group, far below the peak rate."""
    groups = re.search(r"feature_group_count=(\d+)", attributes)
    if groups is None:
        return False
    kernel, _ = _kernel_and_output(result, inputs, attributes)
    return (kernel["i"], kernel["o"]) != (1, int(groups[1]))


def _kind(dtype: str, full: bool) -> str:
    return "half" if dtype in ("bf16", "f16") else "f32" if full else "tf32"
