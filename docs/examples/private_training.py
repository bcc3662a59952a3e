"""DP-SGD on Fashion-MNIST, with the model and settings of Tramèr and Boneh (2021).

Run it again after an interruption, and it goes on from the last epoch.
"""

import math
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
CLIPPED_SHARE = 0.3  # Over half of the examples are soon fitted, so the median norm falls towards 0.
MONITOR, STEPS_IN_A_READING = {"loss": (0, 5), "accuracy": (0, 1)}, 4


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


def plot(history: list[dict[str, Any]], path: Path) -> None:
    figure, (of_loss, of_shares, of_test) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for axis, name in (of_loss, "loss"), (of_shares, "accuracy"), (of_shares, "clipped"):
        means, errors = zip(*(x[name] for x in history), strict=True)
        axis.errorbar([x["step"] for x in history], means, errors, linewidth=0.8, label=name)
        axis.set(xlabel="step", title="Noisy metrics, covered by ε")
        axis.legend()
    of_test.plot(*zip(*((x["ε"], x["test"]) for x in history if "test" in x), strict=True), marker=".")
    of_test.set(xlabel=f"ε at δ = {DELTA}", title="Test accuracy, by epoch")
    digits.save(figure, path)


def main() -> None:
    parser = digits.parser(__doc__, epochs=40, epsilon=3.0, batch=2048, bound=BOUND)
    parser.add_argument("--adaptive", action="store_true", help="steer the clipped share of the examples")
    parser.add_argument("--data", type=Path, help=f"a folder of IDX files; default: {DEBIAN}")
    options = parser.parse_args()
    train, test = load(options.data)
    if not (
        options.epochs > 0 and options.epsilon > 0 and options.bound > 0 and 0 < options.batch <= len(train.x)
    ):
        parser.error(f"--epochs, --epsilon and --bound must be above 0, and --batch from 1 to {len(train.x)}")

    model, tx = network(), optax.sgd(RATE, MOMENTUM)
    params, _ = digits.setup(model)

    def loss_fn(params: Any, x: jax.Array, y: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        logits = model.apply(params, x)
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()
        return loss, {"accuracy": (logits.argmax(1) == y).mean()}

    per_epoch = round(len(train.x) / options.batch)
    run = pergrad.PrivateRun(
        loss_fn,
        (train.x, train.y),
        pergrad.clip(options.bound),
        batch_size=options.batch,
        steps=options.epochs * per_epoch,
        epsilon=options.epsilon,
        delta=DELTA,
        has_aux=True,
        monitor=MONITOR,
    )

    @jax.jit
    def update(params: Any, state: Any, grads: Any, bound: float) -> tuple[Any, Any]:
        """The learning rate is tuned for `BOUND`, so any other bound is divided out."""
        updates, state = tx.update(optax.tree.scale(BOUND / bound, grads), state, params)
        return optax.apply_updates(params, updates), state

    path, start = options.out / "private_training.npz", time.perf_counter()
    (params, state), history = checkpoints.resume(path, run, (params, tx.init(params)))
    bound, epsilon = history[-1]["bound"] if history else options.bound, run.epsilon()
    progress = tqdm(range(run.steps_taken + 1, run.steps + 1), initial=run.steps_taken, total=run.steps)
    for step in progress:
        run.set_rule(pergrad.clip(bound))
        params, state = update(params, state, run.grad(params), bound)
        if step % STEPS_IN_A_READING and step % per_epoch:
            continue
        metrics = run.metrics()
        if options.adaptive:
            bound *= math.exp(2 * (metrics["clipped"].mean - CLIPPED_SHARE))
        history.append({"step": step, "bound": bound, **metrics})
        if step % per_epoch == 0:
            history[-1] |= {"ε": (epsilon := run.epsilon()), "test": digits.accuracy(model, params, test)}
            checkpoints.save(path, run, (params, state), history)
        progress.set_postfix({"loss": metrics["loss"].mean, "ε": epsilon})

    print(
        f"test accuracy {history[-1]['test']:.1%} after {time.perf_counter() - start:.0f} s, bound "
        f"{bound:.3g}"
    )
    print(run.statement())
    plot(history, options.out / "private_training.png")


if __name__ == "__main__":
    main()
