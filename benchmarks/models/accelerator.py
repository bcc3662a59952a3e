"""Models of the size that people train on one accelerator. Each gives `(loss_fn, params, batch)`.

Parameters are float32. All but `wide_resnet` compute in bfloat16.
"""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.models.stock import Workload, supervised

HALF = jnp.bfloat16


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None = None) -> tuple[jax.Array, None]:
        d = x.shape[-1]
        x += nn.MultiHeadDotProductAttention(d // 64, dtype=HALF)(nn.LayerNorm(dtype=HALF)(x))
        return x + nn.Dense(d, dtype=HALF)(
            nn.gelu(nn.Dense(4 * d, dtype=HALF)(nn.LayerNorm(dtype=HALF)(x)))
        ), None


def stack(x: jax.Array, layers: int, remat: bool = False) -> jax.Array:
    block = nn.remat(Block) if remat else Block
    return nn.scan(block, variable_axes={"params": 0}, split_rngs={"params": True}, length=layers)()(x, None)[
        0
    ]


class GPT(nn.Module):
    d: int
    layers: int
    remat: bool = False

    @nn.compact
    def __call__(self, t: jax.Array) -> jax.Array:
        embed = nn.Embed(50304, self.d, dtype=HALF)
        x = embed(t) + self.param("pos", nn.initializers.zeros, (t.shape[1], self.d)).astype(HALF)
        return embed.attend(nn.LayerNorm(dtype=HALF)(stack(x, self.layers, self.remat)))


class ViT(nn.Module):
    """ViT-B/16's layers, a third as many, written out and not scanned."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Conv(768, (16, 16), strides=16, dtype=HALF)(x).reshape(len(x), -1, 768)
        for _ in range(4):
            x, _ = Block()(x)
        return nn.Dense(1000, dtype=HALF)(nn.LayerNorm(dtype=HALF)(x).mean(1))


class WideResNet(nn.Module):
    """WRN-16-4 with group normalisation."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Conv(16, (3, 3))(x)
        for width, stride in (64, 1), (64, 1), (128, 2), (128, 1), (256, 2), (256, 1):
            h = nn.relu(nn.GroupNorm(16)(x))
            skip = x if x.shape[-1] == width else nn.Conv(width, (1, 1), stride)(h)
            x = skip + nn.Conv(width, (3, 3))(nn.relu(nn.GroupNorm(16)(nn.Conv(width, (3, 3), stride)(h))))
        return nn.Dense(10)(nn.relu(nn.GroupNorm(16)(x)).mean((1, 2)))


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(6):
            x = nn.relu(nn.Dense(4096, dtype=HALF)(x))
        return nn.Dense(1000, dtype=HALF)(x)


def gpt(m: int, t: int, *config: Any, abstract: bool = False) -> Workload:
    return supervised(GPT(*config), (m, t), 50304, 50304, abstract)


def labelled(model: nn.Module, classes: int, *shape: int, abstract: bool = False) -> Workload:
    return supervised(model, shape, None, classes, abstract)


ALL = {
    "mlp": partial(labelled, MLP(), 1000, 4096, 4096),
    "gpt2_large": partial(gpt, 32, 128, 1280, 36),
    "gpt2_long": partial(gpt, 8, 1024, 768, 12, True),
    "vit": partial(labelled, ViT(), 1000, 128, 224, 224, 3),
    "wide_resnet": partial(labelled, WideResNet(), 10, 256, 32, 32, 3),
}
