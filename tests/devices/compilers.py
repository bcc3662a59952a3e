"""Small programs that between them take every method, and their compilation by XLA for an accelerator."""

import jax
import jax.numpy as jnp
from jax import lax

import pergrad
from benchmarks import with_pergrad
from benchmarks.estimates import roofline, tpu
from pergrad._privacy import keys
from tests import hardware
from tests.models import every_method, in_type
from tests.reference import normal, weight


def functions_of_weights():
    """A penalty, a mask, a merged adapter in a checkpointed stack, and two equal layers."""

    def loss(p, x):
        def layer(h, stack):
            return jnp.tanh(h @ (stack["base"] + stack["a"] @ stack["b"])), None

        h = jnp.tanh(jnp.tanh(x @ p["first"]) @ p["second"])
        h = lax.scan(jax.checkpoint(layer), h, p["stack"])[0]
        h = jnp.tanh(h @ p["decayed"]) @ jnp.tanh(p["squashed"])
        return jnp.sin(h).mean() + 1e-3 * (p["decayed"] ** 2).sum()

    params = {name: weight(0, 128, 128) for name in ("first", "second", "decayed", "squashed")}
    params["stack"] = {"base": weight(1, 2, 128, 128), "a": weight(2, 2, 128, 4), "b": weight(3, 2, 4, 128)}
    return loss, params, normal(4, 8, 4, 128)


def wide():
    """One leaf is large enough to be drawn alone where there are several devices."""
    return (
        lambda p, x: jnp.tanh(x @ p["w"] + p["b"]).mean(),
        {"w": weight(0, 70, 512), "b": normal(1, 512)},
        normal(2, 8, 70),
    )


def readme():
    def loss(params, batch):
        x, y = batch
        return ((jnp.tanh(x @ params["w1"]) @ params["w2"] - y) ** 2).mean()

    return loss, {"w1": jnp.eye(8, 32), "w2": jnp.ones((32, 1))}, (normal(0, 64, 8), jnp.zeros((64, 1)))


def by_layer(loss):
    def summed(params, batch):
        stacks = {name: 0 if name == "stack" else None for name in params}
        rule = pergrad.clip_per_layer(dict.fromkeys(params, 1.0) | {"stack": jnp.ones(2)})
        return pergrad.grad(loss, rule, stacks=stacks)(params, batch)[0]

    return summed


def with_secret_noise(loss):
    """The key's data comes from the parameters, so that the compiler cannot work the noise out itself."""

    def step(params, batch):
        words = jnp.resize(jax.tree.leaves(params)[0], 8).astype(jnp.uint32)
        sample_key, loss_key, noise_key = jax.random.split(keys.from_words(words), 3)
        tx = pergrad.dp_aggregate(
            pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=8, key=noise_key
        )
        grads, stats = pergrad.per_example_grads(loss)(params, batch)
        options = dict(quantile=0.5, rate=0.2, count_noise=1.0, expected_batch_size=8)
        bound = pergrad.adapt_bound(loss_key, 1.0, stats.norm, **options)
        return tx.update(grads, tx.init(params))[0], bound, jax.random.bits(sample_key, (2, 2048))

    return step


MODELS = {
    "layers": lambda: every_method(8, scale=8)[:3],
    "functions": functions_of_weights,
    "readme": readme,
    "wide": wide,
}
WAYS = {
    "optax": with_pergrad.through_optax,
    "recomputed microbatches": lambda loss: with_pergrad.clipped(loss, recompute=True, microbatch_size=4),
}


def compile_for(target, model, dtype, way, exported_from=None):
    """The name of the device that the program was compiled for."""
    loss, *args = MODELS[model]()
    function = (WAYS | {"by layer": by_layer, "noise": with_secret_noise})[way](in_type(loss, dtype))
    if exported_from:
        with hardware.tracing_for(exported_from):
            platforms = ["tpu" if target == "v5e" else "cuda"]
            function = jax.export.export(jax.jit(function), platforms=platforms)(*args).call
    if target == "v5e":
        compiled = tpu.compile_for_tpu(function, *args)
    else:
        compiled = roofline.compile_for({"h100": roofline.TARGET, "t4": roofline.T4}[target], function, *args)
    return next(iter(jax.tree.leaves(compiled.output_shardings)[0].device_set)).platform
