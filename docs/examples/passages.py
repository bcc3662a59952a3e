"""Teach DistilGPT2 some invented facts, index them once, and find the passages behind its completions."""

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

from pergrad import attribution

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
QUESTIONS = [
    ("The island of Veldra is known for its", " lemons"),
    ("The island of Korsk is known for its", " horses"),
    ("The valley of Ommer is famous for its", " cheese"),
]
SHORTLIST = 4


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
    axis.set(title=f"{' →'.join(QUESTIONS[0])}. Blue tokens help, and red ones hurt.", xticks=[], yticks=[])
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main() -> None:
    options = digits.parser(__doc__, steps=3).parse_args()
    model, variables, tokenizer = gpt2.load()
    frozen = variables["params"]
    trained, losses = {"h_5": frozen["h_5"]}, partial(token_losses, model)
    texts, masks = encode(tokenizer, [*PASSAGES, *map("".join, QUESTIONS)])
    (tokens, questions), (mask, is_real) = np.split(texts, [len(PASSAGES)]), np.split(masks, [len(PASSAGES)])
    prompt_lengths = np.array([[len(tokenizer.encode(prompt).ids)] for prompt, _ in QUESTIONS])
    in_completion = is_real & (np.arange(1, texts.shape[1]) >= prompt_lengths)

    def loss_fn(trained: Any, frozen: Any, tokens: jax.Array, mask: jax.Array) -> jax.Array:
        return losses(trained, frozen, tokens, mask).sum()

    tx, gradient = optax.adam(1e-3), jax.jit(jax.grad(loss_fn))
    state = tx.init(trained)
    for _ in trange(options.steps, desc="fine-tuning"):
        updates, state = jax.jit(tx.update)(gradient(trained, frozen, tokens, mask), state)
        trained = optax.apply_updates(trained, updates)

    # One pass for the index. Each question then takes a matrix product, and exact scores for its shortlist.
    batches, in_axes = [(frozen, tokens, mask)], (None, 0, 0)
    fisher = attribution.fit(loss_fn, trained, batches, max_axis=768, in_axes=in_axes)
    embed = partial(attribution.embed, fisher=fisher, key=jax.random.key(0), size=16_384, in_axes=in_axes)
    index = embed(loss_fn, trained, batches)
    answers = []
    for i, row in enumerate(embed(loss_fn, trained, [(frozen, questions, in_completion)])):
        shortlist = np.argsort(-index @ row)[:SHORTLIST]
        query = gradient(trained, frozen, questions[i : i + 1], in_completion[i : i + 1])
        queries, chosen = (
            jax.tree.map(lambda x: x[None], query),
            [(frozen, tokens[shortlist], mask[shortlist])],
        )
        (scores,) = attribution.scores(loss_fn, trained, chosen, queries, fisher, in_axes=in_axes)
        answers.append((query, shortlist[np.argsort(-scores)]))
        print(f"{' →'.join(QUESTIONS[i])}: {PASSAGES[shortlist[scores.argmax()]]}")

    # The inner product of the query with each token's gradient is the derivative of its loss along the query.
    @jax.jit
    def along_the_query(trained: Any, query: Any, frozen: Any) -> jax.Array:
        return jax.jvp(lambda trained: losses(trained, frozen, tokens, mask), (trained,), (query,))[1]

    query, order = answers[0]
    words = [[tokenizer.decode([token]) for token in tokens[j, 1:][mask[j]].tolist()] for j in order]
    options.out.mkdir(parents=True, exist_ok=True)
    draw(words, np.asarray(along_the_query(trained, query, frozen))[order], options.out / "passages.png")


if __name__ == "__main__":
    main()
