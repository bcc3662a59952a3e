"""What is done differently for speed on a machine whose only device is a CPU."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import pergrad
from benchmarks.models import stock
from benchmarks.peers import in_jax
from pergrad._devices import cpu
from tests import reference
from tests.models import every_method
from tests.reference import assert_close, check, memory, normal, weight

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the default device is not a CPU")
RULE = pergrad.clip(0.1)


@pytest.fixture(autouse=True, scope="module")
def one_device():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "device_count", lambda: 1)
        yield


@pytest.fixture
def everything_is_long(monkeypatch):
    for name, value in {"_LONG": 0, "_ROWS": 0, "_BYTES": 1}.items():
        monkeypatch.setattr(cpu, name, value)


@pytest.mark.parametrize("split", [False, True])
def test_every_method(split, request):
    if split:
        request.getfixturevalue("everything_is_long")
    loss, params, batch, expect = every_method(3)
    check(loss, params, batch, expect=expect)


def test_long_examples_run_a_few_at_a_time():
    def loss(w, x):
        return jnp.tanh(jnp.tanh(x @ w[0]) @ w[1]).mean()

    w, x = [weight(0, 2, 256), weight(1, 256, 4)], normal(2, 12, 4096, 2)
    grads = reference.example_grads(loss, w, x)

    def through_factors(w, x):
        return pergrad.scale_by_example_norm(RULE).update(pergrad.per_example_grads(loss)(w, x)[0], ())[0]

    whole = memory(pergrad.grad(loss, RULE, microbatch_size=12), w, x)
    for function in (pergrad.grad(loss, RULE), pergrad.grad_norms(loss), through_factors):
        assert memory(function, w, x) < whole / 2
    assert_close(jax.jit(pergrad.grad(loss, RULE))(w, x)[0], reference.clipped(grads, 0.1))
    assert_close([12 * g for g in jax.jit(through_factors)(w, x)], reference.clipped(grads, 0.1))
    assert_close(jax.jit(pergrad.grad_norms(loss))(w, x).norm, reference.norms(grads))


@pytest.mark.parametrize("name", ["large_batch", "long_recurrence"])
def test_examples_that_need_a_batch_to_fill_a_product_are_not_split(name):
    loss, params, batch = stock.LARGE[name](abstract=True)
    programs = (pergrad.grad_norms(loss), pergrad.grad_norms(loss, microbatch_size=len(batch[0])))
    automatic, whole = (jax.jit(f).lower(params, batch).as_text() for f in programs)
    assert automatic == whole


def test_a_batch_just_too_large_for_the_heap_runs_in_halves():
    loss, *args = stock.small_cnn(abstract=True)
    halves, whole = (memory(pergrad.grad(loss, RULE, microbatch_size=size), *args) for size in (128, 256))
    assert memory(pergrad.grad(loss, RULE), *args) == halves < whole


def test_a_sum_switches_to_the_direct_method_sooner_than_norms_do():
    def loss(w, x):
        return jnp.sin(x @ w).sum()

    w, x = jnp.zeros((512, 512)), jnp.zeros((2, 200, 512))
    assert [reference.methods(loss, w, x[:, :t])[""] for t in (170, 171)] == ["gram", "direct"]
    assert "2x200x200" in jax.jit(pergrad.grad_norms(loss)).lower(w, x).as_text()


def test_a_users_rule_sees_the_whole_batch(everything_is_long):
    seen = []

    def rule(squared):
        seen.append(len(squared))
        return jnp.ones_like(squared)

    jax.jit(pergrad.grad(lambda w, x: (x @ w).sum(), rule))(weight(0, 3, 3), normal(1, 4, 3))
    assert seen == [4]


@pytest.mark.parametrize("options", [{"microbatch_size": 2}, {"recompute": True}])
def test_convolutions_in_loops_and_branches_have_the_fast_order(options):
    def loss(kernels, x):
        for kernel in kernels:
            x = jnp.tanh(lax.conv(x, kernel, (1, 1), "SAME"))
        return x.sum()

    kernels, x = [weight(0, 32, 32, 3, 3), weight(1, 32, 32, 3, 3)], normal(2, 4, 32, 4, 4)
    compiled = jax.jit(pergrad.grad(loss, RULE, **options)).lower(kernels, x).compile()
    assert set(re.findall(r"dim_labels=([\w>-]+)", compiled.as_text())) == {"b01f_01io->b01f"}
    expected = reference.clipped(reference.example_grads(loss, kernels, x), 0.1)
    assert_close(compiled(kernels, x)[0], expected)


def test_formed_gradients_are_held_once_and_a_bad_one_is_dropped():
    def loss(w, x):
        return jnp.sin(x @ w).sum()

    w, x = weight(0, 256, 256), normal(1, 8, 96, 256)
    step = pergrad.grad(loss, RULE, microbatch_size=8)
    assert reference.methods(loss, w, x) == {"": "direct"}
    assert memory(lambda *args: step(*args)[0], w, x) <= 1.1 * memory(in_jax.by_vmap(loss), w, x)
    expected = reference.clipped(reference.example_grads(loss, w, x[1:]), 0.1)
    assert_close(jax.jit(step)(w, x.at[0].set(jnp.nan))[0], expected)
