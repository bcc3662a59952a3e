"""Run the benchmarks, and write their tables and chart. Run nothing else meanwhile."""

import argparse
import importlib.util
import os
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks import chart, growth, models, workloads
from benchmarks.measure import table

PARTS = [*workloads.ALL, "growth", "opacus"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    sections = [f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores."]

    def add(section: str) -> None:
        print(section, end="\n\n", flush=True)
        sections.append(section)
        (options.out / "benchmarks.md").write_text("\n\n".join(sections) + "\n")

    results, widths = {}, {}
    if names := [name for name in workloads.ALL if name in options.only]:
        results = {name: models.run(name) for name in tqdm(names, desc="models")}
        add(models.report(results))
    if "growth" in options.only:
        widths = {width: growth.at_width(width) for width in tqdm(growth.WIDTHS, desc="widths")}
        add(growth.report(widths))
    if results:
        chart.save(results, widths, options.out / "benchmarks.png")
    if "opacus" in options.only and importlib.util.find_spec("opacus") is None:
        add('Opacus was not measured: install it with pip install ".[opacus]".')
    elif "opacus" in options.only:
        from benchmarks import ghost_clipping

        rows = [
            [name, f"{ghost_clipping.ratio(name):.2f}"] for name in tqdm(ghost_clipping.MODELS, desc="Opacus")
        ]
        add(table(["model", "Opacus ghost clipping / PyTorch"], rows))


if __name__ == "__main__":
    main()
