"""Privately train LoRA adapters for an unmodified pretrained model, from Hugging Face through KerasHub.

All the texts of one user are one record, so the guarantee is for a user. Run it again after an interruption,
and it goes on from the last step. It needs `pip install ".[keras-hub]"`.

Without `--texts`, each paragraph of Python's language reference, by the Python Software Foundation, stands
in for a user, and its sentences for that user's texts.
"""

import argparse
import json
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

os.environ["KERAS_BACKEND"] = "jax"

import checkpoints
import jax
import jax.numpy as jnp
import keras_hub
import numpy as np
import optax
from tqdm import tqdm

import pergrad

RANK, TEXTS, DELTA, HELD_OUT = 4, 2, 1e-5, 16


def read_users(path: Path | None) -> list[list[str]]:
    if path is None:
        paragraphs = (" ".join(p.split()) for topic in topics.values() for p in topic.split("\n\n"))
        return [p.split(". ") for p in dict.fromkeys(paragraphs) if p[:1].isupper() and p.endswith(".")]
    texts = defaultdict(list)
    for number, line in enumerate(path.read_text("utf-8").splitlines(), 1):
        try:
            entry = json.loads(line)
            texts[entry["user"]].append(entry["text"])
        except (ValueError, KeyError, TypeError) as error:
            raise SystemExit(f'{path}, line {number}: write it as {{"user": ..., "text": ...}}') from error
    return list(texts.values())


def encode(model: Any, users: list[list[str]]) -> tuple[Any, np.ndarray, np.ndarray]:
    """Inputs, labels and the mask of real tokens, each `[users, TEXTS, tokens]`."""
    texts = [text for own in users for text in (own + [""] * TEXTS)[:TEXTS]]
    encoded = model.preprocessor(texts)
    inputs, labels, mask = jax.tree.map(lambda x: np.asarray(x).reshape(len(users), TEXTS, -1), encoded)
    is_real = np.arange(TEXTS) < np.array([[len(own)] for own in users])
    return inputs, labels, mask & is_real[..., None]


def is_adapter(variable: Any) -> bool:
    """`enable_lora` also unfreezes biases, which `save_lora_weights` would not export."""
    return variable.name.startswith("lora_")


def user_loss(model: Any) -> Callable[..., jax.Array]:
    """The mean over one user's own tokens. Without a key, dropout is off."""

    def loss_fn(adapters: Any, inputs: Any, labels: Any, mask: Any, base: Any, key: Any = None) -> jax.Array:
        values = base | adapters
        if key is not None:
            seeds = [path for path in base if path.endswith("seed_generator_state")]
            values |= dict(zip(seeds, jax.random.bits(key, (len(seeds), 2)), strict=True))
        trainable = [values[v.path] for v in model.trainable_variables]
        others = [values[v.path] for v in model.non_trainable_variables]
        logits, _ = model.stateless_call(trainable, others, inputs, training=key is not None)
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return jnp.where(mask, losses, 0).sum() / jnp.maximum(mask.sum(), 1)

    return loss_fn


def load(preset: str, tokens: int) -> tuple[Any, dict[str, jax.Array], dict[str, jax.Array]]:
    """The model, and the values of its adapters and of all its other variables, by path."""
    model = keras_hub.models.CausalLM.from_preset(preset)
    model.preprocessor.sequence_length = tokens
    model.backbone.enable_lora(RANK)
    adapters = {v.path: v.value for v in model.variables if is_adapter(v)}
    return model, adapters, {v.path: v.value for v in model.variables if not is_adapter(v)}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", type=Path, help='a file with one {"user": ..., "text": ...} on each line')
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--preset", default="hf://distilbert/distilgpt2")
    for name, default in {"steps": 20, "batch": 32, "tokens": 24, "epsilon": 8.0, "rate": 3e-3}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    return parser.parse_args()


def main() -> None:
    options = parse()
    users = read_users(options.texts)
    if len(users) < HELD_OUT + options.batch:
        raise SystemExit(
            f"There are {len(users)} users, and {HELD_OUT} are held out. Pass a smaller --batch."
        )
    model, adapters, base = load(options.preset, options.tokens)
    held_out, loss_fn, tx = encode(model, users[:HELD_OUT]), user_loss(model), optax.adam(options.rate)
    run = pergrad.PrivateRun(
        loss_fn,
        encode(model, users[HELD_OUT:]),
        pergrad.clip(0.1),
        batch_size=options.batch,
        steps=options.steps,
        epsilon=options.epsilon,
        delta=DELTA,
        monitor={"loss": (0, 8)},
        part_size=4,
        keep_batch_dim=False,  # The loss sees one user, whose texts are the model's batch.
    )

    @jax.jit
    def update(adapters: Any, state: Any, grads: Any) -> tuple[Any, Any]:
        updates, state = tx.update(grads, state, adapters)
        return optax.apply_updates(adapters, updates), state

    path, untrained = options.out / "private_lora.npz", adapters
    (adapters, state), _ = checkpoints.resume(path, run, (adapters, tx.init(adapters)))
    progress = tqdm(range(run.steps_taken, run.steps), initial=run.steps_taken, total=run.steps, unit="step")
    for _ in progress:
        adapters, state = update(adapters, state, run.grad(adapters, base, jax.random.key(0)))
        checkpoints.save(path, run, (adapters, state), [])
        if run.steps_taken % 5 == 0:
            progress.set_postfix(
                {"loss": "{:.1f} ± {:.1f}".format(*run.metrics()["loss"]), "ε": run.epsilon()}
            )

    # The export is the adapters and the statement. `model.backbone.load_lora_weights` reads it.
    for variable in filter(is_adapter, model.variables):
        variable.assign(adapters[variable.path])
    model.backbone.save_lora_weights(options.out / "private.lora.h5")
    (options.out / "private_lora.txt").write_text(run.statement() + "\n", "utf-8")

    evaluate = jax.jit(jax.vmap(loss_fn, (None, 0, 0, 0, None)))
    before, after = (evaluate(x, *held_out, base).mean() for x in (untrained, adapters))
    print(f"held-out loss {before:.3f} before, {after:.3f} after. Those users have no guarantee.")
    print(run.statement())


if __name__ == "__main__":
    main()
