"""The chart of a benchmark run."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.models import PEERS, Result


def save(results: dict[str, Result], widths: dict[int, tuple[float, float]], path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(5, 2), layout="constrained")
    bars = {
        "pergrad, norms": ([r.time["norms"] for r in results.values()], "#8ecae6"),
        "pergrad, clipped gradient": ([r.time["clipped"] for r in results.values()], "#126782"),
        "fastest other JAX clipping": ([min(r.time[p] for p in PEERS) for r in results.values()], "#b0b0b0"),
    }
    places = np.arange(len(results))
    for i, (label, (ratios, color)) in enumerate(bars.items()):
        drawn = left.bar(places + (i - 1) * 0.29, ratios, 0.29, label=label, color=color)
        left.bar_label(drawn, [f"{r:.2f}" if r < 10 else f"{r:.0f}" for r in ratios], fontsize=7)
    left.axhline(1, color="black", linewidth=0.6, zorder=0)
    left.set(
        yscale="log",
        ylabel="time / time of jax.grad",
        xticks=places,
        xticklabels=list(results),
        ylim=(0.4, None),
    )
    left.yaxis.set_major_formatter("{x:g}")
    left.legend(loc="upper center", frameon=False)

    right.semilogx(list(widths), [ratio for _, ratio in widths.values()], "o-", color="#126782", base=2)
    right.axhline(1, color="black", linewidth=0.6)
    right.set(xlabel="width p of mlp", ylabel="clipped gradient / jax.grad", title="O(mnp) beside O(mnp²)")
    right.xaxis.set_major_formatter("{x:g}")
    figure.savefig(path, dpi=110)
    plt.close(figure)
