"""Follow the gradient noise scale while an MLP learns MNIST."""

from typing import Any

import digits
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import pergrad

BATCH = 128


def main() -> None:
    options = digits.options(__doc__, steps=800)
    (x, y), _ = digits.load()
    params, loss_fn = digits.setup(digits.mlp(128, 128))
    smooth = optax.ema(0.98)

    @jax.jit
    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> Any:
        summed, stats = pergrad.grad(loss_fn)(params, x, y)
        estimate = pergrad.noise_scale(summed, stats)
        smoothed, state = smooth.update(estimate, state)
        row = stats.loss.mean(), estimate.noise / estimate.signal, smoothed.noise / smoothed.signal
        return optax.tree.add_scale(params, -0.05 / BATCH, summed), state, row

    state = smooth.init(pergrad.noise_scale(*pergrad.grad(loss_fn)(params, x[:2], y[:2])))
    rng, rows = np.random.default_rng(0), []
    for _ in trange(options.steps, desc="training", unit="step"):
        batch = rng.integers(len(x), size=BATCH)
        params, state, row = step(params, state, x[batch], y[batch])
        rows.append(jax.device_get(row))
    loss, raw, smoothed = np.array(rows).T
    print(f"noise scale: {smoothed[0]:.0f} examples at the start, {smoothed[-1]:.0f} at the end")
    print(f"one batch alone gave a negative ratio at {np.mean(raw < 0):.0%} of the steps")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.semilogy(loss)
    left.set(xlabel="step", ylabel="training loss")
    right.semilogy(
        np.where(raw > 0, raw, np.nan), ".", markersize=2, color="gray", label="one batch, where positive"
    )
    right.semilogy(smoothed, label="smoothed, then divided")
    right.set(xlabel="step", ylabel="noise / signal, in examples")
    right.legend()
    digits.save(figure, options.out / "noise_scale.png")


if __name__ == "__main__":
    main()
