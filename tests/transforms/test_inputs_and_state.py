"""Batches that need converting, parameters that `jit` changes, and what a call leaves behind."""

import gc
import weakref
from collections import UserDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import pergrad
from tests import reference
from tests.reference import assert_close, normal, weight
from tests.settings import configured

W, X = weight(0, 8, 8), normal(1, 4, 8)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_list_of_labels_is_not_advised_to_be_shared(wrap):
    with pytest.raises((TypeError, ValueError), match="Convert the list") as caught:
        wrap(pergrad.grad_norms(lambda w, x, y: 0.0))(W, X, [0, 1, 1, 0])
    assert "None" not in str(caught.value)


@pytest.mark.parametrize(
    ("labels", "fix"), [(pd.Series([0, 1, 1, 0]), "to_numpy"), (UserDict(y=X), r"dict\(")]
)
def test_other_columns_are_not_advised_to_be_shared(labels, fix):
    with pytest.raises(TypeError, match=fix) as caught:
        pergrad.grad_norms(lambda w, x, y: 0.0)(W, X, labels)
    assert "None" not in str(caught.value)


def test_the_sensitivity_covers_a_float_that_jit_makes_a_parameter():
    params, rule = {"w": W, "b": 0.0}, pergrad.clip_per_layer({"w": 1, "b": 1})
    summed, _ = jax.jit(pergrad.grad(lambda p, x: 9 * (x @ p["w"] + p["b"]).sum(), rule))(params, X[:1])
    assert reference.total_norm(summed) == pytest.approx(rule.sensitivity(params))
    assert pergrad.clip_per_layer({"w": 1}).sensitivity(params) == 1


def test_a_list_of_bounds_for_a_stack_names_the_fix():
    rule = pergrad.clip_per_layer({"layers": [1.0] * 8})
    with pytest.raises(ValueError, match=r"np.array"):
        pergrad.grad(lambda p, x: (x @ p["layers"]).sum(), rule, stacks=0)({"layers": W}, X)


HALVES = {"a": {"w": W}, "b": {"w": W}}


@pytest.mark.parametrize(
    "half",
    [
        lambda name: HALVES[name],
        lambda name: {name: HALVES[name]},
        lambda name: {"a": None, "b": None, name: HALVES[name]},
    ],
)
def test_noise_for_each_half_of_a_tree_warns(half):
    tx = pergrad.add_dp_noise(
        pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=jax.random.key(0)
    )
    state = tx.init(HALVES)
    with pytest.warns(UserWarning, match="only a part"):
        for name in HALVES:
            tx.update(half(name), state, half(name))


def test_a_key_of_32_bits_warns():
    try:
        key = jax.random.key(0, impl="philox2x32")
    except ValueError:
        pytest.skip("this version of JAX has no such key")
    with pytest.warns(UserWarning, match="only 32 bits"):
        pergrad.dp_aggregate(pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=key)


def test_a_key_in_aux_with_a_bound_for_each_layer():
    def loss(p, x):
        return jnp.sin(jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), x, p)[0]).sum()

    stack, rule, key = jnp.stack([W, W.T]), pergrad.clip_per_layer(np.full(2, 0.1)), jax.random.key(0)
    summed, stats = pergrad.grad(lambda p, x, key: (loss(p, x), key), rule, stacks=0, has_aux=True)(
        stack, X, key
    )
    truth = reference.example_grads(loss, stack, X)
    assert_close(summed, np.stack([reference.clipped(truth[:, i], 0.1) for i in range(2)]))
    assert (stats.aux == jax.random.split(key, 4)).all()


def test_the_derivative_of_norms_in_a_scale_without_a_gradient_inside_a_branch():
    def loss(p, x, s):
        scale = s * jnp.sign(p["a"])
        return jax.lax.cond(x[0, 0] > 0, lambda: jnp.sin(x @ (scale * p["w"])).sum(), lambda: x.sum())

    def by_hand(s):
        return sum(sum((g**2).sum() for g in jax.grad(loss)(params, x[None], s).values()) for x in X)

    def by_pergrad(s):
        return sum(
            x.sum() for x in pergrad.grad_norms(loss, in_axes=(0, None))(params, X, s).squared.values()
        )

    for a in W.T, W[0, 0]:
        params = {"a": a, "w": W}
        assert_close(jax.jit(jax.grad(by_pergrad))(0.7), jax.jit(jax.grad(by_hand))(0.7))


def test_an_nnx_module_of_hijax_variables():
    def loss(model, x):
        return jnp.sin(model(x)).sum()

    plain = nnx.Linear(8, 8, rngs=nnx.Rngs(0))
    with nnx.var_defaults(hijax=True):
        model = nnx.Linear(8, 8, rngs=nnx.Rngs(0))
    assert_close(
        pergrad.grad_norms(loss)(model, X).norm, reference.norms(reference.example_grads(loss, plain, X))
    )


def clipped_from_factors(loss, rule, **options):
    each_gradient = pergrad.per_example_grads(loss, **options)

    def clipped(*args):
        grads, stats = each_gradient(*args)
        return pergrad.weighted_sum(grads, rule(stats.squared)), stats

    return clipped


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (pergrad.grad, {"microbatch_size": 2}),
        (pergrad.grad, {"recompute": True}),
        (clipped_from_factors, {"microbatch_size": 2}),
    ],
)
def test_calls_without_jit_compile_once_and_keep_no_array(transform, options):
    compiles, mask = [], [None]

    def loss(w, x):
        return jnp.sin(x @ (w * mask[0])).sum()

    def count(event, *_, **__):
        compiles.extend(["backend_compile" in event])

    clipped, alive = transform(loss, pergrad.clip(0.1), **options), []
    jax.monitoring.register_event_duration_secs_listener(count)
    for step in range(3):
        w, x, mask[0] = W + step, X + step, jax.device_put(np.float32(np.eye(8, k=step)))
        compiles.clear()
        summed, _ = clipped(w, x)
        assert (sum(compiles) == 0) == (step > 0)
        assert_close(
            summed, reference.clipped(reference.example_grads(lambda *a: loss(*a), w, np.array(x)), 0.1)
        )
        alive += map(weakref.ref, (w, x, mask[0]))
    jax.monitoring.unregister_event_duration_listener(count)
    del w, x, mask[0]
    gc.collect()
    assert [ref() is not None for ref in alive] == [False] * 9


@pytest.mark.parametrize("hoists", [False, True])
def test_a_call_without_jit_reuses_no_executable_of_another_program(hoists):
    scales = {"a": np.full(8, 1, np.float32), "b": np.full(8, 2, np.float32)}

    def loss(w, batch, view, scale):
        return jnp.sin(batch[view] * scales[scale] @ w).sum()

    norms, batch = pergrad.grad_norms(loss, in_axes=(0, None, None), microbatch_size=2), {"a": X, "b": 3 * X}
    for view, scale in "aa", "ba", "bb":
        truth = reference.example_grads(partial(loss, view=view, scale=scale), W, batch)
        with configured({"jax_use_simplified_jaxpr_constants": hoists}):
            assert_close(norms(W, batch, view, scale).norm, reference.norms(truth))


def test_a_rule_may_read_the_norms_without_jit():
    def loss(w, x):
        return jnp.sin(x @ w).sum()

    summed, _ = pergrad.grad(loss, lambda squared: 1 / np.sqrt(np.asarray(squared)), recompute=True)(W, X)
    truth = reference.example_grads(loss, W, X)
    assert_close(summed, reference.weighted(truth, 1 / reference.norms(truth)))
