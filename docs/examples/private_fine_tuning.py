"""Privately fine-tune DistilGPT2's six blocks, with an adaptive bound for each, and with one for all.

The text is the language reference that ships with Python, by the Python Software Foundation, unless you pass
your own. The unit of privacy is one passage of `--tokens` tokens. A bound for each layer needs a count for
each, so this uses the optax transformations, and does its own sampling and accounting.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import dp_accounting
import flax.linen as nn
import gpt2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax_privacy import batch_selection
from tqdm import tqdm

import pergrad

PART, HELD_OUT, COUNT_NOISE, DELTA = 16, 64, 2.0, 1e-5


def scanned_loss(model: gpt2.GPT2) -> Callable[..., jax.Array]:
    def block(h: jax.Array, layer: Any) -> tuple[jax.Array, None]:
        return gpt2.Block(model.n_head).apply({"params": layer}, h), None

    def loss_fn(layers: Any, frozen: Any, tokens: jax.Array) -> jax.Array:
        words = frozen["wte"]["embedding"]
        h = words[tokens[:, :-1]] + frozen["wpe"]["embedding"][: tokens.shape[1] - 1]
        h, _ = jax.lax.scan(jax.checkpoint(block), h, layers)
        logits = nn.LayerNorm(1e-5).apply({"params": frozen["ln_f"]}, h) @ words.T
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()

    return loss_fn


def event(rate: float, noise_multiplier: float, steps: int) -> dp_accounting.DpEvent:
    step = dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(noise_multiplier))
    return dp_accounting.SelfComposedDpEvent(step, steps)


def gradient_multiplier(total: float, counts: int) -> float:
    """The gradient's noise, for it and the noisy counts to be one mechanism of multiplier `total`."""
    left = total**-2 - counts / (2 * COUNT_NOISE) ** 2
    if left <= 0:
        raise SystemExit("The counts alone spend the budget. Pass a larger --epsilon.")
    return left**-0.5


class Result(NamedTuple):
    layers: Any
    bound: jax.Array
    seconds: float
    memory: int


def train(
    loss_fn: Any, layers: Any, frozen: Any, passages: np.ndarray, bound: jax.Array, options: Any
) -> Result:
    """`bound` is the first one: a scalar, or one for each layer."""
    rate = options.batch / len(passages)
    total = dp_accounting.calibrate_dp_mechanism(
        dp_accounting.rdp.RdpAccountant,
        lambda z: event(rate, z, options.steps),
        options.epsilon,
        DELTA,
        tol=1e-3,
    )
    multiplier = gradient_multiplier(total, bound.size)
    # The guarantee needs the noise and the samples to be secret, so neither has a fixed seed.
    noise_key, sampler = pergrad.secret_key(), np.random.default_rng()

    def optimiser(bound: jax.Array) -> optax.GradientTransformation:
        noise = pergrad.add_dp_noise(
            pergrad.clip_per_layer(bound),
            noise_multiplier=multiplier,
            expected_batch_size=options.batch,
            key=noise_key,
        )
        return optax.chain(noise, optax.adam(options.rate))

    def clipped_sum(layers: Any, frozen: Any, bound: jax.Array, tokens: jax.Array, real: jax.Array) -> Any:
        rule, stacks = pergrad.clip_per_layer(bound), 0 if bound.ndim else None
        step = pergrad.grad(loss_fn, rule, in_axes=(None, 0), stacks=stacks)
        summed, stats = step(layers, frozen, tokens, example_weights=real)
        return summed, jnp.sqrt(sum(jax.tree.leaves(stats.squared)))

    @jax.jit
    def apply(layers: Any, state: Any, bound: jax.Array, summed: Any) -> tuple[Any, Any]:
        updates, state = optimiser(bound).update(summed, state, layers)
        return optax.apply_updates(layers, updates), state

    like_a_part = passages[np.zeros(PART, int)], np.ones(PART, bool)
    compiled = jax.jit(clipped_sum).lower(layers, frozen, bound, *like_a_part).compile()
    state, seconds = optimiser(bound).init(layers), []
    samples = batch_selection.CyclicPoissonSampling(rate, options.steps).batch_iterator(
        len(passages), sampler
    )
    for sample in tqdm(samples, total=options.steps, unit="step"):
        summed, norms = optax.tree.zeros_like(layers), np.zeros((0, *bound.shape))
        for part in batch_selection.split_and_pad_global_batch(sample, PART):
            start = time.perf_counter()
            more, own = jax.block_until_ready(compiled(layers, frozen, bound, passages[part], part >= 0))
            seconds.append(time.perf_counter() - start)
            summed, norms = optax.tree.add(summed, more), np.concatenate([norms, np.asarray(own)[part >= 0]])
        layers, state = apply(layers, state, bound, summed)
        bound = pergrad.adapt_bound(
            pergrad.secret_key(),
            bound,
            norms,
            quantile=0.5,
            rate=0.3,
            count_noise=COUNT_NOISE,
            expected_batch_size=options.batch,
        )
    memory = compiled.memory_analysis()
    return Result(
        layers, bound, float(np.median(seconds)), memory.temp_size_in_bytes + memory.output_size_in_bytes
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path)
    for name, default in {"steps": 16, "batch": 32, "tokens": 32, "epsilon": 8.0, "rate": 3e-4}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    model, params, tokenizer = gpt2.load()
    frozen = dict(params["params"])
    layers = jax.tree.map(
        lambda *each: jnp.stack(each), *(frozen.pop(f"h_{i}") for i in range(model.n_layer))
    )

    text = options.text.read_text() if options.text else " ".join(dict.fromkeys(topics.values()))
    tokens, length = np.array(tokenizer.encode(" ".join(text.split())).ids, np.int32), options.tokens + 1
    passages = np.random.default_rng(0).permutation(
        tokens[: len(tokens) // length * length].reshape(-1, length)
    )
    held_out, passages = passages[:HELD_OUT], passages[HELD_OUT:]
    if min(options.steps, options.epsilon, options.batch) <= 0 or options.batch > len(passages):
        parser.error(f"--steps and --epsilon must be above 0, and --batch from 1 to {len(passages)}")

    loss_fn = scanned_loss(model)
    evaluate = jax.jit(loss_fn)
    print(f"{len(passages)} passages at epsilon = {options.epsilon}, delta = {DELTA}")
    print(f"before: held-out loss {evaluate(layers, frozen, held_out):.3f}")
    first_bounds = {
        "a bound for each layer": jnp.full(model.n_layer, 10 / model.n_layer**0.5, jnp.float32),
        "one bound": jnp.float32(10),
    }
    for name, bound in first_bounds.items():
        result = train(loss_fn, layers, frozen, passages, bound, options)
        print(
            f"{name}: held-out loss {evaluate(result.layers, frozen, held_out):.3f}, "
            f"{result.seconds:.2f} s and {result.memory / 2**20:.0f} MiB for {PART} passages, "
            f"bound {np.round(np.asarray(result.bound, float), 1)}"
        )


if __name__ == "__main__":
    main()
