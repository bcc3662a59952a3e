"""GPT-2 in Flax, with the weights of `distilbert/distilgpt2` from Hugging Face."""

import json
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
from flax.traverse_util import unflatten_dict
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import CompiledTokenizer, Tokenizer

REPOSITORY = "distilbert/distilgpt2"


class Block(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width = x.shape[-1]
        qkv = nn.Dense(3 * width, name="attn_c_attn")(nn.LayerNorm(1e-5, name="ln_1")(x))
        q, k, v = jax.numpy.split(qkv.reshape(*x.shape[:2], 3 * self.heads, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += nn.Dense(width, name="attn_c_proj")(attended.reshape(x.shape))
        hidden = nn.Dense(4 * width, name="mlp_c_fc")(nn.LayerNorm(1e-5, name="ln_2")(x))
        return x + nn.Dense(width, name="mlp_c_proj")(nn.gelu(hidden))


class GPT2(nn.Module):
    vocab_size: int
    n_positions: int
    n_embd: int
    n_head: int
    n_layer: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        words = nn.Embed(self.vocab_size, self.n_embd, name="wte")
        positions = nn.Embed(self.n_positions, self.n_embd, name="wpe")
        x = words(tokens) + positions(jax.numpy.arange(tokens.shape[1]))
        for i in range(self.n_layer):
            x = Block(self.n_head, name=f"h_{i}")(x)
        return words.attend(nn.LayerNorm(1e-5, name="ln_f")(x))


def load() -> tuple[GPT2, Any, CompiledTokenizer]:
    """The model, its parameters and its tokenizer. The first call downloads 350 MB."""
    config = json.loads(Path(hf_hub_download(REPOSITORY, "config.json")).read_text())
    model = GPT2(*(config[name] for name in ("vocab_size", "n_positions", "n_embd", "n_head", "n_layer")))
    params = {}
    for name, array in load_file(hf_hub_download(REPOSITORY, "model.safetensors")).items():
        *path, kind = name.removeprefix("transformer.").split(".")
        if path[-1] in ("attn", "lm_head"):  # A stored causal mask, and a copy of the tied table.
            continue
        modules = (f"h_{path[1]}", "_".join(path[2:])) if path[0] == "h" else (path[0],)
        if kind == "weight":
            kind = "embedding" if path[0] in ("wte", "wpe") else "scale" if array.ndim == 1 else "kernel"
        params["params", *modules, kind] = jax.device_put(array)
    return (
        model,
        unflatten_dict(params),
        Tokenizer.from_file(hf_hub_download(REPOSITORY, "tokenizer.json")).compile(),
    )
