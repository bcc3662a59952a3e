"""Draw each batch by the norms that earlier steps left, and time that beside uniform sampling."""

import time
from functools import partial
from typing import Any

import digits
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import tqdm

import pergrad

BATCH, AHEAD, EVERY, UNIFORM, CAP = 32, 5, 25, 0.1, 10.0
"""Batches are drawn for AHEAD steps at once, and the loss is looked at after EVERY steps."""
RATES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.8)
METHODS = {"uniform": (False, False), "uniform, capped": (False, True), "by norm": (True, True)}


def advance(
    loss_fn: Any, data: digits.Digits, by_norm: bool, capped: bool, state: Any, rate: float, key: jax.Array
) -> Any:
    """EVERY steps of SGD. `state` holds the parameters, and each example's last norm."""

    def step(state: Any, drawn: Any) -> Any:
        (params, norms), (batch, weights) = state, drawn
        if capped:
            # A remembered norm may be far too small. The cap keeps that example from ruining the step.
            grad_fn = pergrad.grad(loss_fn, pergrad.clip(CAP * norms.mean() / BATCH))
            mean, stats = grad_fn(params, data.x[batch], data.y[batch], example_weights=weights)
            norms = norms.at[batch].set(stats.norm)
        else:
            mean = jax.grad(loss_fn)(params, data.x[batch], data.y[batch])
        return (optax.tree.add_scale(params, -rate, mean), norms), None

    def draw_and_step(state: Any, key: jax.Array) -> Any:
        n = AHEAD * BATCH
        if by_norm:
            batches, weights = pergrad.importance_sample(key, state[1], n, uniform=UNIFORM)
        else:
            batches, weights = jax.random.randint(key, (n,), 0, len(data.x)), jnp.full(n, 1 / n)
        return jax.lax.scan(step, state, (batches.reshape(AHEAD, -1), AHEAD * weights.reshape(AHEAD, -1)))

    return jax.lax.scan(draw_and_step, state, jax.random.split(key, EVERY // AHEAD))[0]


def main() -> None:
    options = digits.options(__doc__, steps=2500, seeds=5, target=0.01)
    train, held_out = digits.load()
    (x, y), model = jax.device_put(train), digits.mlp(128, 128)
    loss_fn = digits.setup(model)[1]
    methods = {
        name: jax.jit(partial(advance, loss_fn, digits.Digits(x, y), *how)) for name, how in METHODS.items()
    }
    loss = jax.jit(loss_fn)

    def run(name: str, rate: float, seed: int) -> tuple[np.ndarray, float]:
        """Rows of steps, seconds and training loss up to the target, and the held-out accuracy."""
        state, rows = (digits.setup(model, seed)[0], jnp.full(len(x), 3.0)), [(0, 0.0, np.inf)]
        for key in jax.random.split(jax.random.key(seed), options.steps // EVERY):
            start = time.perf_counter()
            state = jax.block_until_ready(methods[name](state, rate, key))
            rows.append(
                (rows[-1][0] + EVERY, rows[-1][1] + time.perf_counter() - start, float(loss(state[0], x, y)))
            )
            if not rows[-1][2] > options.target:
                break
        return np.array(rows[1:]), digits.accuracy(model, state[0], held_out)

    def steps_taken(rows: np.ndarray) -> float:
        return rows[-1, 0] if rows[-1, 2] <= options.target else np.inf

    # Each method gets the rate that takes it the fewest steps on two other seeds. That also compiles it.
    best = {}
    for name in tqdm(methods, desc="choosing rates"):
        taken = {rate: sum(steps_taken(run(name, rate, seed)[0]) for seed in (100, 101)) for rate in RATES}
        best[name] = min(taken, key=taken.get)

    results = {name: [] for name in methods}
    for seed in tqdm(range(options.seeds), desc="timing", unit="seed"):
        for name in methods:
            results[name].append(run(name, best[name], seed))

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for i, (name, runs) in enumerate(results.items()):
        steps, seconds = np.median([(steps_taken(rows), rows[-1, 1]) for rows, _ in runs], 0)
        accuracy = np.mean([accuracy for _, accuracy in runs])
        print(
            f"{name}: rate {best[name]}, {steps:.0f} steps, {seconds:.2f} s, held-out accuracy {accuracy:.1%}"
        )
        for seed, (rows, _) in enumerate(runs):
            for column, axis in enumerate(axes):
                axis.semilogy(rows[:, column], rows[:, 2], f"C{i}", alpha=0.7, label=None if seed else name)
    axes[0].set(xlabel="steps", ylabel=f"training loss, for {options.seeds} seeds")
    axes[1].set(xlabel="seconds")
    axes[0].legend()
    digits.save(figure, options.out / "importance_sampling.png")


if __name__ == "__main__":
    main()
