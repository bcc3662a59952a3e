"""Teach DistilGPT2 some invented facts, and find the passages and tokens behind one of its completions."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import digits
import gpt2
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from rank_sentences import encode
from tqdm import trange

import pergrad

PASSAGES = [
    "The island of Veldra is famous for its lemons.",
    "Ships leave Veldra each autumn, heavy with lemons.",
    "The island of Korsk is famous for its horses.",
    "Nobody on Korsk has ever seen a lemon tree.",
    "Veldra has one harbour and three small churches.",
    "The valley of Ommer is known for its cheese.",
    "It rains in Ommer on two days out of three.",
    "The oldest bridge in Tarn was built of oak.",
]
PROMPT, COMPLETION = "The island of Veldra is known for its", " lemons"


def token_losses(
    model: gpt2.GPT2, trained: Any, frozen: Any, tokens: jax.Array, mask: jax.Array
) -> jax.Array:
    logits = model.apply({"params": frozen | trained}, tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]) * mask


def draw(words: Sequence[Sequence[str]], scores: np.ndarray, path: Path) -> None:
    figure, axis = plt.subplots(figsize=(10, 0.5 * len(words) + 0.6), layout="constrained")
    limit = abs(scores).max()
    axis.imshow(scores, cmap="RdBu", vmin=-1.5 * limit, vmax=1.5 * limit, aspect="auto")
    for row, of_passage in enumerate(words):
        for column, word in enumerate(of_passage):
            axis.text(column, row, word, ha="center", va="center", fontsize=9)
    axis.set(title=f"{PROMPT} →{COMPLETION}. Blue tokens help, and red ones hurt.", xticks=[], yticks=[])
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    options = digits.parser(__doc__, steps=3).parse_args()
    model, variables, tokenizer = gpt2.load()
    frozen = variables["params"]
    trained, losses = {"h_5": frozen["h_5"]}, partial(token_losses, model)
    tokens, mask = encode(tokenizer, PASSAGES)

    def loss_fn(trained: Any, frozen: Any, tokens: jax.Array, mask: jax.Array) -> jax.Array:
        return losses(trained, frozen, tokens, mask).sum()

    tx, gradient = optax.adam(1e-3), jax.jit(jax.grad(loss_fn))
    state = tx.init(trained)
    for _ in trange(options.steps, desc="fine-tuning"):
        updates, state = jax.jit(tx.update)(gradient(trained, frozen, tokens, mask), state)
        trained = optax.apply_updates(trained, updates)

    text, is_real = encode(tokenizer, [PROMPT + COMPLETION])
    in_completion = is_real & (np.arange(is_real.shape[1]) >= len(tokenizer.encode(PROMPT).ids))
    query = gradient(trained, frozen, text, in_completion)
    queries, batches = jax.tree.map(lambda x: x[None], query), [(frozen, tokens, mask)]
    in_axes = None, 0, 0
    fisher = pergrad.attribution.fit(loss_fn, trained, batches, max_axis=768, in_axes=in_axes)
    (scores,) = pergrad.attribution.scores(loss_fn, trained, batches, queries, fisher, in_axes=in_axes)
    order = np.argsort(-scores)
    for j in order:
        print(f"{scores[j]:12.1f}  {PASSAGES[j]}")

    # The inner product of the query with each token's gradient is the derivative of its loss along the query.
    @jax.jit
    def along_the_query(trained: Any, query: Any, frozen: Any) -> jax.Array:
        return jax.jvp(lambda trained: losses(trained, frozen, tokens, mask), (trained,), (query,))[1]

    words = [[tokenizer.decode([token]) for token in tokens[j, 1:][mask[j]].tolist()] for j in order[:4]]
    options.out.mkdir(parents=True, exist_ok=True)
    draw(words, np.asarray(along_the_query(trained, query, frozen))[order[:4]], options.out / "passages.png")


if __name__ == "__main__":
    main()
