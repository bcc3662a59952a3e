"""Train an MLP on MNIST with per-example clipping, and show the hardest and the easiest digits."""

import time
from collections.abc import Callable
from typing import Any

import digits
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import pergrad

BATCH = 200


def training_step(grad_fn: Callable[..., Any], tx: optax.GradientTransformation) -> Callable[..., Any]:
    @jax.jit
    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        updates, state = tx.update(grad_fn(params, x, y), state, params)
        return optax.apply_updates(params, updates), state

    return step


def main() -> None:
    options = digits.options(__doc__, epochs=30, width=512)
    train, held_out = digits.load()
    model = digits.mlp(options.width, options.width)
    params, loss_fn = digits.setup(model)

    adam = optax.adam(optax.cosine_decay_schedule(2e-3, options.epochs * len(train.x) // BATCH))
    clipped = optax.chain(pergrad.scale_by_example_norm(pergrad.clip(1.0)), adam)
    factored = pergrad.per_example_grads(loss_fn)
    step = training_step(lambda *args: factored(*args)[0], clipped)

    state, rng = clipped.init(params), np.random.default_rng(0)
    for _ in trange(options.epochs, desc="training", unit="epoch"):
        for batch in rng.permutation(len(train.x)).reshape(-1, BATCH):
            params, state = step(params, state, train.x[batch], train.y[batch])
        jax.block_until_ready(params)
    print(f"held-out accuracy: {digits.accuracy(model, params, held_out):.1%}")

    steps = {
        "jax.grad, no clipping": (training_step(jax.grad(loss_fn), adam), adam.init(params)),
        "pergrad, clipped": (step, state),
        "vmap(grad), clipped": (training_step(jax.vmap(jax.grad(loss_fn), (None, 0, 0)), clipped), state),
    }
    times = {name: [] for name in steps}
    for _ in trange(11, desc="timing", unit="round"):
        for name, (run, own_state) in steps.items():
            for _ in range(3):  # Only the last is timed, once the previous contender has left the caches.
                start = time.perf_counter()
                jax.block_until_ready(run(params, own_state, train.x[:BATCH], train.y[:BATCH]))
            times[name].append(time.perf_counter() - start)
    medians = {name: np.median(each) for name, each in times.items()}
    for name, median in medians.items():
        print(f"{name:22} {1e3 * median:7.1f} ms a step  {median / medians['jax.grad, no clipping']:6.2f}x")

    norms = np.asarray(jax.jit(pergrad.grad_norms(loss_fn))(params, *held_out).norm)
    order, figure = np.argsort(norms), plt.figure(figsize=(10, 5.5), layout="constrained")
    ends = {"Largest": order[::-1][:20], "Smallest": order[:20]}
    for half, (name, chosen) in zip(figure.subfigures(2), ends.items(), strict=True):
        captions = [f"a {held_out.y[j]}: {norms[j]:.3g}" for j in chosen]
        digits.draw(half, f"{name} gradient norms among held-out digits", held_out.x[chosen], captions)
    digits.save(figure, options.out / "mnist.png")


if __name__ == "__main__":
    main()
