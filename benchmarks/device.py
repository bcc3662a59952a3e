"""Time the clipped gradient, the noise and whole private steps on the default device. Run nothing else.

The models are of a size for a GPU with 80 GB. Programs compile in parallel, and are then timed one at a time.
"""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.measure import table
from benchmarks.models import accelerator
from benchmarks.runners import device_gradients, device_noise, device_steps

TABLES = ["gradients", "noise", "steps"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=accelerator.ALL, default=list(accelerator.ALL))
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--tiny", action="store_true", help="shrink the models, to try the command on a CPU")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many programs compile at once")
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    if jax.default_backend() == "cpu" and not options.tiny:
        parser.error('JAX found no GPU or TPU. Install one\'s packages, as with ".[gpu]", or pass --tiny.')
    names, tiny, turn = options.only, options.tiny, 0.01 if options.tiny else 0.3
    options.out.mkdir(parents=True, exist_ok=True)
    sections = [f"JAX {jax.__version__} on {jax.devices()[0].device_kind}{', with tiny models' * tiny}."]

    def add(header: list[str], rows: Iterable[list[str]]) -> None:
        """Save after each row, so that a later failure loses nothing."""
        done = []
        for row in rows:
            done.append(row)
            (options.out / "device.md").write_text("\n\n".join([*sections, table(header, done)]) + "\n")
        sections.append(table(header, done))
        print(sections[-1], end="\n\n", flush=True)

    if "gradients" in options.tables:
        programs = device_gradients.compile_all(names, tiny, options.jobs)
        timed = tqdm(list(programs), desc="gradients")
        add(device_gradients.HEADER, (device_gradients.row(n, programs.pop(n), tiny, turn) for n in timed))
    if "noise" in options.tables and "llama" in names:
        add(device_noise.HEADER, device_noise.rows(tiny, turn))
    if "steps" in options.tables and (stepped := [name for name in device_steps.BATCHES if name in names]):
        trainings = device_steps.compile_all(stepped, tiny, options.jobs)
        add(device_steps.HEADER, (device_steps.row(name, trainings.pop(name), turn) for name in stepped))


if __name__ == "__main__":
    main()
