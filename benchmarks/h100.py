"""Estimate pergrad's cost on an H100, from programs that are compiled for one and never run."""

import argparse
import os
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
from benchmarks.peers import in_jax


def one_device(name: str) -> list[str]:
    loss, *args = accelerator.ALL[name](abstract=True)
    functions = jax.grad, with_pergrad.norms, with_pergrad.clipped, in_jax.by_optax
    compiled = [roofline.compile_for_h100(make(loss), *args) for make in functions]
    base, norms, clipped, by_vmap = map(roofline.price, compiled)
    rounded = [roofline.price(compiled[2], share) for share in (1 / 3, 1)]
    return [
        name,
        f"{1e3 * base.seconds:.1f} ms, {base.memory / 1e9:.1f} GB",
        *(f"{cost.seconds / base.seconds:.2f}" for cost in (norms, clipped, *rounded, by_vmap)),
        f"{clipped.memory / base.memory:.2f}",
    ]


def eight_devices(name: str, fsdp: bool) -> list[str]:
    """Each device has the batch that one has alone. FSDP shards each parameter's largest axis.

    The loss gathers them. Left to itself, the compiler would move the activations instead.
    """
    whole_loss, params, batch = accelerator.ALL[name](abstract=True)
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
    options = parser.parse_args()
    tables = []
    if names := [name for name in accelerator.ALL if name in (options.only or [name])]:
        header = [
            "model",
            "`jax.grad`",
            "norms",
            "clipped, at best",
            "a third corrected",
            "all corrected",
            "`vmap(grad)`",
            "memory",
        ]
        tables.append(table(header, [one_device(name) for name in tqdm(names, desc="one device")]))
    if "sharded" in (options.only or ["sharded"]):
        cases = [(name, fsdp) for name in ("mlp", "gpt2_large") for fsdp in (False, True)]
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
