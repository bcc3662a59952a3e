"""Memory and program size at scale. These only compile; time belongs to the benchmarks."""

import jax
import jax.numpy as jnp
import pytest

import pergrad
from benchmarks.models import stock
from benchmarks.peers import in_jax
from tests import reference
from tests.reference import memory


def clipped(loss, **options):
    return lambda *args: pergrad.grad(loss, pergrad.clip(1.0), **options)(*args)[0]


def equations(function, *args):
    return len(jax.jit(function).lower(*args).as_text().splitlines())


@pytest.mark.slow
@pytest.mark.parametrize("name", stock.LARGE)
def test_large_cases_stay_within_three_times_the_memory_of_grad(name):
    loss, params, batch = stock.LARGE[name](abstract=True)
    assert memory(clipped(loss), params, batch) <= 3 * memory(jax.grad(loss), params, batch)


def test_the_program_does_not_grow_with_the_batch():
    for options in ({}, {"microbatch_size": 7}):
        small, large = (stock.mlp(m, 32, abstract=True) for m in (100, 10_000))
        assert equations(clipped(small[0], **options), *small[1:]) == equations(
            clipped(large[0], **options), *large[1:]
        )


@pytest.mark.parametrize("m", [4096, 4099])
def test_memory_follows_the_microbatch(m):
    loss, params, batch = stock.mlp(m, 64, abstract=True)
    assert (
        memory(clipped(loss, microbatch_size=64), params, batch) < memory(clipped(loss), params, batch) / 16
    )


def test_recompute_keeps_no_factors():
    def loss(p, x):
        block = jax.checkpoint(lambda h, p: (h + jnp.tanh(h @ p[0]) @ p[1], None))
        return jax.lax.scan(block, x, p)[0].sum()

    params, x = (jnp.zeros((24, 64, 512)), jnp.zeros((24, 512, 64))), jnp.zeros((64, 8, 64))
    assert memory(clipped(loss, recompute=True), params, x) < memory(clipped(loss), params, x) / 3


def test_an_unrolled_recurrence_has_no_quadratic_cross_terms():
    def size(steps):
        def loss(w, h):
            for _ in range(steps):
                h = jnp.tanh(h @ w)
            return h.sum()

        args = jnp.zeros((256, 256)), jnp.zeros((2, 256))
        assert reference.methods(loss, *args) == {"": "gram"}
        return equations(clipped(loss), *args)

    assert size(50) < 10 * size(5)


def test_a_long_lookup_costs_neither_the_table_nor_pairs_of_positions():
    table, tokens = (jax.ShapeDtypeStruct((10**7, 8), "float32"), jax.ShapeDtypeStruct((2, 50_000), "int32"))
    assert (
        memory(pergrad.grad_norms(lambda e, i: jnp.sin(e[i]).sum()), table, tokens) < 6 * 4 * 2 * 50_000 * 8
    )


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.parametrize("shape", [(256, 256), (4, 128, 128), (65536,)])
def test_the_last_resort_needs_no_more_memory_than_vmap(shape):
    def loss(w, batch):
        return jnp.sin(jnp.maximum(w, batch[0, 0])).sum()

    args = jnp.zeros(shape), jnp.zeros((32, 3))
    assert reference.methods(loss, *args) == {"": "direct"}
    ours = memory(clipped(loss, microbatch_size=32), *args)
    assert ours <= 1.01 * min(memory(peer(loss), *args) for peer in (in_jax.by_vmap, in_jax.by_optax))
