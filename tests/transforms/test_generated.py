"""Generated programs. PERGRAD_PROGRAMS=5000 runs a long search, from the seed PERGRAD_SEED."""

import os

import jax
import numpy as np
from hypothesis import HealthCheck, Phase, event, given, seed, settings

import pergrad
from tests import reference
from tests.programs import programs


@seed(int(os.environ.get("PERGRAD_SEED", "0")))
@settings(
    max_examples=int(os.environ.get("PERGRAD_PROGRAMS", "30")),
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(programs())
def test_norms_and_weighted_sums_match_the_reference(program):
    weights = np.array([0.7, -1.3, 2.0])

    @jax.jit
    def run(params, *batch):
        grads, stats = pergrad.per_example_grads(program.loss, keep_batch_dim=False)(params, *batch)
        for leaf in grads.values():
            event(f"method {leaf.method}")
        return stats.squared, pergrad.weighted_sum(grads, weights), pergrad.gram(grads)

    with jax.enable_x64():
        truth = reference.example_grads(program.loss, program.params, *program.batch, keep_batch_dim=False)
        squared, summed, gram = run(program.params, *program.batch)
        reference.assert_close(squared, reference.squared(truth), 1e-9)
        reference.assert_close(summed, reference.weighted(truth, weights), 1e-9)
        rows = np.concatenate([g.reshape(3, -1) for g in truth.values()], 1)
        reference.assert_close(gram, rows @ rows.T, 1e-9)
