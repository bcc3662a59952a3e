"""Each model, beside `jax.grad` and the peers."""

from typing import NamedTuple

import jax

from benchmarks import with_pergrad
from benchmarks.measure import Program, build, check, interleave, seconds, table
from benchmarks.models import stock, weight_functions
from benchmarks.peers import in_jax

PEERS = ("vmap(grad)", "optax", "jax_privacy", "loop")


class Result(NamedTuple):
    """`time` holds ratios to `jax.grad`, and `notes` the configuration that a peer was fastest in."""

    seconds: float
    time: dict[str, float]
    programs: dict[str, Program]
    notes: dict[str, str]

    def memory(self, name: str) -> float:
        return self.programs[name].bytes / self.programs["jax.grad"].bytes

    def compile(self, name: str) -> float:
        return self.programs[name].compile_seconds / self.programs["jax.grad"].compile_seconds


def run(name: str, quick: bool = False) -> Result:
    """`quick` leaves out the peers and `recompute`, and takes fewer rounds."""
    loss, params, batch = (stock.ALL | weight_functions.ALL)[name]()
    loop = build(in_jax.one_at_a_time(loss), params, batch)
    summed, norms = loop.run()
    answers = {"norms": norms, "through optax": jax.tree.map(lambda x: x / len(norms), summed)}
    programs, notes = {"jax.grad": build(jax.grad(loss), params, batch)}, {}
    programs["jax.grad"].run()
    configurations = {
        "norms": {"": with_pergrad.norms(loss)},
        "clipped": {"": with_pergrad.clipped(loss)},
        "through optax": {"": with_pergrad.through_optax(loss)},
    }
    if not quick:
        configurations["recompute"] = {"": with_pergrad.clipped(loss, recompute=True)}
    # The peers rest on vmap, which cannot take lax.ragged_dot.
    if not quick and name != "experts":
        configurations |= in_jax.peers(loss, len(batch[0]))
    for contender, functions in configurations.items():
        built = {note: build(function, params, batch) for note, function in functions.items()}
        for program in built.values():
            check(f"{contender} on {name}", program.run(), answers.get(contender, summed))
        notes[contender] = min(built, key=lambda note: seconds(built[note].run)) if len(built) > 1 else ""
        programs[contender] = built[notes[contender]]
    runs = {contender: program.run for contender, program in programs.items()}
    programs["loop"] = loop
    timed = interleave(runs, budget=3.0, rounds=5) if quick else interleave(runs | {"loop": loop.run})
    return Result(*timed, programs, notes)


def report(results: dict[str, Result]) -> str:
    ours = [
        [
            name,
            f"{1e3 * r.seconds:.0f} ms, {r.programs['jax.grad'].bytes / 2**20:.0f} MiB",
            *(f"{r.time[n]:.2f}" for n in ("norms", "clipped", "through optax")),
            f"{r.memory('clipped'):.2f}",
            f"{r.compile('clipped'):.1f}",
            f"{r.time['recompute']:.2f}, {r.memory('recompute'):.2f}" if "recompute" in r.time else "-",
        ]
        for name, r in results.items()
    ]
    others = [
        [
            name,
            *(
                f"{r.time[n]:.3g}, {r.memory(n):.3g}" + (f" ({r.notes[n]})" if r.notes.get(n) else "")
                if n in r.time
                else "-"
                for n in ("clipped", *PEERS)
            ),
        ]
        for name, r in results.items()
    ]
    header = [
        "model",
        "`jax.grad`",
        "norms",
        "clipped",
        "through optax",
        "memory",
        "compile",
        "recompute: time, memory",
    ]
    return f"{table(header, ours)}\n\n{table(['time, memory', 'pergrad', *PEERS], others)}"
