"""Compile, check and time functions side by side."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Function = Callable[[Any, Any], Any]
"""Of the parameters and a batch."""
Way = Callable[[Function], Function]
"""From a loss to its gradient, of one kind or another."""


class Program(NamedTuple):
    """A compiled call, its temporaries plus outputs, and the time to trace and compile it."""

    run: Callable[[], Any]
    bytes: int
    compile_seconds: float


def build(function: Callable[..., Any], *args: Any, carries: bool = False) -> Program:
    """With `carries`, the first argument is donated, and each call's result takes its place."""
    jax.clear_caches()
    start = time.perf_counter()
    jitted = jax.jit(lambda *args: function(*args), donate_argnums=0 if carries else ())
    compiled = jitted.lower(*args).compile()
    elapsed, memory = time.perf_counter() - start, compiled.memory_analysis()

    def run() -> Any:
        nonlocal args
        result = jax.block_until_ready(compiled(*args))
        args = (result, *args[1:]) if carries else args
        return result

    return Program(run, memory.temp_size_in_bytes + memory.output_size_in_bytes, elapsed)


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def interleave(
    runs: Mapping[str, Callable[[], Any]], budget: float = 8.0, rounds: int = 11, slow: float = 2
) -> tuple[float, dict[str, float]]:
    """The median time of the first run, and the median ratio of each to it within a round.

    There are at least `rounds` rounds, and more until the first has used a quarter of `budget` seconds. A run
    that takes over `slow` times as long as the first is in the first 3 only. The order rotates.
    """
    names = list(runs)
    baseline: list[float] = []
    ratios: dict[str, list[float]] = {name: [] for name in names}
    while len(baseline) < rounds or sum(baseline) < budget / 4:
        wanted = [n for n in names if len(baseline) < 3 or np.median(ratios[n]) < slow]
        first = len(baseline) % len(wanted)
        times = {name: seconds(runs[name]) for name in wanted[first:] + wanted[:first]}
        baseline.append(times[names[0]])
        for name, elapsed in times.items():
            ratios[name].append(elapsed / baseline[-1])
    return float(np.median(baseline)), {name: float(np.median(each)) for name, each in ratios.items()}


def in_turns(runs: Mapping[str, Callable[[], Any]], turn: float, turns: int = 3) -> dict[str, float]:
    """Each run's median seconds for a call, over turns of about `turn` seconds.

    A turn dispatches many calls and waits once, as a training loop does. A wait after each call would leave
    an accelerator idle while the host dispatches the next.
    """

    def each_of(calls: int, run: Callable[[], Any]) -> float:
        start = time.perf_counter()
        for _ in range(calls - 1):
            run()
        jax.block_until_ready(run())
        return (time.perf_counter() - start) / calls

    counts = {name: max(4, int(turn / each_of(2, run))) for name, run in runs.items()}
    times = [{name: each_of(counts[name], run) for name, run in runs.items()} for _ in range(turns)]
    return {name: float(np.median([each[name] for each in times])) for name in runs}


def relative_error(answer: Any, truth: Any) -> float:
    pairs = list(zip(jax.tree.leaves(answer), jax.tree.leaves(truth), strict=True))
    error = sum(np.sum(np.square(np.asarray(a) - np.asarray(b))) for a, b in pairs)
    return float(np.sqrt(error / sum(np.sum(np.square(np.asarray(b))) for _, b in pairs)))


def check(name: str, answer: Any, truth: Any, slack: float = 2e-3) -> None:
    """Refuse to time a wrong answer. The slack covers a ReLU that rounding tips the other way."""
    relative = relative_error(answer, truth)
    if not relative < slack:
        raise AssertionError(f"{name} differs from one-at-a-time backpropagation by {relative:.1e}")


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])
