"""Flip 5% of the MNIST labels, find the flips, and trace a wrong prediction to the training digits."""

from typing import Any

import digits
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.metrics import roc_auc_score
from tqdm import trange

import pergrad

SIZE, BATCH, BOUND = 4096, 100, 1.0


def main() -> None:
    options = digits.options(__doc__, epochs=15)
    (x, truth), held_out = digits.load()
    rng = np.random.default_rng(0)
    flipped = rng.permutation(len(x)) < len(x) // 20
    y = np.where(flipped, (truth + rng.integers(1, 10, len(x))) % 10, truth)

    # Clipping keeps the wrong labels from pulling harder than the rest, so the model learns them last.
    model = digits.mlp(128)
    params, loss_fn = digits.setup(model)
    tx = optax.chain(pergrad.scale_by_example_norm(pergrad.clip(BOUND)), optax.adam(1e-3))

    @jax.jit
    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        updates, state = tx.update(pergrad.per_example_grads(loss_fn)(params, x, y)[0], state, params)
        return optax.apply_updates(params, updates), state

    @jax.jit
    def sketch(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        grads, stats = pergrad.per_example_grads(loss_fn)(params, x, y)
        return pergrad.project(grads, jax.random.key(0), SIZE), stats.norm

    state = tx.init(params)
    for _ in trange(options.epochs, desc="training", unit="epoch"):
        for batch in rng.permutation(len(x)).reshape(-1, BATCH):
            params, state = step(params, state, x[batch], y[batch])

    # Self-influence is a gradient's product with itself, through the damped inverse of the second moment.
    sketches, norms = map(np.asarray, sketch(x, y))
    moment = sketches.T @ sketches / len(x)
    damped = moment + np.trace(moment) / SIZE * np.eye(SIZE, dtype=np.float32)
    self_influence = (np.linalg.solve(damped, sketches.T).T * sketches).sum(1)
    for name, score in {"norm": norms, "self-influence": self_influence}.items():
        found = flipped[np.argsort(-score)[: flipped.sum()]].sum()
        print(
            f"{name}: AUC {roc_auc_score(flipped, score):.4f}, with {found} flips in the top {flipped.sum()}"
        )

    logits = np.asarray(model.apply(params, held_out.x))
    wrong = np.flatnonzero(logits.argmax(1) != held_out.y)[:1]
    # A training digit helps if its clipped gradient agrees with that of the loss on the true label.
    query = np.asarray(sketch(held_out.x[wrong], held_out.y[wrong])[0][0])
    ranked = np.argsort(sketches @ query / np.maximum(norms, BOUND))
    figure = plt.figure(figsize=(10, 4.6), layout="constrained")
    top, *rows = figure.subfigures(3)
    top.suptitle(f"A held-out {held_out.y[wrong[0]]}, taken for a {logits[wrong[0]].argmax()}")
    top.add_subplot(frame_on=False, xticks=[], yticks=[]).imshow(
        held_out.x[wrong].reshape(28, 28), cmap="gray_r"
    )
    for row, (verb, chosen) in zip(
        rows, {"helped": ranked[::-1][:10], "hurt": ranked[:10]}.items(), strict=True
    ):
        colors = ["crimson" if flipped[j] else "black" for j in chosen]
        title = f"The training digits that most {verb} (red: the label was flipped)"
        digits.draw(row, title, x[chosen], [f"label {y[j]}" for j in chosen], colors)
    digits.save(figure, options.out / "flipped_labels.png")


if __name__ == "__main__":
    main()
