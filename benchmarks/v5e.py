"""Estimate pergrad's cost on a TPU v5e, from the cycles that its compiler expects. Start it as:

JAX_PLATFORMS=cpu unshare --map-root-user --net python -m benchmarks.v5e

`benchmarks/estimates/tpu.py` says why.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
from tqdm import tqdm

from benchmarks import with_pergrad
from benchmarks.estimates import tpu
from benchmarks.measure import table
from benchmarks.models.accelerator import HALF, gpt, labelled
from benchmarks.peers import in_jax


class TwoConvolutions(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.relu(nn.Conv(64, (3, 3), dtype=HALF)(x))
        return x.mean((1, 2))


MODELS = {
    "gpt_short": partial(gpt, 32, 128, 768, 4),
    "gpt_long": partial(gpt, 4, 1024, 768, 12, True),
    "convolutions": partial(labelled, TwoConvolutions(), 64, 128, 32, 32, 64),
}


def cost(function: Any, *args: Any) -> tuple[int, int]:
    """Cycles, and the bytes of temporaries and outputs."""
    compiled = tpu.compile_for_tpu(function, *args)
    memory = compiled.memory_analysis()
    return tpu.cycles(compiled).total(), memory.temp_size_in_bytes + memory.output_size_in_bytes


def row(name: str) -> list[str]:
    loss, *args = MODELS[name](abstract=True)
    (cycles, size), *others = (
        cost(make(loss), *args) for make in (jax.grad, with_pergrad.clipped, in_jax.by_optax)
    )
    ratios = [f"{own_cycles / cycles:.2f}, {own_size / size:.2f}" for own_cycles, own_size in others]
    return [name, f"{cycles / 1e6:.1f}M cycles, {size / 1e9:.2f} GB", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.v5e", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    header = ["model", "`jax.grad`", "clipped: time, memory", "`vmap(grad)`"]
    rows = [row(name) for name in tqdm(options.only, desc="models")]
    text = f"Estimates for a TPU v5e, from JAX {jax.__version__}.\n\n{table(header, rows)}"
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "v5e.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
