"""JAX Privacy's Keras `fit`, with its own clipping and under `pergrad.jax_privacy.enable()`."""

import os

os.environ["KERAS_BACKEND"] = "jax"

from contextlib import nullcontext  # noqa: E402

import keras  # noqa: E402
import numpy as np  # noqa: E402
from jax_privacy import keras_api  # noqa: E402

import pergrad.jax_privacy  # noqa: E402
from benchmarks.measure import interleave, seconds, table  # noqa: E402

SIZES = {"table": 100_000, "mlp": 1024}
BATCH, STEPS = 128, 4


def private_model(name: str, size: int, batch: int, steps: int, **options):
    """A model whose table has `size` rows or whose layers have that width, and a function for one epoch."""
    keras.utils.set_random_seed(0)
    rng, layers, count = np.random.default_rng(0), keras.layers, batch * steps
    if name == "table":
        x = rng.integers(size, size=(count, 26), dtype=np.int32)
        hidden = [
            layers.Embedding(size, 32),
            layers.Flatten(),
            layers.Dropout(0.1),
            layers.Dense(256, "relu"),
        ]
    else:
        x = rng.normal(size=(count, size)).astype(np.float32)
        hidden = [layers.Dense(size, "relu") for _ in range(4)]
    model = keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype.name), *hidden, layers.Dense(10)])
    privacy = keras_api.DPKerasConfig(
        epsilon=1e4,
        delta=1e-5,
        clipping_norm=1.0,
        batch_size=batch,
        gradient_accumulation_steps=1,
        train_steps=10 * steps,
        train_size=count,
        noise_multiplier=1.0,
        seed=0,
        **options,
    )
    model = keras_api.make_private(model, privacy)
    model.compile(keras.optimizers.SGD(0.1), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    y = rng.integers(10, size=count, dtype=np.int32)
    return model, lambda: model.fit(x, y, batch_size=batch, shuffle=False, verbose=0)


def row(name: str) -> list[str]:
    fits, first = {}, {}
    for engine, context in {"pergrad": pergrad.jax_privacy.enable, "theirs": nullcontext}.items():
        with context():
            _, fits[engine] = private_model(name, SIZES[name], BATCH, STEPS)
            first[engine] = seconds(fits[engine])
    ours, ratios = interleave(fits, budget=0, rounds=3)
    steps = [f"{1000 * ours * ratio / STEPS:,.0f} ms" for ratio in (ratios["theirs"], 1)]
    return [name, *steps, f"{ratios['theirs']:.0f}", f"{first['theirs']:.1f} s, {first['pergrad']:.1f} s"]


def report() -> str:
    header = ["model", "JAX Privacy's step", "under `enable()`", "times faster", "first `fit` of each"]
    return table(header, list(map(row, SIZES)))
