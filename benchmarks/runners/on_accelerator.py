"""Time the accelerator's models on the default device, which should be a GPU or a TPU."""

import jax

from benchmarks import with_pergrad
from benchmarks.measure import build, check, interleave
from benchmarks.models import accelerator
from benchmarks.peers import in_jax

HEADER = ["model", "`jax.grad`", "norms", "clipped", "through optax", "memory"]
_SLACK = 0.05
"""Backpropagation in bfloat16 differs between batch sizes, and a clipped example may fall short by 2%."""


def row(name: str) -> list[str]:
    loss, *args = accelerator.ALL[name]()
    summed, norms = build(in_jax.one_at_a_time(loss), *args).run()
    answers = {
        with_pergrad.norms: norms,
        with_pergrad.clipped: summed,
        with_pergrad.through_optax: jax.tree.map(lambda x: x / len(norms), summed),
    }
    programs = {make.__name__: build(make(loss), *args) for make in (jax.grad, *answers)}
    programs["grad"].run()
    for make, answer in answers.items():
        check(f"{make.__name__} on {name}", programs[make.__name__].run(), answer, _SLACK)
    seconds, ratios = interleave({what: program.run for what, program in programs.items()})
    return [
        name,
        f"{1e3 * seconds:.1f} ms, {programs['grad'].bytes / 1e9:.1f} GB",
        *(f"{ratios[make.__name__]:.2f}" for make in answers),
        f"{programs['clipped'].bytes / programs['grad'].bytes:.2f}",
    ]
