"""A small model in which every method occurs."""

import jax
import jax.numpy as jnp
from jax import lax

from tests.reference import ids, normal, weight

METHODS = {
    "positions": "embedding",
    "tied": "gram",
    "kernel": "gram",
    "stack": "gram",
    "narrow": "direct",
    "bias": "direct",
    "head": "outer",
}


def loss(p, batch):
    h = p["tied"][batch["tokens"]] + p["positions"][batch["tokens"] // 2] + batch["x"]
    h = lax.conv_general_dilated(h, p["kernel"], (1,), "SAME", dimension_numbers=("NWC", "WIO", "NWC"))
    h, _ = lax.scan(lambda h, w: (jnp.sin(h @ w), None), jnp.sin(h + p["bias"]), p["stack"])
    outputs = h @ p["tied"].T, h @ p["narrow"], h.mean(1) @ p["head"]
    return sum(jnp.sin(z).real.mean() for z in outputs)


def every_method(m, scale=1):
    """`(loss, params, a batch of m, the method of each leaf)`. `scale` multiplies the widths."""
    shapes = {
        "positions": (20, 16),
        "tied": (40, 16),
        "kernel": (3, 16, 16),
        "stack": (2, 16, 16),
        "narrow": (16, 2),
        "bias": (16,),
        "head": (16, 4),
    }
    shapes = {name: [n * scale if n >= 16 else n for n in shape] for name, shape in shapes.items()}
    params = {name: weight(i, *shape) for i, (name, shape) in enumerate(shapes.items())}
    return loss, params, {"tokens": ids(7, 6, m, 3), "x": normal(8, m, 3, 16 * scale) / 2}, METHODS


def in_type(loss, dtype):
    """`loss` with its parameters and inputs cast to `dtype`."""

    def cast(x):
        return x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return lambda *args: loss(*jax.tree.map(cast, args)).astype(jnp.float32)
