"""The chart of a benchmark run."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.runners.clipping import PEERS, Result


def save(results: dict[str, Result], path: Path) -> None:
    figure, axis = plt.subplots(figsize=(12, 4), layout="constrained")
    bars = {
        "pergrad, norms": ([r.time["norms"] for r in results.values()], "#8ecae6"),
        "pergrad, clipped gradient": ([r.time["clipped"] for r in results.values()], "#126782"),
        "fastest other JAX clipping": (
            [min((r.time[p] for p in PEERS if p in r.time), default=np.nan) for r in results.values()],
            "#b0b0b0",
        ),
    }
    places = np.arange(len(results))
    for i, (label, (ratios, color)) in enumerate(bars.items()):
        drawn = axis.bar(places + (i - 1) * 0.29, ratios, 0.29, label=label, color=color)
        labels = [f"{r:.2f}" if r < 10 else f"{r:.0f}" for r in ratios]
        axis.bar_label(drawn, labels, fontsize=6.5, padding=1, bbox={"fc": "white", "lw": 0, "pad": 0})
    axis.axhline(1, color="#d0d0d0", linewidth=0.8, zorder=0)
    axis.set(
        yscale="log",
        ylabel="time / time of jax.grad",
        xticks=places,
        xticklabels=[name.replace("_", "\n") for name in results],
        ylim=(0.4, None),
    )
    axis.yaxis.set_major_formatter("{x:g}")
    axis.legend(loc="upper right", frameon=False)
    figure.savefig(path, dpi=110)
    plt.close(figure)
