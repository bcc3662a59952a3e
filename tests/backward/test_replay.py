"""Sites inside control flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.experimental.ode import odeint

import pergrad
from tests.reference import (
    assert_close,
    assert_factored,
    check,
    example_grads,
    ids,
    memory,
    normal,
    norms,
    weight,
)


def layer(h, w):
    return jnp.tanh(h @ w)


def stack(w, h, **options):
    return lax.scan(lambda h, w: (layer(h, w), None), h, w, **options)[0]


def shared(w, h, **options):
    return lax.scan(lambda h, _: (layer(h, w), h), h, length=2, **options)[1].sum(0) + layer(h, w)


def by_example(h):
    return h.reshape(-1)[0] > 0


PROGRAMS = {
    "jit": lambda w, h: jax.jit(layer)(jax.jit(layer)(h, w[0]), w[1]),
    "checkpoint": lambda w, h: jax.checkpoint(layer, policy=jax.checkpoint_policies.dots_saveable)(h, w[0]),
    "shared": lambda w, h: shared(w[0], h),
    "shared and reversed": lambda w, h: shared(w[0], h, reverse=True, unroll=2),
    "stack": stack,
    "stack reversed": lambda w, h: stack(w, h, reverse=True),
    "stack flipped": lambda w, h: stack(w[::-1].mT, h),
    "stack on another axis": lambda w, h: stack(w.reshape(len(w[0]), 4, -1).swapaxes(0, 1), h),
    "stack run twice": lambda w, h: stack(w, stack(w, h)),
    "stack and outside": lambda w, h: stack(w, layer(h, w[2])),
    "stack after a layer": lambda w, h: stack(w[1:], layer(h, w[0])),
    "stack joined in the loss": lambda w, h: stack(jnp.stack([w[3], w[1]]), h),
    "nested stacks": lambda w, h: lax.scan(
        lambda h, w: (stack(w, h), None), h, w.reshape(2, 2, *w.shape[1:])
    )[0],
    "shared in a stack": lambda w, h: lax.scan(lambda h, w: (shared(w, h), None), h, w)[0],
    "stack in a shared loop": lambda w, h: lax.fori_loop(0, 2, lambda _, h: stack(w, h), h),
    "checkpointed stack": lambda w, h: lax.scan(jax.checkpoint(lambda h, w: (layer(h, w), None)), h, w)[0],
    "counted loop": lambda w, h: lax.fori_loop(0, 4, lambda i, h: layer(h, w[i]), h),
    "counted backwards": lambda w, h: lax.scan(lambda h, i: (layer(h, w[3 - i]), None), h, jnp.arange(3))[0],
    "weight in the carry": lambda w, h: lax.fori_loop(
        0, 2, lambda _, c: (c[0], layer(c[1], c[0])), (w[0], h)
    )[1],
    "cond": lambda w, h: lax.cond(by_example(h), lambda: layer(h, w[0]), lambda: layer(layer(h, w[1]), w[0])),
    "fixed cond": lambda w, h: lax.cond(w.sum() > 1e9, layer, lambda h, w: layer(h, w.T), h, w[0]),
    "switch": lambda w, h: lax.switch(
        (h > 0).sum() % 3, [stack, lambda w, h: layer(h, w[1]), lambda w, h: h], w, h
    ),
    "cond in a stack": lambda w, h: lax.scan(
        lambda h, w: (lax.cond(by_example(h), layer, lambda h, w: -h, h, w), None), h, w
    )[0],
    "stack in a cond": lambda w, h: lax.cond(by_example(h), stack, lambda w, h: h, w, h),
}


def loss_of(name):
    return lambda w, x: jnp.sin(PROGRAMS[name](w, x)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_control_flow(name):
    check(loss_of(name), weight(0, 4, 32, 32), normal(1, 5, 2, 32), expect="gram")


@pytest.mark.parametrize(
    "name", ["checkpoint", "shared", "stack", "nested stacks", "counted loop", "cond", "cond in a stack"]
)
def test_no_gradient_is_formed_for_each_example(name):
    assert_factored(loss_of(name), weight(0, 4, 256, 256), normal(1, 64, 2, 256), m=16)


def test_an_untaken_branch_leaks_no_nan():
    def loss(p, x):
        h = x @ p["first"]
        return lax.cond(
            h[0, 0] > 0,
            lambda: (jnp.sqrt(h[0, 0]) * h @ p["w"] + jnp.log(h[0, 0]) * p["b"]).sum(),
            lambda: h.sum(),
        )

    params = {"first": weight(0, 4, 4), "w": weight(1, 4, 4), "b": normal(2, 4)}
    check(loss, params, normal(3, 8, 4), expect={"first": "outer", "w": "outer"})


def test_stacks_of_tables_kernels_and_functions_of_a_weight():
    def loss(p, h, tokens):
        def step(h, p):
            h = lax.conv_general_dilated(
                h + p["table"][tokens], p["kernel"], (1,), "SAME", dimension_numbers=("NWC", "WIO", "NWC")
            )
            return jnp.tanh(h @ jnp.sin(p["other"]) @ p["narrow"] @ p["narrow"].T + p["bias"]), None

        return lax.scan(step, h, p)[0].sum()

    shapes = {"table": (30, 16), "kernel": (3, 16, 16), "other": (16, 16), "narrow": (16, 2), "bias": (16,)}
    params = {name: weight(i, 3, *shape) for i, (name, shape) in enumerate(shapes.items())}
    expect = {"table": "embedding", "kernel": "gram", "other": "gram", "narrow": "direct", "bias": "direct"}
    check(loss, params, normal(5, 4, 3, 16), ids(6, 30, 4, 3), expect=expect)


def test_a_table_and_a_kernel_shared_across_steps():
    def loss(p, tokens):
        def step(h, token):
            return jnp.tanh(lax.conv(h, p["kernel"], (1,), "SAME") + p["table"][token][None, :, None]), None

        return lax.scan(step, jnp.ones((1, 24, 2)), tokens[0])[0].sum()

    params = {"kernel": weight(0, 24, 24, 3), "table": normal(1, 9, 24)}
    check(loss, params, ids(2, 4, 4, 3), expect={"kernel": "gram", "table": "embedding"})


def test_a_while_loop_without_parameters():
    def loss(w, x):
        halvings = lax.while_loop(lambda n: abs(x).sum() / 2**n > 1, lambda n: n + 1, 0)
        return jnp.sin(x @ w).sum() * halvings

    check(loss, weight(0, 4, 4), normal(1, 3, 4), expect="outer")


def test_norms_of_a_stack_keep_the_saving_of_rematerialisation():
    def loss(p, x):
        block = jax.checkpoint(lambda h, p: (h + jnp.tanh(h @ p[0]) @ p[1], None))
        return lax.scan(block, x, p)[0].sum()

    layers, m, t, p, q = 24, 32, 8, 64, 512
    params = (np.zeros((layers, p, q), np.float32), np.zeros((layers, q, p), np.float32))
    factors = 4 * layers * m * t * 2 * (p + q)
    assert memory(pergrad.grad_norms(loss), params, normal(0, m, t, p)) < factors / 4


def closure_in_a_backward_rule(w, x):
    positive = x > 0

    @jax.custom_vjp
    def gated(z):
        return z

    gated.defvjp(lambda z: (z, None), lambda _, cotangent: (cotangent * positive,))
    return jnp.sin(gated(x @ w)).sum()


def closure_in_a_forward_rule(w, x):
    scale = jnp.abs(x).max(-1, keepdims=True)

    @jax.custom_jvp
    def rounded(z):
        return jnp.round(z / scale) * scale

    rounded.defjvp(lambda z, t: (rounded(*z), t[0] * scale))
    return jnp.sin(rounded(x @ w)).sum()


def test_a_backward_rule_may_close_over_a_value_from_outside_the_loss():
    w, x = weight(0, 4, 4), normal(1, 3, 4)

    def make(limit):
        limited = jax.custom_vjp(lambda z: z)
        limited.defvjp(lambda z: (z, None), lambda _, cotangent: (jnp.clip(cotangent, -limit, limit),))
        return lambda w, x: jnp.sin(limited(x @ w)).sum()

    stats = jax.jit(lambda limit: pergrad.grad_norms(make(limit))(w, x))(0.5)
    assert list(stats.dense) == [""]
    assert_close(stats.norm, norms(example_grads(make(0.5), w, x)))


def callback_without_vmap(w, x):
    return jnp.sin(jax.pure_callback(np.tanh, jax.ShapeDtypeStruct(x.shape, x.dtype), x) @ w).sum()


def test_a_step_without_a_rule_for_vmap_costs_no_parameter_its_method():
    check(callback_without_vmap, weight(0, 4, 4), normal(1, 3, 4), expect="outer")


def ordered_callback(w, x):
    return jnp.sin(io_callback(np.tanh, jax.ShapeDtypeStruct(x.shape, x.dtype), x, ordered=True) @ w).sum()


@pytest.mark.parametrize(
    ("loss", "blamed"),
    [
        (closure_in_a_backward_rule, "custom_vjp_call"),
        (closure_in_a_forward_rule, "custom_jvp_call"),
        (ordered_callback, "io_callback"),
    ],
)
def test_a_loss_that_cannot_be_replayed_runs_one_example_at_a_time(loss, blamed):
    check(loss, weight(0, 4, 4), normal(1, 3, 4), expect="direct")
    assert pergrad.explain(loss)(weight(0, 4, 4), normal(1, 3, 4)).rows[0].primitive == blamed


def test_a_backward_rule_that_indexes_a_constant():
    def loss(w, x):
        return odeint(lambda h, t, w: jnp.tanh(h @ w), x, np.array([0, 0.1], "f"), w)[-1].sum()

    check(loss, weight(0, 3, 3), normal(1, 2, 3), keep_batch_dim=False, expect="direct")
