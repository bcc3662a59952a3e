"""Random models at realistic sizes, as shapes. They are compiled, and never run.

A model is a chain of layers on `[1, T, width]`. Each layer may get its weight through a function, and may be
checkpointed, repeated in a loop, stacked in a scan, or applied to a few positions at a time.
"""

import random
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

CHANNELS_LAST = "NWC", "WIO", "NWC"


def convolution(h, w, **options):
    return lax.conv_general_dilated(h, w, (1,), "SAME", dimension_numbers=CHANNELS_LAST, **options)


def recurrence(h, w, wrap=lambda step: step):
    def step(state, x):
        return (jnp.tanh(state @ w + x),) * 2

    return lax.scan(wrap(step), h[:, 0], h.swapaxes(0, 1))[1].swapaxes(0, 1)


def layers(d):
    """Each is the shape of a weight, and a function of `(h, weight)`."""
    return {
        "dense": ((d, d), jnp.matmul),
        "wide": ((d, 4 * d), lambda h, w: jax.nn.gelu(h @ w) @ w.T),
        "narrow": ((d, 8), lambda h, w: h * (h @ w).sum(-1, keepdims=True)),
        "head": ((d, 4000), lambda h, w: h * jax.nn.logsumexp(h @ w, -1, keepdims=True)),
        "table": ((4000, d), lambda h, w: h + w[h.argmax(-1)]),
        "convolution": ((9, d, d), convolution),
        "depthwise": ((7, 1, d), partial(convolution, feature_group_count=d)),
        "transposed": ((4, d, d), lambda h, w: lax.conv_transpose(h, w, (2,), "SAME")[:, ::2]),
        "recurrence": ((d, d), recurrence),
        "checkpointed recurrence": ((d, d), partial(recurrence, wrap=jax.checkpoint)),
    }


FUNCTIONS = {
    "plain": lambda w, gain: w,
    "scaled": lambda w, gain: w * gain,
    "normalised": lambda w, gain: gain * w / jnp.linalg.norm(w, axis=0),
    "squashed": lambda w, gain: jnp.tanh(w),
}


def in_chunks(layer, h, p):
    chunks = h.reshape(-1, 1, min(h.shape[1], 32), h.shape[2])
    return lax.map(jax.checkpoint(lambda x: layer(x, p)), chunks).reshape(h.shape)


CONTROL = {
    "once": lambda layer, h, p: layer(h, p),
    "checkpointed": lambda layer, h, p: jax.checkpoint(layer)(h, p),
    "repeated": lambda layer, h, p: lax.fori_loop(0, 6, lambda _, h: jax.checkpoint(layer)(h, p), h),
    "unrolled": lambda layer, h, p: jax.checkpoint(layer)(jax.checkpoint(layer)(layer(h, p), p), p),
    "stacked": lambda layer, h, p: lax.scan(jax.checkpoint(lambda h, p: (layer(h, p), None)), h, p)[0],
    "in chunks": in_chunks,
}


def architecture(seed):
    """`(a description, loss, params, batch)`."""
    choose = random.Random(seed).choice
    d, t, m = choose([32, 128, 512]), choose([1, 16, 128, 1024]), choose([4, 32])
    names, chain, params = [], [], []
    for _ in range(choose([1, 1, 2, 3])):
        kind, function = choose(list(layers(d))), choose(["plain"] * 3 + list(FUNCTIONS))
        control = choose(list(CONTROL))
        shape, apply = layers(d)[kind]

        def layer(h, p, apply=apply, function=FUNCTIONS[function]):
            return jnp.tanh(apply(h, function(*p)))

        stack = (4,) * (control == "stacked")
        params.append([jax.ShapeDtypeStruct(stack + own, "float32") for own in (shape, shape[-1:])])
        chain.append(partial(CONTROL[control], layer))
        names.append(f"{function} {kind}, {control}")

    def loss(params, h):
        for layer, p in zip(chain, params, strict=True):
            h = layer(h, p)
        return (h**2).mean()

    return (
        f"m={m}, T={t}, width {d}: " + "; ".join(names),
        loss,
        params,
        jax.ShapeDtypeStruct((m, t, d), "float32"),
    )
