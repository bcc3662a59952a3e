"""Models in which the obvious factors are larger than the gradients, or work is the same for all examples."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.random import key, normal

from benchmarks.models.stock import Workload


def chunked_loss(h: jax.Array, head: jax.Array, labels: jax.Array, size: int) -> jax.Array:
    """A language model's cross-entropy, `size` tokens at a time, so that no array holds all the logits."""

    @jax.checkpoint
    def of_chunk(chunk: Any) -> jax.Array:
        logits = (chunk[0] @ head).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(logits, chunk[1]).mean()

    def in_chunks(x: jax.Array) -> jax.Array:
        return x.reshape(len(x), -1, size, *x.shape[2:]).swapaxes(0, 1)

    return lax.map(of_chunk, (in_chunks(h), in_chunks(labels))).mean()


def chunked_head(
    m: int = 4, t: int = 5120, d: int = 256, words: int = 32_000, tied: bool = False
) -> Workload:
    def loss(p: Any, batch: Any) -> jax.Array:
        h = jnp.tanh(p["table"][batch[0]] @ p["hidden"])
        return chunked_loss(h, p["table"].T if tied else p["head"], batch[1], 128)

    shapes = {"table": (words, d), "hidden": (d, d)} | ({} if tied else {"head": (d, words)})
    params = {name: normal(key(i), shape) / 16 for i, (name, shape) in enumerate(shapes.items())}
    return loss, params, tuple(jax.random.randint(key(i), (m, t), 0, words) for i in (3, 4))


def s4d(m: int = 64, t: int = 1024, h: int = 256, n: int = 32) -> Workload:
    """A diagonal state-space layer (Gu and others, 2022), whose kernel is applied by FFT."""

    def loss(p: Any, batch: Any) -> jax.Array:
        a = (-jnp.exp(p["decay"]) + 1j * p["frequency"]) * jnp.exp(p["step"])[:, None]
        c = p["c"][..., 0] + 1j * p["c"][..., 1]
        kernel = jnp.einsum("hn,hnt->th", c, jnp.exp(a[..., None] * jnp.arange(t))).real
        spectrum = jnp.fft.rfft(batch[0], 2 * t, 1) * jnp.fft.rfft(kernel, 2 * t, 0)
        logits = nn.gelu(jnp.fft.irfft(spectrum, 2 * t, 1)[:, :t]).mean(1) @ p["head"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    shapes = {"decay": (h, n), "frequency": (h, n), "c": (h, n, 2), "head": (h, 10)}
    params = {name: normal(key(i), shape) / 8 for i, (name, shape) in enumerate(shapes.items())}
    params["step"] = jnp.linspace(-7, -2, h)
    return loss, params, (normal(key(5), (m, t, h)), jax.random.randint(key(6), (m,), 0, 10))


def generator(m: int = 32, channels: int = 512) -> Workload:
    """One layer of a DCGAN generator: a transposed convolution from 8×8 pixels to 16×16."""
    layer = nn.ConvTranspose(channels // 2, (4, 4), (2, 2))

    def loss(p: Any, batch: Any) -> jax.Array:
        return ((jnp.tanh(layer.apply(p, batch[0])) - batch[1]) ** 2).mean()

    x = normal(key(1), (m, 8, 8, channels))
    return loss, layer.init(key(0), x), (x, normal(key(2), (m, 16, 16, channels // 2)))


ALL = {f.__name__: f for f in (chunked_head, s4d, generator)}
