"""Rank sentences by the norm of their gradient in DistilGPT2. Give your own as arguments."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import gpt2
import jax
import numpy as np
import optax

import pergrad

SENTENCES = [
    "The president of the United States said on Tuesday that he would sign the bill.",
    "Thank you very much for your time.",
    "One, two, three, four, five, six, seven, eight, nine, ten.",
    "The cat sat on the mat.",
    "Mat the on sat cat the.",
    "Purple theorems marinate beneath the reluctant trombone.",
    "Der Zug nach Hamburg fährt heute von Gleis sieben.",
    "for i in range(10): print(i)",
]


def encode(tokenizer: Any, sentences: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Tokens `[m, T + 1]` that begin with the end-of-text token, and a mask `[m, T]` of real targets."""
    rows = [list(tokenizer.encode(sentence).ids) for sentence in sentences]
    lengths = np.array([len(row) for row in rows])
    (end,) = tokenizer.encode("<|endoftext|>").ids
    tokens = np.array([[end, *row] + [end] * (lengths.max() - len(row)) for row in rows])
    return tokens, np.arange(lengths.max()) < lengths[:, None]


def language_loss(model: gpt2.GPT2) -> Callable[..., jax.Array]:
    def loss_fn(params: Any, tokens: jax.Array, mask: jax.Array) -> jax.Array:
        logits = model.apply(params, tokens[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean(where=mask)

    return loss_fn


def main() -> None:
    sentences = sys.argv[1:] or SENTENCES
    model, params, tokenizer = gpt2.load()
    stats = jax.jit(pergrad.grad_norms(language_loss(model)))(params, *encode(tokenizer, sentences))
    print("  norm   loss  sentence")
    for j in np.argsort(-stats.norm):
        print(f"{stats.norm[j]:6.1f} {stats.loss[j]:6.2f}  {sentences[j]}")


if __name__ == "__main__":
    main()
