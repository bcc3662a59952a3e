"""Transformers as they are trained on a GPU: float32 parameters, bfloat16 products and cuDNN's attention."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from benchmarks.measure import Function, Way
from benchmarks.models.stock import Workload

HALF, FULL = jnp.bfloat16, jnp.float32
HEAD_SIZE, PATCH_SIZE = 64, 16 * 16 * 3
Shapes = dict[str, tuple[int, ...]]


class Config(NamedTuple):
    batch: int
    tokens: int
    width: int
    layers: int
    vocabulary: int = 0  # Without one, the inputs are an image's patches.
    classes: int = 0  # Without them, attention is causal and a tied head predicts a token at each position.
    hidden: int = 0  # With it, the layer is Llama's: gated, with grouped queries and no biases.
    scan: bool = False
    remat: bool = False
    lora: int = 0  # The adapters' rank. With them, the other weights are frozen in bfloat16.

    def tiny(self) -> "Config":
        small = self._replace(batch=4, tokens=8 if self.tokens < 200 else 64, layers=2)
        width = HEAD_SIZE * (4 if self.hidden else 1)
        return small._replace(width=width, vocabulary=min(self.vocabulary, 96), hidden=min(self.hidden, 64))


class Operations:
    """Every use of a matrix. `peers.by_hand` overrides them to keep activations and cotangents."""

    def product(self, x: jax.Array, w: Any) -> jax.Array:
        return x @ w.astype(HALF)

    def look_up(self, table: Any, tokens: jax.Array) -> jax.Array:
        return table[tokens].astype(HALF)

    def tied_head(self, x: jax.Array, table: Any) -> jax.Array:
        return x @ table.astype(HALF).T


def losses(config: Config, ops: Operations, params: Any, batch: Any) -> jax.Array:
    """Each example's cross-entropy."""
    inputs, labels = batch
    if config.vocabulary:
        x = ops.look_up(params["table"], inputs)
    else:
        x = ops.product(inputs.astype(HALF), params["patch"])
    if "position" in params:
        x += params["position"].astype(HALF)

    layer = partial(_layer, config, ops)
    layer = jax.checkpoint(layer) if config.remat else layer
    if config.scan:
        x, _ = jax.lax.scan(layer, x, params["layers"])
    else:
        for weights in params["layers"]:
            x, _ = layer(x, weights)

    x = _norm(config, x, params, "scale")
    if config.classes:
        logits = ops.product(x.mean(1, keepdims=True), params["head"])[:, 0]
    else:
        logits = ops.tied_head(x, params["table"])
    entropies = optax.softmax_cross_entropy_with_integer_labels(logits.astype(FULL), labels)
    return entropies.reshape(len(x), -1).mean(1)


def _layer(config: Config, ops: Operations, x: jax.Array, weights: Any) -> tuple[jax.Array, None]:
    def dense(x: jax.Array, name: str) -> jax.Array:
        y = ops.product(x, weights[name])
        if config.lora:
            y += ops.product(ops.product(x, weights[f"{name}_a"]), weights[f"{name}_b"])
        return y if config.hidden else y + weights[f"{name}_bias"].astype(HALF)

    h = _norm(config, x, weights, "scale1")
    qkv = [dense(h, name) for name in "qkv"] if config.hidden else jnp.split(dense(h, "qkv"), 3, -1)
    heads = [y.reshape(*y.shape[:2], -1, HEAD_SIZE) for y in qkv]
    kernel = "cudnn" if jax.default_backend() == "gpu" else "xla"
    attended = jax.nn.dot_product_attention(*heads, is_causal=not config.classes, implementation=kernel)
    x += dense(attended.reshape(x.shape), "o")

    h = _norm(config, x, weights, "scale2")
    h = jax.nn.silu(dense(h, "gate")) * dense(h, "up") if config.hidden else jax.nn.gelu(dense(h, "up"))
    return x + dense(h, "down"), None


def _norm(config: Config, x: jax.Array, weights: Any, name: str) -> jax.Array:
    """RMSNorm for Llama, and otherwise LayerNorm."""
    x = x.astype(FULL)
    if not config.hidden:
        x -= x.mean(-1, keepdims=True)
    x *= jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-6)
    return (x * weights[name] + weights.get(f"{name}_bias", 0)).astype(HALF)


def workload(config: Config, abstract: bool = False) -> Workload:
    def loss(params: Any, batch: Any) -> jax.Array:
        return losses(config, Operations(), params, batch).mean()

    def make() -> Any:
        return _parameters(config), _batch(config)

    return loss, *(jax.eval_shape(make) if abstract else make())


def on_adapters(way: Way, loss: Function) -> Function:
    """`way` for the adapters alone. The frozen weights stay arguments, so that they are not compiled in."""

    def run(params: Any, batch: Any) -> Any:
        def adapted(adapters: Any, batch: Any) -> jax.Array:
            return loss(params | {"layers": params["layers"] | adapters["layers"]}, batch)

        adapters = {name: w for name, w in params["layers"].items() if _is_adapter(name)}
        return way(adapted)({"layers": adapters}, batch)

    return run


def _is_adapter(name: str) -> bool:
    return name.endswith(("_a", "_b"))


def _layer_shapes(config: Config) -> Shapes:
    d, f = config.width, config.hidden
    gains: Shapes = dict(scale1=(d,), scale2=(d,))
    if not f:
        shapes = gains | dict(qkv=(d, 3 * d), o=(d, d), up=(d, 4 * d), down=(4 * d, d))
        return shapes | {f"{name}_bias": shape[-1:] for name, shape in shapes.items()}
    matrices = dict(q=(d, d), k=(d, d // 4), v=(d, d // 4), o=(d, d), gate=(d, f), up=(d, f), down=(f, d))
    shapes = gains | matrices
    if config.lora:
        for name, (inputs, outputs) in matrices.items():
            shapes |= {f"{name}_a": (inputs, config.lora), f"{name}_b": (config.lora, outputs)}
    return shapes


def _parameters(config: Config) -> Any:
    def drawn(seed: int, shapes: Shapes, *stack: int) -> dict[str, jax.Array]:
        arrays = {}
        for key, (name, shape) in zip(
            jax.random.split(jax.random.key(seed), len(shapes)), shapes.items(), strict=True
        ):
            dtype = HALF if config.lora and not _is_adapter(name) else FULL
            mean = 1 if name in ("scale", "scale1", "scale2") else 0
            arrays[name] = mean + 0.02 * jax.random.normal(key, (*stack, *shape), dtype)
        return arrays

    d = config.width
    ends: Shapes = {"scale": (d,)}
    ends |= {"table": (config.vocabulary, d)} if config.vocabulary else {"patch": (PATCH_SIZE, d)}
    if not config.hidden:
        ends["position"] = config.tokens, d
    if config.classes:
        ends["head"] = d, config.classes
    if config.scan:
        layers = drawn(3, _layer_shapes(config), config.layers)
    else:
        layers = [drawn(3 + i, _layer_shapes(config)) for i in range(config.layers)]
    return drawn(2, ends) | {"layers": layers}


def _batch(config: Config) -> tuple[jax.Array, jax.Array]:
    key, positions = jax.random.key, (config.batch, config.tokens)
    if config.vocabulary:
        inputs = jax.random.randint(key(0), positions, 0, config.vocabulary)
    else:
        inputs = jax.random.normal(key(0), (*positions, PATCH_SIZE))
    if config.classes:
        return inputs, jax.random.randint(key(1), positions[:1], 0, config.classes)
    return inputs, jax.random.randint(key(1), positions, 0, config.vocabulary)
