"""Language models as they are trained at scale: scanned, checkpointed and sharded, with bfloat16 products.

They are shapes only, on H100s that are compiled for and never run. Parameters are float32.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pergrad
from benchmarks.estimates import roofline
from benchmarks.models.shared_work import chunked_loss

HALF = jnp.bfloat16
STACKS = {"embed": None, "layers": 0, "last": None, "head": None}


class Llama(NamedTuple):
    """`mesh` is the number of FSDP shards by that of tensor-parallel ones.

    With `chunk`, the head takes that many tokens at a time.
    """

    width: int
    hidden: int
    layers: int
    heads: int
    tokens: int
    batch: int
    mesh: tuple[int, int] = (1, 1)
    vocabulary: int = 128256
    groups: int = 8
    chunk: int | None = None


ALL = {
    "llama_1b": Llama(2048, 8192, 16, 32, tokens=2048, batch=4),
    "llama_8b_fsdp": Llama(4096, 14336, 32, 32, tokens=4096, batch=16, mesh=(8, 1)),
    "llama_8b_2d": Llama(4096, 14336, 32, 32, tokens=4096, batch=8, mesh=(4, 2)),
}
ALL |= {f"{name}_chunked": config._replace(chunk=512) for name, config in ALL.items()}


def rms_norm(x: jax.Array, gain: jax.Array) -> jax.Array:
    x = x.astype(jnp.float32)
    return (x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-6) * gain).astype(HALF)


def attend(q: jax.Array, k: jax.Array, v: jax.Array) -> jax.Array:
    """Linear attention, which is nearly free.

    A fused kernel does not compile without a device, and the traffic of an unfused one would hide our cost.
    """
    m, t, groups, size = k.shape
    memory = jnp.einsum("mtgk,mtgv->mgkv", k, v)
    return jnp.einsum("mtgnk,mgkv->mtgnv", q.reshape(m, t, groups, -1, size), memory).reshape(m, t, -1)


class Model:
    """`loss(params, tokens)`, with `params` and `tokens` as sharded shapes."""

    def __init__(self, config: Llama) -> None:
        self.config = config
        devices = np.reshape(roofline.devices(config.mesh[0] * config.mesh[1]), config.mesh)
        self.mesh = jax.sharding.Mesh(devices, ("data", "model"))
        d, f, n = config.width, config.hidden, config.layers
        kv = config.groups * d // config.heads

        def up(*shape: int) -> jax.ShapeDtypeStruct:
            return self.array(shape, *[None] * (len(shape) - 2), "data", "model")

        def down(*shape: int) -> jax.ShapeDtypeStruct:
            return self.array(shape, *[None] * (len(shape) - 2), "model", "data")

        layers = {"q": up(n, d, d), "k": up(n, d, kv), "v": up(n, d, kv), "o": down(n, d, d)}
        layers |= {"gate": up(n, d, f), "up": up(n, d, f), "down": down(n, f, d)}
        layers |= {"before_attention": self.array((n, d)), "before_mlp": self.array((n, d))}
        words = config.vocabulary
        self.params = {
            "embed": down(words, d),
            "layers": layers,
            "last": self.array((d,)),
            "head": up(d, words),
        }
        self.tokens = self.array((config.batch, config.tokens), "data", dtype=jnp.int32)

    def array(self, shape: tuple[int, ...], *spec: Any, dtype: Any = jnp.float32) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.NamedSharding(self.mesh, jax.P(*spec)))

    def gathered(self, w: jax.Array, *spec: Any) -> jax.Array:
        return jax.lax.with_sharding_constraint(w.astype(HALF), jax.NamedSharding(self.mesh, jax.P(*spec)))

    def layer(self, x: jax.Array, p: Any) -> tuple[jax.Array, None]:
        def up(name: str, x: jax.Array) -> jax.Array:
            return x @ self.gathered(p[name], None, "model")

        def down(name: str, x: jax.Array) -> jax.Array:
            return x @ self.gathered(p[name], "model", None)

        h = rms_norm(x, p["before_attention"])
        in_heads = *x.shape[:2], -1, x.shape[2] // self.config.heads
        x += down("o", attend(*(up(name, h).reshape(in_heads) for name in "qkv")))
        h = rms_norm(x, p["before_mlp"])
        return x + down("down", jax.nn.silu(up("gate", h)) * up("up", h)), None

    def loss(self, p: Any, tokens: jax.Array) -> jax.Array:
        x = self.gathered(p["embed"], "model", None)[tokens]
        x, _ = jax.lax.scan(jax.checkpoint(self.layer), x, p["layers"])
        x, head = rms_norm(x, p["last"]), self.gathered(p["head"], None, "model")
        if self.config.chunk:
            return chunked_loss(x, head, jnp.roll(tokens, -1, 1), self.config.chunk)
        logits = (x @ head).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.roll(tokens, -1, 1)).mean()

    def cost(self, function: Callable[..., Any]) -> roofline.Cost:
        like_params = jax.tree.map(lambda x: x.sharding, self.params)
        return roofline.cost(function, self.params, self.tokens, out_shardings=like_params)

    def ways(self) -> dict[str, Callable[..., Any]]:
        """`jax.grad`, and the three ways to a clipped sum."""

        def summed(rule: pergrad.Rule, **options: Any) -> Callable[..., Any]:
            return lambda p, tokens: pergrad.grad(self.loss, rule, **options)(p, tokens)[0]

        bounds = dict.fromkeys(STACKS, 1.0) | {"layers": np.ones(self.config.layers)}
        return {
            "`jax.grad`": jax.grad(self.loss),
            "a bound for each layer": summed(pergrad.clip_per_layer(bounds), stacks=STACKS),
            "one bound": summed(pergrad.clip(1.0)),
            "`recompute`": summed(pergrad.clip(1.0), recompute=True),
        }

    def with_and_without_noise(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The sum with a bound for each layer, and its noisy mean from a secret key."""
        summed = self.ways()["a bound for each layer"]

        def noisy(p: Any, tokens: jax.Array) -> Any:
            key = jnp.arange(8, dtype=jnp.uint32)
            noise = pergrad.add_dp_noise(
                pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=key
            )
            return noise.update(summed(p, tokens), noise.init(p))[0]

        return summed, noisy

    @property
    def shard_bytes(self) -> int:
        """One device's part of the gradient."""
        return sum(4 * math.prod(x.sharding.shard_shape(x.shape)) for x in jax.tree.leaves(self.params))
