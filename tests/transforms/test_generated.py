"""Generated programs. PERGRAD_PROGRAMS=5000 runs a long search, from the seed PERGRAD_SEED."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, event, given, seed, settings
from hypothesis import strategies as st
from jax import lax

import pergrad
from tests import reference
from tests.programs import programs

KEY, WEIGHTS = jax.random.key(0), np.array([0.7, -1.3, 2.0])


def search(share):
    """Run a test on this share of the programs."""

    def decorate(test):
        count = int(share * int(os.environ.get("PERGRAD_PROGRAMS", "24")))
        limits = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
        test = settings(max_examples=count, phases=[Phase.generate], **limits)(test)
        return pytest.mark.slow(seed(int(os.environ.get("PERGRAD_SEED", "0")))(test))

    return decorate


def rows_of(grads):
    return jnp.concatenate([g.reshape(3, g.size // 3) for g in grads.values()], 1)


def by_pergrad(grads, direction):
    products = pergrad.gram(grads), pergrad.dot(grads, direction), pergrad.sum_of_squares(grads)
    return pergrad.weighted_sum(grads, WEIGHTS), *products, pergrad.project(grads, KEY, 16)


def from_formed(grads, direction):
    """A sketch has no other definition than `project`, but that of plain arrays takes another path."""
    rows, flat = rows_of(grads), jnp.concatenate([direction[name].ravel() for name in grads])
    summed = jax.tree.map(lambda g: jnp.tensordot(WEIGHTS, g, 1), grads)
    squares = jax.tree.map(lambda g: (g**2).sum(0), grads)
    return summed, rows @ rows.T, rows @ flat, squares, pergrad.project(grads, KEY, 16)


def direction_of(program):
    return {name: np.cos(np.arange(x.size)).reshape(x.shape) for name, x in program.params.items()}


@search(1)
@given(programs(narrow=True), st.booleans())
def test_norms_sums_and_products_match_the_reference(program, one_is_blank):
    program.batch[0][1] *= not one_is_blank

    @jax.jit
    def run(params, *batch):
        grads, stats = pergrad.per_example_grads(program.loss, keep_batch_dim=False)(params, *batch)
        for leaf in grads.values():
            event(f"method {leaf.method}")
        return stats.squared, *by_pergrad(grads, direction_of(program))

    with jax.enable_x64():
        truth = reference.example_grads(program.loss, program.params, *program.batch, keep_batch_dim=False)
        results = run(program.params, *program.batch)
        if reference.total_norm(truth) < 1e-13:  # The loss is constant, and the reference holds its rounding.
            assert reference.total_norm(results) < 1e-12
            return
        expected = reference.squared(truth), *jax.jit(from_formed)(truth, direction_of(program))
        for result, right in zip(results, expected, strict=True):
            reference.assert_close(result, right, 1e-9)


@search(1 / 6)
@given(programs(), st.booleans())
def test_their_derivatives_match_too(program, last_is_zero):
    """A weight of zeros gives the layers before it a gradient of zero, but not a derivative of zero."""
    assume("ragged" not in program.notes)  # JAX has no second derivative of ragged_dot.
    assume("in custom_vmap" not in program.notes)  # Nor of custom_vmap.
    assume("divided by 0" not in program.notes)  # NaN is a stated limit there, in docs/sharp-edges.md.
    program.params[max(program.params)] *= not last_is_zero
    # JAX drops the gradient of a row that is out of range, yet gives it a derivative. That is no reference.
    np.clip(program.batch[1], -4, 1, out=program.batch[1])

    def derivative(gradients, products):
        def scalar(params):
            results = jax.tree.leaves(products(gradients(params), direction_of(program)))
            return sum(jnp.vdot(jnp.cos(jnp.arange(x.size)), x) for x in results)

        return jax.jit(jax.grad(scalar))(program.params)

    def factored(params):
        return pergrad.per_example_grads(program.loss, keep_batch_dim=False)(params, *program.batch)[0]

    def formed(params):
        return lax.map(lambda example: jax.grad(program.loss)(params, *example), program.batch)

    with jax.enable_x64():
        ours, truth = derivative(factored, by_pergrad), derivative(formed, from_formed)
        if reference.total_norm(truth) < 1e-12:
            assert reference.total_norm(ours) < 1e-11
        else:
            reference.assert_close(ours, truth, 1e-8)
