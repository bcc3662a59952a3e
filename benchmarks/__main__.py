"""Run the benchmarks, and write their tables and chart. Run nothing else meanwhile.

The models are of a size for a CPU. `python -m benchmarks.device` has those for a GPU or a TPU.
"""

import argparse
import importlib.util
import os
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.measure import table
from benchmarks.models import stock, weight_functions
from benchmarks.runners import attribution, beyond_norms, chart, clipping, growth, memory, private_step

MODELS = [*stock.ALL, *weight_functions.ALL]
PARTS = [*MODELS, "private_step", "memory", "beyond_norms", "attribution", "growth", "keras_fit", "opacus"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="time pergrad alone on the models")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    sections = [f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores."]

    def add(section: str) -> None:
        print(section, end="\n\n", flush=True)
        sections.append(section)
        (options.out / "benchmarks.md").write_text("\n\n".join(sections) + "\n")

    if names := [name for name in MODELS if name in options.only]:
        results = {}
        for name in tqdm(names, desc="models"):
            results[name] = clipping.run(name, options.quick)
            # A later failure then loses nothing.
            (options.out / "benchmarks.md").write_text(clipping.report(results) + "\n")
        add(clipping.report(results))
        chart.save(results, options.out / "benchmarks.png")
    if "private_step" in options.only:
        add(private_step.report())
    if "memory" in options.only:
        add(memory.report())
    if "beyond_norms" in options.only:
        add(beyond_norms.report())
    if "attribution" in options.only:
        add(attribution.report())
    if "growth" in options.only:
        widths = {width: growth.at_width(width) for width in tqdm(growth.WIDTHS, desc="widths")}
        add(growth.report(widths))
    if "keras_fit" in options.only:
        from benchmarks.runners import keras_fit

        add(keras_fit.report())
    if "opacus" in options.only and importlib.util.find_spec("opacus") is None:
        add('Opacus was not measured: install it with pip install ".[opacus]".')
    elif "opacus" in options.only:
        from benchmarks.peers import opacus_ghost

        rows = [
            [name, f"{opacus_ghost.ratio(name):.2f}"] for name in tqdm(opacus_ghost.MODELS, desc="Opacus")
        ]
        add(table(["model", "Opacus ghost clipping / PyTorch"], rows))


if __name__ == "__main__":
    main()
