"""The models of `shared_work`, beside `vmap(grad)`. A step takes seconds, so there are three rounds."""

import jax
from tqdm import tqdm

from benchmarks import with_pergrad
from benchmarks.measure import build, check, interleave, table
from benchmarks.models import shared_work
from benchmarks.peers import in_jax


def row(name: str) -> list[str]:
    loss, *args = shared_work.ALL[name]()
    summed, _ = build(in_jax.one_at_a_time(loss), *args).run()
    plain = build(jax.grad(loss), *args)
    plain.run()
    contenders = {
        "clipped": build(with_pergrad.clipped(loss), *args),
        "vmap(grad)": build(in_jax.by_vmap(loss), *args),
    }
    for contender, program in contenders.items():
        check(f"{contender} on {name}", program.run(), summed)
    runs = {"jax.grad": plain.run} | {contender: program.run for contender, program in contenders.items()}
    seconds, ratios = interleave(runs, budget=0, rounds=3)
    cells = [f"{ratios[each]:.2f}, {program.bytes / plain.bytes:.2f}" for each, program in contenders.items()]
    return [name, f"{seconds:.1f} s, {plain.bytes / 2**20:.0f} MiB", *cells]


def report() -> str:
    header = ["model", "`jax.grad`", "clipped: time, memory", "`vmap(grad)`"]
    return table(header, [row(name) for name in tqdm(shared_work.ALL, desc="memory")])
