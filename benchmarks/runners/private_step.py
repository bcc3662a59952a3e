"""A whole private step with Adam, as a ratio to the same step without privacy."""

import importlib.util
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import pergrad
from benchmarks.measure import Function, Program, build, interleave, seconds, table
from benchmarks.models import stock
from benchmarks.with_pergrad import clipped

MODELS = ["mlp", "recommender", "gpt", "cnn"]
MONITOR = {"loss": (0, 10), "norm": (0, 10)}
RULE, MULTIPLIER, ADAM = pergrad.clip(1.0), 1.0, optax.adam(1e-3)


def training(
    gradient: Function, tx: optax.GradientTransformation, params: Any, batch: Any, donates: bool = False
) -> Program:
    def step(carried: Any, batch: Any) -> Any:
        params, state = carried
        updates, state = tx.update(gradient(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    return build(step, jax.tree.map(jnp.copy, (params, tx.init(params))), batch, carries=donates)


def with_noise(key: jax.Array, m: int) -> optax.GradientTransformation:
    noise = pergrad.add_dp_noise(RULE, noise_multiplier=MULTIPLIER, expected_batch_size=m, key=key)
    return optax.chain(noise, ADAM)


def jax_privacy_steps(loss: Function, params: Any, batch: Any) -> dict[str, Program]:
    """One for each size of microbatch. The fastest is reported."""
    from jax_privacy import clipped_grad, noise_addition

    m = len(batch[0])
    noise = noise_addition.gaussian_privatizer(stddev=MULTIPLIER / m, prng_key=jax.random.key(0))
    steps = {}
    for size in (1, 4, 16):
        mean = clipped_grad(loss, l2_clip_norm=1.0, normalize_by=m, nan_safe=False, microbatch_size=size)
        steps[f"jax_privacy {size}"] = training(mean, optax.chain(noise, ADAM), params, batch)
    return steps


def row(name: str) -> list[str]:
    loss, params, batch = stock.ALL[name]()
    secret, threefry = (with_noise(key, len(batch[0])) for key in (pergrad.secret_key(), jax.random.key(0)))
    steps = {
        "plain": training(jax.grad(loss), ADAM, params, batch),
        "secret": training(clipped(loss), secret, params, batch),
        "threefry": training(clipped(loss), threefry, params, batch),
        "plain, donated": training(jax.grad(loss), ADAM, params, batch, donates=True),
        "secret, donated": training(clipped(loss), secret, params, batch, donates=True),
    }
    peers = jax_privacy_steps(loss, params, batch)
    plain, ratios = interleave({way: step.run for way, step in (steps | peers).items()}, slow=6)
    donated = ratios["secret, donated"] / ratios["plain, donated"]
    times = ratios["secret"], donated, ratios["threefry"], min(ratios[way] for way in peers)
    compiling = steps["secret"].compile_seconds / steps["plain"].compile_seconds
    return [name, f"{1e3 * plain:.0f} ms", f"{compiling:.1f}", *(f"{x:.2f}" for x in times), opacus(name)]


def opacus(name: str) -> str:
    if importlib.util.find_spec("opacus") is None:
        return "not installed"
    from benchmarks.peers import opacus_ghost

    return f"{opacus_ghost.step_ratio(name):.2f}" if name in opacus_ghost.STEP_MODELS else "-"


def run_row(batch_size: int, steps_in_a_round: int) -> list[str]:
    """`PrivateRun` and an update, against one jitted step on exactly `batch_size` examples."""
    loss, params, batch = stock.small_cnn(batch_size)
    data = jax.tree.map(lambda x: np.concatenate([x] * 30), batch)
    by_hand = training(clipped(loss), with_noise(pergrad.secret_key(), batch_size), params, batch)
    options = dict(batch_size=batch_size, steps=10**6, delta=1e-5, noise_multiplier=MULTIPLIER)
    run, state = (
        pergrad.PrivateRun(lambda p, *batch: loss(p, batch), data, RULE, **options),
        ADAM.init(params),
    )

    @jax.jit
    def update(params: Any, state: Any, grads: Any) -> Any:
        updates, state = ADAM.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def through_the_run() -> None:
        jax.block_until_ready(update(params, state, run.grad(params)))

    def repeated(step: Any) -> Any:
        return lambda: [step() for _ in range(steps_in_a_round)]

    through_the_run()
    took, ratios = interleave({"by hand": repeated(by_hand.run), "run": repeated(through_the_run)}, rounds=21)
    return [str(batch_size), f"{1e3 * took / steps_in_a_round:.0f} ms", f"{ratios['run']:.2f}"]


def steering_rows() -> list[list[str]]:
    """A narrow `gpt` on texts whose lengths are log-normal, with a median of 40 and a cut at 256."""
    loss, params, _ = stock.gpt(t=256, d=128, depth=2)
    rng = np.random.default_rng(0)
    lengths = rng.lognormal(np.log(40), 0.7, 2000).clip(1, 256)
    longest = rng.integers(8192, size=(2, 2000, 256), dtype=np.int32)
    padded = [min(n for n in (32, 64, 128, 256) if n >= length) for length in lengths]
    texts = [tuple(longest[:, i, :n]) for i, n in enumerate(padded)]

    def of_any_length(params: Any, tokens: jax.Array, labels: jax.Array) -> jax.Array:
        own = params["params"] | {"pos": params["params"]["pos"][: tokens.shape[1]]}
        return loss({"params": own}, (tokens, labels))

    steps = partial(_steps, of_any_length, params, key=pergrad.secret_key())
    runs = {"padded to the longest": steps(tuple(longest))}
    runs["with a monitor"] = steps(tuple(longest), monitor=MONITOR)
    runs["padded to four lengths"] = steps(texts)
    return [[name, f"{ratio:.2f}"] for name, ratio in interleave(runs, rounds=15)[1].items()]


def monitor_row() -> list[str]:
    loss, params, batch = stock.gpt()
    data = (jax.tree.map(lambda x: np.tile(x, (100, 1)), batch),)
    steps = partial(_steps, loss, params, data, key=pergrad.secret_key())
    ratios = interleave({"plain": steps(), "monitor": steps(monitor=MONITOR)}, rounds=21)[1]
    return ["`gpt` with a monitor, over itself without", f"{ratios['monitor']:.2f}"]


def _steps(loss: Function, params: Any, data: Any, **options: Any) -> Any:
    """One `key` among the options gives several runs the same samples."""
    options |= dict(batch_size=32, steps=10**6, delta=1e-5, noise_multiplier=MULTIPLIER)
    run = pergrad.PrivateRun(loss, data, RULE, **options)
    for _ in range(4):  # They meet every length.
        run.grad(params)
    return lambda: jax.block_until_ready(run.grad(params))


def calibration_row(records: int, batch_size: int, epsilon: float) -> list[str]:
    data, delta = np.broadcast_to(np.float32(0), records), 0.1 / records
    options = dict(batch_size=batch_size, steps=10_000, delta=delta, epsilon=epsilon)
    took = seconds(lambda: pergrad.PrivateRun(jnp.multiply, data, RULE, **options))
    return [f"{records:,}", f"{batch_size:,}", f"{epsilon:g}", f"{took:.1f} s"]


def report() -> str:
    header = [
        "model",
        "plain step",
        "compile",
        "private step",
        "both donated",
        "with a JAX key",
        "JAX Privacy",
        "Opacus",
    ]
    settings = [(60_000, 2048, 3), (10**6, 1000, 8), (10**6, 4096, 0.5), (10**10, 10**5, 1)]
    tables = [
        table(header, [row(name) for name in tqdm(MODELS, desc="private steps")]),
        table(["batch", "one jitted step", "`PrivateRun`"], [run_row(256, 8), run_row(2048, 1)]),
        table(["a transformer's step", "time"], [*steering_rows(), monitor_row()]),
        table(["records", "batch", "ε", "calibration"], [calibration_row(*each) for each in settings]),
    ]
    return "\n\n".join(tables)
