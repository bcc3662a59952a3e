"""Views between a leaf and its use, and leaves that are used several times."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.flatten_util import ravel_pytree

import pergrad
from tests.reference import assert_factored, check, ids, normal, weight

VIEWS = {
    "transpose": lambda w, n: w.T,
    "reshape": lambda w, n: w.reshape(2, n // 2, n).transpose(1, 0, 2).reshape(n, n),
    "squeeze and expand": lambda w, n: w[None, :, None].squeeze((0, 2)),
    "scale": lambda w, n: -0.3 * w / jnp.sqrt(n),
    "slice": lambda w, n: w[:, 2 : n - 1],
    "strided slice": lambda w, n: w[:, 1::3],
    "reverse": lambda w, n: w[::-1],
    "split": lambda w, n: jnp.concatenate(jnp.split(w, 2, 1)[::-1], 1),
    "known dynamic slice": lambda w, n: lax.dynamic_slice(w, (0, 3), (n, n - 2)),
    "pad": lambda w, n: jnp.pad(w, ((0, 0), (1, 2))),
    "tile": lambda w, n: jnp.tile(w, (1, 2)),
    "tile both axes": lambda w, n: jnp.tile(w[: n // 2], (2, 3)),
    "tile with gaps": lambda w, n: jnp.tile(jnp.pad(w, ((0, 0), (1, 2))), (1, 2)),
    "plus a constant": lambda w, n: w + jnp.eye(n),
    "straight through": lambda w, n: w + lax.stop_gradient(jnp.round(w) - w),
    "symmetrised": lambda w, n: (w + w.T) / 2,
    "named": lambda w, n: checkpoint_name(jnp.copy(w), "w"),
    "checkpointed": lambda w, n: jax.checkpoint(jnp.transpose)(w),
}
REUSES = {
    "called twice": lambda w, x: jnp.tanh(x @ w) @ w,
    "tied autoencoder": lambda w, x: jnp.tanh(x @ w) @ w.T,
    "overlapping slices": lambda w, x: (x @ w[:, :-4]) * (x @ w[:, 4:]),
    "fused qkv": lambda w, x: (x @ w[:, :8]) * (x @ w[:, 8:16]) + jnp.tanh(x @ w[:, 16:24]),
    "two shapes": lambda w, x: jnp.tile(x @ w, 2) + x[..., : len(w) // 2] @ w.reshape(len(w) // 2, -1),
    "unrolled": lambda w, x: jnp.tanh(jnp.tanh(jnp.tanh(x @ w) @ w.T) @ w)[..., :1],
    "input gradient": lambda w, x: jax.grad(lambda x: jnp.tanh(x @ w).sum())(x),
}


def through(name):
    return lambda w, x: jnp.sin(x @ VIEWS[name](w, len(w))).sum()


@pytest.mark.parametrize("name", VIEWS)
def test_view(name):
    check(through(name), weight(0, 24, 24), normal(1, 4, 2, 24), expect="gram")


@pytest.mark.parametrize("name", REUSES)
def test_reuse(name):
    check(
        lambda w, x: jnp.sin(REUSES[name](w, x)).sum(), weight(0, 32, 32), normal(1, 4, 2, 32), expect="gram"
    )


@pytest.mark.parametrize("name", ["reshape", "split", "symmetrised", "tied autoencoder", "input gradient"])
def test_no_gradient_is_formed_for_each_example(name):
    loss = through(name) if name in VIEWS else lambda w, x: jnp.sin(REUSES[name](w, x)).sum()
    assert_factored(loss, weight(0, 256, 256), normal(1, 32, 2, 256), m=32)


def test_joined_leaves():
    def loss(p, x):
        both = jnp.concatenate([p["a"], p["b"]], 1).reshape(16, 5, 8)
        return (
            jnp.sin(jnp.einsum("mtp,phk->mthk", x, both)).sum()
            + jnp.tanh(x @ jnp.stack([p["a"], p["c"]])[:, None]).sum()
        )

    params = {"a": weight(0, 16, 16), "b": weight(1, 16, 24), "c": weight(2, 16, 16)}
    check(loss, params, normal(3, 4, 2, 16), expect="gram")


def test_a_stack_tiled_inside_a_scan():
    def loss(stack, x):
        def layer(x, w):
            return jnp.tanh(x @ jnp.tile(w, (1, 2))), None

        return jnp.sin(lax.scan(layer, x, stack)[0]).sum()

    check(loss, weight(0, 3, 48, 24), normal(1, 4, 2, 48), expect="gram")


def test_one_flat_vector_of_parameters():
    flat, unravel = ravel_pytree({"b": normal(0, 17), "v": weight(1, 17, 19), "w": weight(2, 13, 17)})

    def loss(flat, x):
        p = unravel(flat)
        return jnp.sin(jnp.tanh(x @ p["w"] + p["b"]) @ p["v"]).sum()

    check(loss, flat, normal(3, 4, 2, 13), expect="gram")


def test_a_learned_scale_gets_its_own_gradient():
    params = {"w": weight(0, 8, 8), "gain": jnp.asarray(1.5)}
    check(
        lambda p, x: jnp.sin(x @ (p["w"] / p["gain"])).sum(),
        params,
        normal(1, 4, 8),
        expect={"w": "gram", "gain": "direct"},
    )


def tied(table, tokens, targets):
    logits = jnp.tanh(table[tokens]) @ table.T
    return -jnp.take_along_axis(jax.nn.log_softmax(logits), targets[..., None], -1).mean()


def test_tied_embedding_and_head():
    tokens = jnp.array([[1, 1, 5], [7, 2, 7], [0, 39, -1], [3, 3, 3]])
    check(tied, weight(0, 40, 16), tokens, tokens[::-1] % 40, expect="gram")
    assert_factored(tied, weight(0, 1000, 128), ids(1, 1000, 32, 2), ids(2, 1000, 32, 2), m=32)


def test_a_head_over_part_of_the_table():
    def loss(table, tokens):
        return jnp.sin(table[tokens, 2:] @ table[5:30, :-2].T).sum()

    check(loss, normal(0, 40, 16) / 2, ids(1, 40, 4, 3), expect="gram")


def test_a_convolution_differentiated_inside_the_loss():
    def loss(w, x):
        return (jax.grad(lambda x: jnp.tanh(lax.conv(x, w, (1,), "SAME")).sum())(x) ** 2).sum()

    check(loss, weight(0, 24, 16, 3), normal(1, 4, 16, 2), expect="gram")


def test_frozen_unused_and_reported_leaves_cost_nothing():
    def loss(p, x):
        return jnp.sin(x @ lax.stop_gradient(p["frozen"]) @ p["w"]).sum(), (p["w"] ** 2).sum()

    params = {
        "frozen": weight(0, 8, 8),
        "w": weight(1, 8, 8),
        "unused": normal(2, 3),
        "empty": jnp.zeros((0, 2)),
    }
    expect = {"frozen": "none", "unused": "none", "empty": "none", "w": "outer"}
    check(lambda p, x: loss(p, x)[0], params, normal(3, 4, 8), expect=expect)
    rows = pergrad.explain(loss, has_aux=True)(params, normal(3, 4, 8)).rows
    assert [(row.method, row.bytes) for row in rows] == [("none", 0)] * 3 + [("outer", 4 * 16 * 4)]


def through_a_reference(w, x):
    ref = jax.new_ref(jnp.zeros_like(w) + x[0, 0])
    ref[...] *= w
    return x @ ref[...]


NO_RULE = {
    "no common dims": lambda w, x: (x @ w)[:, :1] + x[:, :4] @ w.reshape(4, 9),
    "solved": lambda w, x: jnp.linalg.solve(w + 3 * jnp.eye(6), x.T),
    "added": lambda w, x: w[0, 0] + w + x[:, None],
    "chosen by a branch": lambda w, x: x @ lax.cond(x[0, 0] > 0, lambda: w, lambda: w.T),
    "carried": lambda w, x: x @ lax.scan(lambda w, _: (w.T + x[0, 0], None), w, length=3)[0],
    "mutable reference": through_a_reference,
}


@pytest.mark.parametrize("name", NO_RULE)
def test_a_use_without_a_rule_costs_only_that_leaf(name):
    def loss(p, x):
        return jnp.sin(NO_RULE[name](p["w"], jnp.tanh(x @ p["first"]))).sum()

    params = {"first": weight(0, 5, 6), "w": weight(1, 6, 6)}
    check(loss, params, normal(2, 4, 5), expect={"first": "outer", "w": "direct"})
