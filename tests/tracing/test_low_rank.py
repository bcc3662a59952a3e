"""LoRA with the update merged into the weight."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import pergrad
from tests.reference import assert_close, check, memory, normal, weight

MERGED = {
    "plain": lambda p, x: x @ (p["w"] + p["a"] @ p["b"]),
    "scaled": lambda p, x: x @ ((0.5 * (p["a"] @ p["b"]) / jnp.sqrt(3.0) + p["w"]) * 2),
    "transposed": lambda p, x: (x @ (p["w"] + p["a"] @ p["b"])) @ (p["w"] + p["a"] @ p["b"]).T,
    "on the left": lambda p, x: jnp.einsum("qp,mtp->mtq", p["w"].T + p["b"].T @ p["a"].T, x),
    "in a loop": lambda p, x: lax.fori_loop(
        0, 1, lambda _, x: jnp.tanh(x @ (p["w"] + p["a"] @ p["b"])) @ p["w"].T, x
    ),
}


def problem(name, m, width, rank=8):
    params = {
        "first": weight(0, width, width),
        "w": weight(1, width, width + 8),
        "a": weight(2, width, rank),
        "b": weight(3, rank, width + 8),
    }
    return (lambda p, x: jnp.sin(MERGED[name](p, x @ p["first"])).sum()), params, normal(4, m, 2, width)


@pytest.mark.parametrize("name", MERGED)
def test_merged_update(name):
    check(*problem(name, 4, 24), expect="gram")


def test_no_gradient_of_the_merged_weight_is_formed():
    loss, params, x = problem("plain", 64, 256)
    assert memory(pergrad.grad(loss, pergrad.clip(1.0)), params, x) < 16 * params["w"].nbytes


def test_second_derivatives_are_kept():
    loss, params, x = problem("scaled", 1, 24)

    def by_hand(params):
        return sum((g**2).sum() for g in jax.grad(loss)(params, x).values())

    ours = jax.jit(jax.grad(lambda p: pergrad.grad_norms(loss)(p, x).norm[0] ** 2))
    assert_close(ours(params), jax.jit(jax.grad(by_hand))(params))
