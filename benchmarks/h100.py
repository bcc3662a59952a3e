"""Estimate pergrad's cost on an H100, from programs that are compiled for one and never run."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from tqdm import tqdm

from benchmarks import with_pergrad
from benchmarks.estimates import roofline
from benchmarks.measure import table
from benchmarks.models import accelerator, llama

MEASURED_COMMIT = "f7b3691"
MEASURED = {
    "mlp": 1.10, "recommender": 1.57, "lstm": 0.97, "small_cnn": 3.76, "wide_resnet": 4.93, "resnet": 12.7,
    "bert": 1.11, "vit": 1.23, "gpt2": 1.21, "gpt2_large": 1.20, "llama": 1.16, "llama_lora": 1.02,
}  # fmt: skip
"""The clipped gradient over `jax.grad`, as timed for that commit on an H100 80GB with JAX 0.11.2."""
SHARDED = {"mlp": accelerator.ALL["mlp"], "gpt2_large": partial(accelerator.gpt, 32, 128, 1280, 36)}


def one_device(name: str, compare: bool) -> list[str]:
    """The last two cells, with `compare`, are the measured ratio and the estimate's error."""
    loss, *args = accelerator.workload(name, abstract=True)
    plain, clipped = (
        accelerator.on_trained_weights(name, way, loss) for way in (jax.grad, with_pergrad.clipped)
    )
    if roofline.has_fused_attention(plain, *args):
        cells, ratio = ["-", "cannot price cuDNN's attention", "-"], None
    else:
        cells, ratio = estimates(roofline.cost(plain, *args), roofline.compile_for_h100(clipped, *args))
    if not compare:
        return [name, *cells]
    if name not in MEASURED:
        return [name, *cells, "-", "-"]
    return [name, *cells, f"{MEASURED[name]:.2f}", f"{ratio / MEASURED[name] - 1:+.0%}" if ratio else "-"]


def estimates(base: roofline.Cost, compiled: Any) -> tuple[list[str], float | None]:
    """A row's cells, and the ratio of times if both programs can be priced."""
    usual = roofline.price(compiled)
    plain = "-" if base.unpriced else f"{1e3 * base.seconds:.2f} ms, {base.memory / 1e9:.1f} GB"
    memory = f"{usual.memory / base.memory:.2f}"
    if unpriced := base.unpriced | usual.unpriced:
        return [plain, f"cannot price {', '.join(sorted(unpriced))}", memory], None
    ratio = usual.seconds / base.seconds
    return [plain, f"{ratio:.2f}", memory], ratio


def eight_devices(name: str, fsdp: bool) -> list[str]:
    """Each device has the batch that one has alone. FSDP shards each parameter's largest axis.

    The loss gathers them. Left to itself, the compiler would move the activations instead.
    """
    whole_loss, params, batch = SHARDED[name](abstract=True)
    mesh = jax.sharding.Mesh(np.array(roofline.devices(8)), ("data",))

    def loss(params: Any, batch: Any) -> jax.Array:
        return whole_loss(jax.lax.with_sharding_constraint(params, jax.NamedSharding(mesh, jax.P())), batch)

    def sharded(shape: tuple[int, ...], dtype: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        spec = jax.P(*("data" if i == axis and n % 8 == 0 else None for i, n in enumerate(shape)))
        return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.NamedSharding(mesh, spec))

    params = jax.tree.map(lambda x: sharded(x.shape, x.dtype, np.argmax(x.shape) if fsdp else None), params)
    batch = jax.tree.map(lambda x: sharded((8 * x.shape[0], *x.shape[1:]), x.dtype, 0), batch)
    like_params = jax.tree.map(lambda x: x.sharding, params)
    costs = [
        roofline.cost(make(loss), params, batch, out_shardings=like_params)
        for make in (jax.grad, with_pergrad.clipped)
    ]
    kinds = ("all-reduce", "reduce-scatter"), ("all-gather", "all-to-all", "collective-permute")
    return [
        f"{name}, {'FSDP' if fsdp else 'data parallel'}",
        ", ".join(f"{cost.memory / 1e9:.1f}" for cost in costs),
        *(
            ", ".join(f"{sum(cost.communicated[k] for k in kind) / 1e9:.2f}" for cost in costs)
            for kind in kinds
        ),
    ]


def large_model(name: str) -> list[list[str]]:
    model = llama.Model(llama.ALL[name])
    costs = {way: model.cost(function) for way, function in model.ways().items()}
    costs["a bound for each layer, and noise"] = model.cost(model.with_and_without_noise()[1])
    base, rows = costs["`jax.grad`"], []
    for way, cost in costs.items():
        ratios = f"{cost.seconds / base.seconds:.2f}", f"{cost.memory / base.memory:.2f}"
        rows.append(
            [name, way, *ratios, f"{cost.memory / 1e9:.1f}", f"{cost.communicated.total() / 1e9:.0f}"]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.h100", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*accelerator.ALL, "sharded", *llama.ALL])
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument(
        "--compare",
        action="store_true",
        help=f"add the ratios measured for commit {MEASURED_COMMIT}. Use it with that commit's pergrad/",
    )
    options = parser.parse_args()
    tables = []
    if names := [name for name in accelerator.ALL if name in (options.only or [name])]:
        header = ["model", "`jax.grad`", "clipped", "memory"]
        if options.compare:
            header += [f"measured for {MEASURED_COMMIT}", "error"]
        tables.append(
            table(header, [one_device(name, options.compare) for name in tqdm(names, desc="one device")])
        )
    if "sharded" in (options.only or ["sharded"]):
        cases = [(name, fsdp) for name in SHARDED for fsdp in (False, True)]
        header = ["GB: `jax.grad`, pergrad", "memory", "reduced", "gathered or exchanged"]
        tables.append(table(header, [eight_devices(*case) for case in tqdm(cases, desc="eight devices")]))
    if names := [name for name in llama.ALL if name in (options.only or [name])]:
        rows = [row for name in tqdm(names, desc="large models") for row in large_model(name)]
        tables.append(table(["model", "way", "time", "memory", "GB held", "GB exchanged"], rows))
    text = "\n\n".join([f"Estimates for an H100, from JAX {jax.__version__}.", *tables])
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "h100.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
