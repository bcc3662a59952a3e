"""The clipped gradient on the default device, by pergrad and its peers, as a ratio to `jax.grad`."""

import sys
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
from tqdm import tqdm

from benchmarks import with_pergrad
from benchmarks.measure import Function, in_turns, relative_error
from benchmarks.models import accelerator
from benchmarks.peers import by_hand, in_jax

PLAIN, OURS, BY_LAYER, BY_HAND, PEER = (
    "`jax.grad`",
    "pergrad",
    "a bound for each layer",
    "by hand",
    "JAX Privacy",
)
REFERENCE = "one at a time"
HEADER = ["model", PLAIN, OURS, BY_LAYER, BY_HAND, PEER, "pergrad's memory"]
SLACK = 0.05
"""Backpropagation in bfloat16 differs between batch sizes, and a clipped example may fall short by 2%."""


def contenders(name: str, loss: Function, tiny: bool) -> dict[str, Function]:
    ways = {
        OURS: with_pergrad.clipped,
        BY_LAYER: with_pergrad.by_layer,
        PEER: in_jax.by_jax_privacy,
        PLAIN: jax.grad,
        REFERENCE: in_jax.one_at_a_time,
    }
    functions = {what: accelerator.on_trained_weights(name, way, loss) for what, way in ways.items()}
    config = accelerator.TRANSFORMERS.get(name)
    if config and not config.lora:
        functions[BY_HAND] = by_hand.clipped(config.tiny() if tiny else config)
    return functions


def compile_all(names: list[str], tiny: bool, jobs: int) -> dict[str, dict[str, Future]]:
    """Trace from shapes in this thread, while others compile. All are done when it returns."""
    programs: dict[str, dict[str, Future]] = {name: {} for name in names}
    with ThreadPoolExecutor(jobs) as pool:
        for name in tqdm(names, desc="tracing and compiling"):
            loss, *shapes = accelerator.workload(name, tiny, abstract=True)
            for what, function in contenders(name, loss, tiny).items():
                lowered = jax.jit(lambda *args, function=function: function(*args)).lower(*shapes)
                programs[name][what] = pool.submit(lowered.compile)
    return programs


def row(name: str, programs: dict[str, Future], tiny: bool, turn: float) -> list[str]:
    _, *args = accelerator.workload(name, tiny)
    runs, answers, cells = {}, {}, {}
    for what, program in programs.items():
        try:
            runs[what] = partial(program.result(), *args)
            if what in (PLAIN, BY_LAYER):  # No other contender gives their sums.
                jax.block_until_ready(runs[what]())
            else:
                answers[what] = jax.device_get(runs[what]())  # The device is left free for the next.
        except jax.errors.JaxRuntimeError as error:
            runs.pop(what, None)
            cells[what] = failure(f"{what} on {name}", error)
    runs.pop(REFERENCE, None)
    remarks = disagreements(answers)

    try:
        seconds = in_turns(runs, turn)
    except jax.errors.JaxRuntimeError as error:  # Calls in flight can need more memory than one alone.
        return [name, *[failure(f"Timing {name}", error)] * len(HEADER[1:])]
    for what, took in seconds.items():
        is_ratio = what != PLAIN and PLAIN in seconds
        cells[what] = f"{took / seconds[PLAIN]:.2f}" if is_ratio else f"{1e3 * took:.2f} ms"
        cells[what] += remarks.get(what, "")
    if OURS in runs and PLAIN in runs:
        cells[HEADER[-1]] = f"{memory(programs[OURS].result()) / memory(programs[PLAIN].result()):.2f}"
    return [name, *(cells.get(what, "-") for what in HEADER[1:])]


def disagreements(answers: dict[str, Any]) -> dict[str, str]:
    """A remark for each sum clipped to norm 1 that is not the reference's."""
    names = [what for what in (OURS, BY_HAND, PEER) if what in answers]
    if REFERENCE not in answers:
        return dict.fromkeys(names, " (not checked)")
    truth, _ = answers[REFERENCE]
    errors = {what: relative_error(answers[what], truth) for what in names}
    return {what: f" (**differs by {error:.0%}**)" for what, error in errors.items() if not error < SLACK}


def memory(compiled: Any) -> int:
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def failure(what: str, error: BaseException) -> str:
    """Print the error, which is usually a lack of memory, and give the table's cell."""
    print(f"{what} failed: {str(error)[:500]}", file=sys.stderr)
    return "did not run"
