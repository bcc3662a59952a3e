"""Functions of a weight as people write them, and the methods that they take."""

import jax.numpy as jnp
from jax import lax

from tests.reference import ids, normal, weight


def unit(w):
    return w / jnp.linalg.norm(w, axis=0)


def standardised(w):
    axes = tuple(range(w.ndim - 1))
    return (w - w.mean(axes)) * lax.rsqrt(w.var(axes) * w[..., 0].size + 1e-4)


def convolve(x, w):
    return lax.conv_general_dilated(x, w, (1,), "SAME", dimension_numbers=("NWC", "WIO", "NWC"))


def dora(p, stop):
    v = p["w"] + p["a"] @ p["b"]
    return p["gain"] * v / stop(jnp.linalg.norm(v, axis=0))


ADAPTED = {"w": (64, 64), "a": (64, 8), "b": (8, 64)}

IDIOMS = {
    "penalty": (lambda p, x, i: x @ p["w"] + 5e-3 * (p["w"] ** 2).sum(), {"w": (64, 64)}, "gram"),
    "penalty on a table": (
        lambda p, x, i: p["w"][i] + 1e-3 * abs(p["w"]).sum(),
        {"w": (64, 64)},
        "embedding",
    ),
    "normalised tied table": (lambda p, x, i: unit(p["w"].T).T[i] @ unit(p["w"].T), {"w": (64, 64)}, "gram"),
    "standardised kernel": (lambda p, x, i: convolve(x, standardised(p["w"])), {"w": (3, 64, 64)}, "gram"),
    "adapter in three axes": (
        lambda p, x, i: jnp.einsum("btd,ndh->bnth", x, p["w"] + 2 * (p["a"] @ p["b"])),
        {"w": (2, 64, 32), "a": (2, 64, 8), "b": (8, 32)},
        "gram",
    ),
    "adapter on a kernel": (
        lambda p, x, i: convolve(x, p["w"] + (p["a"] @ p["b"]).reshape(3, 64, 64)),
        {"w": (3, 64, 64), "a": (192, 8), "b": (8, 64)},
        "gram",
    ),
    "adapter on a table": (
        lambda p, x, i: (p["w"] + p["a"] @ p["b"])[i],
        ADAPTED,
        {"a": "embedding", "b": "gram"},
    ),
    "adapter in a branch": (
        lambda p, x, i: lax.cond(i[0, 0] > 1, lambda: x @ (p["w"] + p["a"] @ p["b"]), lambda: x),
        ADAPTED,
        "gram",
    ),
    "DoRA": (
        lambda p, x, i: x @ dora(p, lambda n: n),
        ADAPTED | {"gain": (64,)},
        {"w": "gram", "gain": "direct"},
    ),
    "DoRA, detached": (
        lambda p, x, i: x @ dora(p, lax.stop_gradient),
        ADAPTED | {"gain": (64,)},
        {"a": "gram"},
    ),
    "complex": (
        lambda p, x, i: abs(x @ (p["re"] + 1j * p["im"]) + 1j),
        {"re": (64, 64), "im": (64, 64)},
        "gram",
    ),
    "fused and split": (
        lambda p, x, i: x @ unit(p["w"])[:, :32] * (x @ unit(p["w"])[:, 32:]),
        {"w": (64, 64)},
        "gram",
    ),
    "layers picked from a stack": (
        lambda p, x, i: x @ (v := jnp.sin(p["w"]))[0] @ v[2].T,
        {"w": (3, 64, 64)},
        "gram",
    ),
    "counted loop": (
        lambda p, x, i: lax.fori_loop(0, 2, lambda k, x: jnp.tanh(x @ unit(p["w"][k])), x),
        {"w": (2, 64, 64)},
        "gram",
    ),
    "masked in a counted loop": (
        lambda p, x, i: lax.fori_loop(0, 2, lambda k, x: jnp.tanh(x @ jnp.cumsum(p["w"][k] / 8, 0)), x),
        {"w": (2, 64, 64)},
        "chunked",
    ),
}


def idiom(name, m):
    apply, shapes, expect = IDIOMS[name]
    params = {name: weight(i, *shape) for i, (name, shape) in enumerate(shapes.items())}
    return (lambda *a: jnp.sin(apply(*a)).sum()), params, normal(7, m, 2, 64), ids(8, 4, m, 2), expect
