"""Score a large batch by gradient norm and train on a small resample, beside uniform sampling."""

import time
from typing import Any

import digits
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import tqdm

import pergrad

SCORED, TRAINED, EVERY, RATE = 256, 32, 50, 0.1


def main() -> None:
    options = digits.options(__doc__, steps=1500, seeds=5)
    x, y = jax.device_put(digits.load()[0])
    model = digits.mlp(128, 128)
    _, loss_fn = digits.setup(model)

    def uniform(params: Any, key: jax.Array) -> Any:
        batch = jax.random.randint(key, (TRAINED,), 0, len(x))
        return jax.grad(loss_fn)(params, x[batch], y[batch])

    def by_norm(params: Any, key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        scored = jax.random.randint(first, (SCORED,), 0, len(x))
        norms = pergrad.grad_norms(loss_fn)(params, x[scored], y[scored]).norm
        index, weights = pergrad.importance_sample(second, norms, TRAINED)
        batch = scored[index]
        return pergrad.grad(loss_fn)(params, x[batch], y[batch], example_weights=weights)[0]

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for name, estimate in {"uniform": uniform, "by gradient norm": by_norm}.items():

        @jax.jit
        def train(params: Any, keys: jax.Array, estimate: Any = estimate) -> Any:
            return jax.lax.scan(
                lambda p, key: (optax.tree.add_scale(p, -RATE, estimate(p, key)), None), params, keys
            )[0]

        losses, seconds = np.zeros((2, options.seeds, options.steps // EVERY))
        for seed in tqdm(range(options.seeds), desc=name, unit="seed"):
            params, _ = digits.setup(model, seed)
            keys = jax.random.split(jax.random.key(seed), (options.steps // EVERY, EVERY))
            jax.block_until_ready(train(params, keys[0]))  # Compile outside of the clock.
            for i, some in enumerate(keys):
                start = time.perf_counter()
                params = jax.block_until_ready(train(params, some))
                seconds[seed, i], losses[seed, i] = (time.perf_counter() - start, loss_fn(params, x, y))
        median, clock = np.median(losses, 0), np.median(seconds.cumsum(1), 0)
        print(f"{name}: training loss {median[-1]:.4f} after {options.steps} steps and {clock[-1]:.1f} s")
        for axis, along in zip(axes, (EVERY * np.arange(1, len(median) + 1), clock), strict=True):
            axis.semilogy(along, median, label=name)
            axis.fill_between(along, losses.min(0), losses.max(0), alpha=0.25)

    axes[0].set(xlabel="steps", ylabel=f"training loss (median and range of {options.seeds} seeds)")
    axes[1].set(xlabel="seconds")
    axes[0].legend()
    digits.save(figure, options.out / "importance_sampling.png")


if __name__ == "__main__":
    main()
