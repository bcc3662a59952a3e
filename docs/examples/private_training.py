"""DP-SGD on Fashion-MNIST, with the model and settings of Tramèr and Boneh (2021).

Run it again after an interruption, and it goes on from the last epoch.
"""

import secrets
import time
from pathlib import Path
from typing import Any

import digits
import dp_accounting
import flax.linen as nn
import idx
import jax
import jax_privacy
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import serialization
from jax_privacy import batch_selection
from tqdm import tqdm

import pergrad

DEBIAN = Path("/usr/share/datasets/fashion-mnist")
BOUND, RATE, MOMENTUM, DELTA, PART = 0.1, 4.0, 0.9, 1e-5, 128


def network() -> nn.Module:
    def pool(x: jax.Array) -> jax.Array:
        return nn.max_pool(nn.tanh(x), (2, 2))

    layers = [
        lambda x: x.reshape(-1, 28, 28, 1),
        nn.Conv(16, (8, 8), 2, 2),
        pool,
        nn.Conv(32, (4, 4), 2, "VALID"),
        pool,
    ]
    return nn.Sequential([*layers, lambda x: x.reshape(len(x), -1), nn.Dense(32), nn.tanh, nn.Dense(10)])


def event(rate: float, noise_multiplier: float, steps: int) -> dp_accounting.DpEvent:
    step = dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(noise_multiplier))
    return dp_accounting.SelfComposedDpEvent(step, steps)


def epsilon(rate: float, noise_multiplier: float, steps: int, delta: float) -> float:
    return float(
        dp_accounting.rdp.RdpAccountant().compose(event(rate, noise_multiplier, steps)).get_epsilon(delta)
    )


def load(folder: Path | None) -> tuple[digits.Digits, digits.Digits]:
    if folder is None and not DEBIAN.is_dir():
        print(f"Training on 4,000 digits instead. {idx.HOW_TO_GET}")
        return digits.load()
    return idx.load(folder or DEBIAN)


def resume(path: Path, run: dict[str, Any]) -> dict[str, Any]:
    """The run that was saved at `path`, or else the new one."""
    if not path.exists():
        return run
    saved = serialization.from_bytes(run, path.read_bytes())
    if saved["settings"] != run["settings"]:
        raise SystemExit(f"{path} holds a run with {saved['settings']}. Repeat those, or pass another --out.")
    print(f"resuming after epoch {len(saved['accuracies'])}")
    return saved


def save(path: Path, run: dict[str, Any]) -> None:
    """The file is as secret as the data, since it holds the key of the noise."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.touch(mode=0o600)
    partial.write_bytes(serialization.to_bytes(run))
    partial.replace(path)


def main() -> None:
    parser = digits.parser(__doc__, epochs=40, epsilon=3.0, batch=2048)
    parser.add_argument("--data", type=Path, help=f"a folder of IDX files; default: {DEBIAN}")
    parser.add_argument("--clipping", choices=["pergrad", "jax_privacy"], default="pergrad")
    options = parser.parse_args()
    train, test = load(options.data)
    if not (options.epochs > 0 and options.epsilon > 0 and 0 < options.batch <= len(train.x)):
        parser.error(f"--epochs and --epsilon must be above 0, and --batch from 1 to {len(train.x)}")
    rate = options.batch / len(train.x)
    per_epoch = round(1 / rate)
    steps = options.epochs * per_epoch
    multiplier = dp_accounting.calibrate_dp_mechanism(
        dp_accounting.rdp.RdpAccountant,
        lambda sigma: event(rate, sigma, steps),
        options.epsilon,
        DELTA,
        tol=1e-3,
    )

    # The guarantee needs the noise and the samples to be secret, so neither has a fixed seed.
    secret = np.frombuffer(secrets.token_bytes(24), np.uint32)
    model, rule = network(), pergrad.clip(BOUND)
    params, loss_fn = digits.setup(model)
    noise = pergrad.add_dp_noise(
        rule, noise_multiplier=multiplier, expected_batch_size=options.batch, key=secret[:2]
    )
    tx = optax.chain(noise, optax.sgd(RATE, MOMENTUM))

    @jax.jit
    def accumulate(total: Any, params: Any, x: jax.Array, y: jax.Array, real: jax.Array) -> Any:
        if options.clipping == "pergrad":
            return optax.tree.add(total, pergrad.grad(loss_fn, rule)(params, x, y, example_weights=real)[0])
        clipped = jax_privacy.clipped_grad(loss_fn, l2_clip_norm=BOUND, batch_argnums=(1, 2))
        return optax.tree.add(total, clipped(params, x, y, is_padding_example=~real))

    @jax.jit
    def apply(total: Any, params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = tx.update(total, state, params)
        return optax.apply_updates(params, updates), state

    settings = f"--epochs {options.epochs} --epsilon {options.epsilon} --batch {options.batch}"
    settings += f" and {len(train.x)} examples"
    run = {
        "settings": settings,
        "params": params,
        "state": tx.init(params),
        "seed": secret[2:],
        "accuracies": np.zeros(0),
    }
    checkpoint, start = options.out / "private_training.msgpack", time.perf_counter()
    run = resume(checkpoint, run)
    with tqdm(
        total=steps, initial=len(run["accuracies"]) * per_epoch, desc="training", unit="step"
    ) as progress:
        for epoch in range(len(run["accuracies"]), options.epochs):
            sampler = batch_selection.CyclicPoissonSampling(rate, per_epoch)
            for sample in sampler.batch_iterator(len(train.x), np.random.default_rng([epoch, *run["seed"]])):
                total = optax.tree.zeros_like(params)
                for part in batch_selection.split_and_pad_global_batch(sample, PART):
                    total = accumulate(total, run["params"], train.x[part], train.y[part], part >= 0)
                run["params"], run["state"] = apply(total, run["params"], run["state"])
                progress.update()
            run["accuracies"] = np.append(run["accuracies"], digits.accuracy(model, run["params"], test))
            progress.set_postfix(accuracy=f"{run['accuracies'][-1]:.1%}")
            save(checkpoint, run)

    spent = [epsilon(rate, multiplier, (epoch + 1) * per_epoch, DELTA) for epoch in range(options.epochs)]
    print(f"test accuracy {run['accuracies'][-1]:.1%} at epsilon = {spent[-1]:.2f}, delta = {DELTA}")
    print(f"noise multiplier {multiplier:.3f}; {time.perf_counter() - start:.0f} s with {options.clipping}")
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    axis.plot(spent, run["accuracies"], marker=".")
    axis.set(
        xlabel=f"ε at δ = {DELTA}",
        ylabel="test accuracy",
        title=f"DP-SGD on {len(train.x):,} images, by epoch",
    )
    digits.save(figure, options.out / "private_training.png")


if __name__ == "__main__":
    main()
