"""DP-SGD on Fashion-MNIST, with the model and settings of Tramèr and Boneh (2021).

Run it again after an interruption, and it goes on from the last epoch.
"""

import time
from pathlib import Path
from typing import Any

import checkpoints
import digits
import flax.linen as nn
import idx
import jax
import matplotlib.pyplot as plt
import optax
from tqdm import tqdm

import pergrad

DEBIAN = Path("/usr/share/datasets/fashion-mnist")
BOUND, RATE, MOMENTUM, DELTA = 0.1, 4.0, 0.9, 1e-5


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


def load(folder: Path | None) -> tuple[digits.Digits, digits.Digits]:
    if folder is None and not DEBIAN.is_dir():
        print(f"Training on 4,000 digits instead. {idx.HOW_TO_GET}")
        return digits.load()
    return idx.load(folder or DEBIAN)


def main() -> None:
    parser = digits.parser(__doc__, epochs=40, epsilon=3.0, batch=2048)
    parser.add_argument("--data", type=Path, help=f"a folder of IDX files; default: {DEBIAN}")
    options = parser.parse_args()
    train, test = load(options.data)
    if not (options.epochs > 0 and options.epsilon > 0 and 0 < options.batch <= len(train.x)):
        parser.error(f"--epochs and --epsilon must be above 0, and --batch from 1 to {len(train.x)}")

    model, tx = network(), optax.sgd(RATE, MOMENTUM)
    params, loss_fn = digits.setup(model)
    per_epoch = round(len(train.x) / options.batch)
    run = pergrad.PrivateRun(
        loss_fn,
        (train.x, train.y),
        pergrad.clip(BOUND),
        batch_size=options.batch,
        steps=options.epochs * per_epoch,
        epsilon=options.epsilon,
        delta=DELTA,
    )

    @jax.jit
    def update(params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    path, start = options.out / "private_training.npz", time.perf_counter()
    (params, state), history = checkpoints.resume(path, run, (params, tx.init(params)))
    for step in tqdm(
        range(run.steps_taken, run.steps), initial=run.steps_taken, total=run.steps, unit="step"
    ):
        params, state = update(params, state, run.grad(params))
        if (step + 1) % per_epoch == 0:
            history.append((run.epsilon(), digits.accuracy(model, params, test)))
            checkpoints.save(path, run, (params, state), history)

    spent, accuracies = zip(*history, strict=True)
    print(f"test accuracy {accuracies[-1]:.1%} after {time.perf_counter() - start:.0f} s")
    print(run.statement())
    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    axis.plot(spent, accuracies, marker=".")
    axis.set(
        xlabel=f"ε at δ = {DELTA}",
        ylabel="test accuracy",
        title=f"DP-SGD on {len(train.x):,} images, by epoch",
    )
    digits.save(figure, options.out / "private_training.png")


if __name__ == "__main__":
    main()
