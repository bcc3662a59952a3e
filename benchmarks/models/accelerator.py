"""Models of the size that people train on one accelerator. Each gives `(loss_fn, params, batch)`.

Parameters are float32. `wide_resnet`, `small_cnn`, `lstm` and `recommender` compute in float32, and the
others in bfloat16.
"""

from functools import partial
from typing import Any

import flax.linen as nn
import jax

from benchmarks.measure import Function, Way
from benchmarks.models import stock, transformer
from benchmarks.models.stock import Workload, supervised
from benchmarks.models.transformer import HALF, Config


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
    """Its attention is not fused, so it compiles for any accelerator without having one."""

    d: int
    layers: int
    remat: bool = False

    @nn.compact
    def __call__(self, t: jax.Array) -> jax.Array:
        embed = nn.Embed(50304, self.d, dtype=HALF)
        x = embed(t) + self.param("pos", nn.initializers.zeros, (t.shape[1], self.d)).astype(HALF)
        return embed.attend(nn.LayerNorm(dtype=HALF)(stack(x, self.layers, self.remat)))


class ResNet(nn.Module):
    """ResNet-18 with group normalisation."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def conv(x: jax.Array, width: int, size: int, stride: int = 1) -> jax.Array:
            x = nn.Conv(width, (size, size), stride, use_bias=False, dtype=HALF)(x)
            return nn.GroupNorm(32, dtype=HALF)(x)

        x = nn.max_pool(nn.relu(conv(x, 64, 7, 2)), (3, 3), (2, 2), "SAME")
        for width, stride in (64, 1), (64, 1), (128, 2), (128, 1), (256, 2), (256, 1), (512, 2), (512, 1):
            skip = x if stride == 1 else conv(x, width, 1, stride)
            x = nn.relu(skip + conv(nn.relu(conv(x, width, 3, stride)), width, 3))
        return nn.Dense(1000, dtype=HALF)(x.mean((1, 2)))


class ConvNeXt(nn.Module):
    """ConvNeXt-T's widths, with two blocks in each stage. A block's convolution is depthwise."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        norm, dense = partial(nn.LayerNorm, dtype=HALF), partial(nn.Dense, dtype=HALF)
        for width, patch in (96, 4), (192, 2), (384, 2), (768, 2):
            x = norm()(nn.Conv(width, (patch, patch), patch, dtype=HALF)(x))
            for _ in range(2):
                h = norm()(nn.Conv(width, (7, 7), feature_group_count=width, dtype=HALF)(x))
                x += dense(width)(nn.gelu(dense(4 * width)(h)))
        return dense(1000)(norm()(x.mean((1, 2))))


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
    width: int = 4096

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(6):
            x = nn.relu(nn.Dense(self.width, dtype=HALF)(x))
        return nn.Dense(1000, dtype=HALF)(x)


def gpt(m: int, t: int, *config: Any, abstract: bool = False) -> Workload:
    return supervised(GPT(*config), (m, t), 50304, 50304, abstract)


def labelled(model: nn.Module, classes: int, *shape: int, abstract: bool = False) -> Workload:
    return supervised(model, shape, None, classes, abstract)


_LLAMA = Config(4, 2048, 2048, 16, vocabulary=128256, hidden=8192, scan=True, remat=True)
TRANSFORMERS = {
    "bert": Config(64, 128, 768, 12, vocabulary=30528, classes=2),
    "vit": Config(128, 196, 768, 12, classes=1000),
    "gpt2": Config(16, 1024, 768, 12, vocabulary=50304),
    "gpt2_large": Config(32, 128, 1280, 36, vocabulary=50304, scan=True),
    "llama": _LLAMA,
    "llama_lora": _LLAMA._replace(batch=16, tokens=512, lora=16),
}
ALL = {
    "mlp": partial(labelled, MLP(), 1000, 4096, 4096),
    "recommender": partial(stock.recommender, 4096, 10**6),
    "lstm": partial(stock.lstm, 512, 64),
    "small_cnn": partial(stock.small_cnn, 2048),
    "wide_resnet": partial(labelled, WideResNet(), 10, 256, 32, 32, 3),
    "resnet": partial(labelled, ResNet(), 1000, 128, 224, 224, 3),
    "convnext": partial(labelled, ConvNeXt(), 1000, 64, 224, 224, 3),
    **{name: partial(transformer.workload, config) for name, config in TRANSFORMERS.items()},
}
TINY = {
    "mlp": partial(labelled, MLP(32), 1000, 8, 32),
    "recommender": partial(stock.recommender, 8, 100),
    "lstm": partial(stock.lstm, 4, 4),
    "small_cnn": partial(stock.small_cnn, 8),
    "wide_resnet": partial(labelled, WideResNet(), 10, 2, 8, 8, 3),
    "resnet": partial(labelled, ResNet(), 1000, 2, 32, 32, 3),
    "convnext": partial(labelled, ConvNeXt(), 1000, 2, 32, 32, 3),
    **{name: partial(transformer.workload, config.tiny()) for name, config in TRANSFORMERS.items()},
}


def workload(name: str, tiny: bool = False, abstract: bool = False) -> Workload:
    return (TINY if tiny else ALL)[name](abstract=abstract)


def on_trained_weights(name: str, way: Way, loss: Function) -> Function:
    """`way(loss)`, which leaves out the model's frozen weights if it has any."""
    has_adapters = name in TRANSFORMERS and TRANSFORMERS[name].lora
    return transformer.on_adapters(way, loss) if has_adapters else way(loss)
