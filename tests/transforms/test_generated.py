"""Generated programs. PERGRAD_PROGRAMS=5000 runs a long search, from the seed PERGRAD_SEED."""

import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, event, given, seed, settings
from hypothesis import strategies as st

import pergrad
from tests import reference
from tests.programs import programs


@pytest.mark.slow
@seed(int(os.environ.get("PERGRAD_SEED", "0")))
@settings(
    max_examples=int(os.environ.get("PERGRAD_PROGRAMS", "30")),
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(programs(), st.booleans())
def test_norms_sums_and_products_match_the_reference(program, one_is_blank):
    weights = np.array([0.7, -1.3, 2.0])
    program.batch[0][1] *= not one_is_blank

    @jax.jit
    def run(params, *batch):
        grads, stats = pergrad.per_example_grads(program.loss, keep_batch_dim=False)(params, *batch)
        for leaf in grads.values():
            event(f"method {leaf.method}")
        products = pergrad.gram(grads), pergrad.dot(grads, params), pergrad.sum_of_squares(grads)
        return stats.squared, pergrad.weighted_sum(grads, weights), *products

    with jax.enable_x64():
        truth = reference.example_grads(program.loss, program.params, *program.batch, keep_batch_dim=False)
        squared, summed, gram, along, squares = run(program.params, *program.batch)
        if reference.total_norm(truth) < 1e-13:  # The loss is constant, and the reference holds its rounding.
            assert reference.total_norm((squared, summed, gram, along, squares)) < 1e-13
            return
        reference.assert_close(squared, reference.squared(truth), 1e-9)
        reference.assert_close(summed, reference.weighted(truth, weights), 1e-9)
        rows = np.concatenate([g.reshape(3, -1) for g in truth.values()], 1)
        reference.assert_close(gram, rows @ rows.T, 1e-9)
        flat = np.concatenate([program.params[name].ravel() for name in truth])
        np.testing.assert_allclose(along, rows @ flat, atol=1e-9 * (abs(rows) @ abs(flat)).max())
        reference.assert_close(squares, jax.tree.map(lambda g: (g**2).sum(0), truth), 1e-9)
