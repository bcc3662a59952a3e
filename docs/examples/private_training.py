"""DP-SGD on MNIST with Poisson sampling, and its privacy cost from dp-accounting."""

import secrets
from collections.abc import Iterator
from typing import Any

import digits
import dp_accounting
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import pergrad

EXPECTED_BATCH, PART, NOISE_MULTIPLIER, DELTA = 400, 128, 2.0, 1e-5


def epsilon(rate: float, noise_multiplier: float, steps: int, delta: float) -> float:
    step = dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(noise_multiplier))
    return float(dp_accounting.rdp.RdpAccountant().compose(step, steps).get_epsilon(delta))


def poisson_parts(
    rng: np.random.Generator, count: int, rate: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One Poisson sample, as indices and weights of a fixed shape. No sampled example is cut off."""
    chosen = np.flatnonzero(rng.random(count) < rate)
    for start in range(0, len(chosen), PART):
        part = chosen[start : start + PART]
        yield np.pad(part, (0, PART - len(part))), np.arange(PART) < len(part)


def main() -> None:
    options = digits.options(__doc__, epochs=20)
    train, held_out = digits.load()
    model = digits.mlp(64)
    params, loss_fn = digits.setup(model)
    rate = EXPECTED_BATCH / len(train.x)

    # The guarantee needs the noise and the sample to be secret, so neither has a fixed seed.
    rng, key = (
        np.random.default_rng(),
        jax.random.wrap_key_data(np.frombuffer(secrets.token_bytes(8), np.uint32)),
    )
    rule = pergrad.clip(1.0)
    noise = pergrad.add_dp_noise(
        rule, noise_multiplier=NOISE_MULTIPLIER, expected_batch_size=EXPECTED_BATCH, key=key
    )
    tx = optax.chain(noise, optax.sgd(1.0))

    @jax.jit
    def accumulate(total: Any, params: Any, x: jax.Array, y: jax.Array, weights: jax.Array) -> Any:
        summed, _ = pergrad.grad(loss_fn, rule)(params, x, y, example_weights=weights)
        return optax.tree.add(total, summed)

    @jax.jit
    def apply(total: Any, params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = tx.update(total, state, params)
        return optax.apply_updates(params, updates), state

    state, steps, spent, accuracies = tx.init(params), 0, [], []
    for _ in trange(options.epochs, desc="training", unit="epoch"):
        for _ in range(round(1 / rate)):
            total = optax.tree.zeros_like(params)
            for index, weights in poisson_parts(rng, len(train.x), rate):
                total = accumulate(total, params, train.x[index], train.y[index], weights)
            params, state = apply(total, params, state)
            steps += 1
        spent.append(epsilon(rate, NOISE_MULTIPLIER, steps, DELTA))
        accuracies.append(digits.accuracy(model, params, held_out))
    print(f"held-out accuracy {accuracies[-1]:.1%} at epsilon = {spent[-1]:.2f}, delta = {DELTA}")

    figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
    axis.plot(spent, accuracies, marker="o")
    axis.set(
        xlabel=f"ε at δ = {DELTA}", ylabel="held-out accuracy", title="DP-SGD on 4,000 MNIST digits, by epoch"
    )
    digits.save(figure, options.out / "private_training.png")


if __name__ == "__main__":
    main()
