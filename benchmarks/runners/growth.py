"""How the cost grows: with width, as the paper claims, and at ten times each other size."""

import math
import time
from functools import partial
from unittest import mock

import jax
from tqdm import tqdm

from benchmarks import with_pergrad
from benchmarks.measure import build, interleave, table
from benchmarks.models import stock

WIDTHS = (64, 128, 256, 512, 1024, 2048)
POSITIONS = (64, 128, 192, 256, 384, 512)
TENFOLD = {
    "batch (`mlp`, 256)": (partial(stock.mlp, width=512), "m", 256),
    "length (`lstm`, 32)": (partial(stock.lstm, m=16), "t", 32),
    "depth (narrow `gpt`, 1)": (partial(stock.gpt, m=8, t=16, d=128), "depth", 1),
    "table (`recommender`, 100,000)": (stock.recommender, "rows", 100_000),
}


def at_width(width: int) -> tuple[float, float]:
    """The time of `jax.grad` on `mlp`, and the ratio of the clipped gradient's."""
    loss, params, batch = stock.mlp(width=width)
    programs = {
        "grad": build(jax.grad(loss), params, batch),
        "clipped": build(with_pergrad.clipped(loss), params, batch),
    }
    seconds, ratios = interleave({name: program.run for name, program in programs.items()})
    return seconds, ratios["clipped"]


def gram_over_direct(t: int) -> list[str]:
    """Time with the gram method forced over time with the direct one, for a 512×512 weight."""

    def loss(w: jax.Array, x: jax.Array) -> jax.Array:
        return jax.nn.tanh(x @ w).sum()

    key = jax.random.key(0)
    args = jax.random.normal(key, (512, 512)) / 23, jax.random.normal(key, (16, t, 512))
    ratios = []
    for make in (with_pergrad.norms, with_pergrad.clipped):
        runs = {}
        for method, cost in (("direct", math.inf), ("gram", 0)):
            with mock.patch("pergrad._factors.prices._gram_cost", return_value=cost):
                runs[method] = build(make(loss), *args).run
        ratios.append(f"{interleave(runs, budget=2.0)[1]['gram']:.2f}")
    return [str(t), *ratios]


def tenfold(name: str) -> list[str]:
    make, argument, size = TENFOLD[name]
    programs, tracing = {}, []
    for factor in (1, 10):
        loss, params, batch = make(**{argument: factor * size})
        programs[f"ours {factor}"] = build(with_pergrad.clipped(loss), params, batch)
        programs[f"grad {factor}"] = build(jax.grad(loss), params, batch)
        jax.clear_caches()
        start = time.perf_counter()
        jax.eval_shape(with_pergrad.clipped(loss), params, batch)
        tracing.append(time.perf_counter() - start)
    for program in programs.values():
        program.run()
    _, ratios = interleave({name: program.run for name, program in programs.items()}, budget=1.0)
    times = (f"{ratios[f'{who} 10'] / ratios[f'{who} 1']:.1f}" for who in ("ours", "grad"))
    sizes = (f"{programs[f'{who} 10'].bytes / programs[f'{who} 1'].bytes:.1f}" for who in ("ours", "grad"))
    return [name, ", ".join(times), ", ".join(sizes), f"{tracing[1] / tracing[0]:.1f}"]


def large_case(name: str) -> list[str]:
    loss, params, batch = stock.LARGE[name]()
    grad, ours = (build(f, params, batch) for f in (jax.grad(loss), with_pergrad.clipped(loss)))
    _, ratios = interleave({"grad": grad.run, "ours": ours.run}, budget=1.0)
    return [name, f"{ratios['ours']:.2f}", f"{ours.bytes / grad.bytes:.2f}"]


def report(widths: dict[int, tuple[float, float]]) -> str:
    sweep = [
        ["`jax.grad`, ms", *(f"{1e3 * seconds:.3g}" for seconds, _ in widths.values())],
        ["clipped", *(f"{ratio:.2f}" for _, ratio in widths.values())],
    ]
    tables = [table(["width", *map(str, widths)], sweep)]
    for header, row, cases in (
        (["T", "norms", "clipped"], gram_over_direct, POSITIONS),
        (
            ["ten times the", "time: pergrad, `jax.grad`", "memory: pergrad, `jax.grad`", "tracing"],
            tenfold,
            TENFOLD,
        ),
        (["large case", "time", "memory"], large_case, stock.LARGE),
    ):
        tables.append(table(header, [row(case) for case in tqdm(cases, desc=header[0])]))
    return "\n\n".join(tables)
