"""Compile a function for a TPU v5e without having one. It needs the `tpu` extra, and Linux.

When libtpu is loaded, it asks a cloud's metadata server what machine it is on, and may report telemetry.
Two precautions keep it off the network. `SETTINGS` answers its questions and turns the telemetry off. And
it is loaded only in a process that has no network at all, which this command starts:

    JAX_PLATFORMS=cpu unshare --map-root-user --net python ...

Set JAX_PLATFORMS=cpu for every other program in an environment that has libtpu, or JAX loads it unasked.
"""

import os
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.estimates import loops

SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}


def is_isolated() -> bool:
    """Whether this process has no route to any other machine."""
    ipv4, ipv6 = Path("/proc/self/net/route"), Path("/proc/self/net/ipv6_route")
    if not ipv4.exists():
        return False
    interfaces = {line.split()[0] for line in ipv4.read_text().splitlines()[1:]}
    if ipv6.exists():
        interfaces |= {line.split()[-1] for line in ipv6.read_text().splitlines()}
    return interfaces <= {"lo"}


def device() -> Any:
    if os.environ.get("JAX_PLATFORMS") != "cpu" or not is_isolated():
        raise RuntimeError(
            "libtpu could look for a network here. Start the program with "
            "`JAX_PLATFORMS=cpu unshare --map-root-user --net`."
        )
    os.environ.update(SETTINGS)
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def compile_for_tpu(function: Callable[..., Any], *args: Any) -> Any:
    """`args` holds arrays or `jax.ShapeDtypeStruct`s."""
    one = jax.sharding.make_single_device_sharding(device())
    args = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=one), args)
    with mock.patch("jax.default_backend", lambda: "tpu"):  # Trace what a user with a TPU would get.
        return jax.jit(function).lower(*args).compile()


def cycles(compiled: Any) -> Counter:
    """The compiler's own estimate for each step, under its result's type and its place in the traced program.

    Some copies, scatters and custom calls have no estimate. A branch is taken to be false.
    """
    program: dict[str, list[str]] = {}
    for line in compiled.as_text().splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            steps = program["ENTRY" if head[1] else head[2]] = []
        elif re.match(r"\s+(ROOT )?%", line):
            steps.append(line)
    found: Counter = Counter()
    _add(found, program, "ENTRY", 1)
    return found


def _add(found: Counter, program: dict[str, list[str]], name: str, times: int) -> None:
    for line in program[name] if times else ():
        result, opcode = re.search(r" = (.*?[)}\]]) ([a-z][\w-]*)\(", line).groups()
        if opcode == "while":
            _add(found, program, _called(line, "body"), times * _trips(line, program))
        elif opcode in ("conditional", "call"):
            _add(found, program, _called(line, "(?:branch_computations|to_apply)"), times)
        elif estimate := re.search(r'"estimated_cycles":"(\d+)"', line):
            place = re.search(r'op_name="([^"]*)"', line)
            found[re.sub(r"\{.*?\}", "", result), place and place[1]] += times * int(estimate[1])


def _called(line: str, key: str) -> str:
    return re.search(key + r"=\{?%([\w.-]+)", line)[1]


def _trips(line: str, program: dict[str, list[str]]) -> int:
    if (own := loops.own_trips(line)) is not None:
        return int(own)
    known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
    condition = "".join(program[_called(line, "condition")])
    if known is None and condition.count(" compare(") == 1:  # A counter that is compared with its end.
        known = re.search(r"s32\[\]\S* constant\((\d+)\)", condition)
    if known is None:
        raise loops.unknown(line)
    return int(known[1])
