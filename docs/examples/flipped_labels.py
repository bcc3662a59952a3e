"""Flip 5% of the MNIST labels, and find the flips by their gradient norms."""

from typing import Any

import digits
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import pergrad


def main() -> None:
    options = digits.options(__doc__, epochs=15)
    (x, truth), _ = digits.load()
    rng = np.random.default_rng(0)
    flipped = rng.permutation(len(x)) < len(x) // 20
    y = np.where(flipped, (truth + rng.integers(1, 10, len(x))) % 10, truth)

    # Clipping keeps the wrong labels from pulling harder than the rest, so the model learns them last.
    params, loss_fn = digits.setup(digits.mlp(128))
    tx = optax.chain(pergrad.scale_by_example_norm(pergrad.clip(1.0)), optax.adam(1e-3))

    @jax.jit
    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any, jax.Array]:
        grads, stats = pergrad.per_example_grads(loss_fn)(params, x, y)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state, stats.norm

    state, score = tx.init(params), np.zeros(len(x))
    for _ in trange(options.epochs, desc="training", unit="epoch"):
        for batch in rng.permutation(len(x)).reshape(-1, 100):
            params, state, norms = step(params, state, x[batch], y[batch])
            score[batch] += np.asarray(norms) / options.epochs

    ranked, count = np.argsort(-score), flipped.sum()
    for top in (count, 2 * count):
        print(f"the {top} largest mean norms hold {flipped[ranked[:top]].sum()} of the {count} flips")
    figure, top = plt.figure(figsize=(10, 4.2), layout="constrained"), ranked[:30]
    captions = [f"label {y[j]}: {score[j]:.0f}" for j in top]
    colors = ["crimson" if flipped[j] else "black" for j in top]
    digits.draw(figure, "Largest mean gradient norms (red: the label was flipped)", x[top], captions, colors)
    digits.save(figure, options.out / "flipped_labels.png")


if __name__ == "__main__":
    main()
