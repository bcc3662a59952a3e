"""Models whose weights are penalised, masked, standardised, adapted or routed to."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.random import key

from benchmarks.models.stock import Workload, cnn, gpt, mlp


def mlp_decay() -> Workload:
    loss, params, batch = mlp(128, 512)
    return (
        (lambda p, b: loss(p, b) + 1e-3 * sum((w**2).sum() for w in jax.tree.leaves(p) if w.ndim > 1)),
        params,
        batch,
    )


def mlp_pruned() -> Workload:
    loss, params, batch = mlp(128, 512)
    masks = jax.tree.map(lambda w: jax.random.bernoulli(key(3), 0.5, w.shape).astype(w.dtype), params)
    return (lambda p, b: loss(jax.tree.map(jnp.multiply, p, masks), b)), params, batch


def cnn_standardised() -> Workload:
    def standardise(w: jax.Array) -> jax.Array:
        inputs = tuple(range(w.ndim - 1))
        return (
            (w - w.mean(inputs)) * jax.lax.rsqrt(w.var(inputs) * w[..., 0].size + 1e-4) if w.ndim > 1 else w
        )

    loss, params, batch = cnn()
    return (lambda p, b: loss(jax.tree.map(standardise, p), b)), params, batch


def gpt_lora() -> Workload:
    """Rank-8 adapters merged into the frozen [d, heads, head_dim] query and value kernels."""
    loss, frozen, batch = gpt(t=16)
    flat = flatten_dict(frozen)
    adapted = [k for k in flat if k[-2:] in (("query", "kernel"), ("value", "kernel"))]
    params = [
        (jax.random.normal(key(i), (512, 8, 8)) / 23, jax.random.normal(key(i), (8, 64)) / 100)
        for i in range(len(adapted))
    ]

    def merged(p: Any, b: Any) -> jax.Array:
        return loss(
            unflatten_dict(
                flat | {k: flat[k] + 2 * (down @ up) for k, (down, up) in zip(adapted, p, strict=True)}
            ),
            b,
        )

    return merged, params, batch


def experts(m: int = 32, t: int = 16, d: int = 256, n: int = 8) -> Workload:
    """Each token goes to two of eight experts, by sorting and `ragged_dot`."""

    def loss(p: Any, b: Any) -> jax.Array:
        x = b[0].reshape(-1, d)
        gate, choice = jax.lax.top_k(jax.nn.softmax(x @ p["router"]), 2)
        order, sizes = jnp.argsort(choice.ravel()), jnp.bincount(choice.ravel(), length=n)
        h = jax.lax.ragged_dot(nn.gelu(jax.lax.ragged_dot(x[order // 2], p["up"], sizes)), p["down"], sizes)
        logits = (h[jnp.argsort(order)].reshape(-1, 2, d) * gate[..., None]).sum(1)
        return optax.softmax_cross_entropy_with_integer_labels(logits, b[1].ravel()).mean()

    shapes = {"router": (d, n), "up": (n, d, 2 * d), "down": (n, 2 * d, d)}
    params = {name: jax.random.normal(key(i), shape) / 16 for i, (name, shape) in enumerate(shapes.items())}
    return loss, params, (jax.random.normal(key(4), (m, t, d)), jax.random.randint(key(5), (m, t), 0, d))


ALL = {f.__name__: f for f in (mlp_decay, mlp_pruned, cnn_standardised, gpt_lora, experts)}
