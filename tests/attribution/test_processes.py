"""Batches and queries that are sharded over two processes. This file is also the workers' script."""

import jax
import numpy as np
import pytest
import two_hosts

import pergrad
from pergrad import attribution


def results(place):
    def loss(w, x):
        return jax.numpy.sin(x @ w).sum()

    w, x = np.eye(5, 3, dtype="f"), place(np.random.default_rng(0).normal(size=(16, 5)).astype("f"))
    fisher, (queries, _) = attribution.fit(loss, w, [(x,)]), jax.jit(pergrad.per_example_grads(loss))(w, x)
    return {
        "scores": attribution.scores(loss, w, [(x,)], queries, fisher),
        "own": attribution.self_scores(loss, w, [(x,)], fisher),
        "index": attribution.embed(loss, w, [(x,)], key=jax.random.key(0), size=8),
    }


@pytest.mark.slow
def test_each_process_gets_the_results_of_all_the_examples(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", two_hosts.__file__.removesuffix("two_hosts.py"))
    expected = results(np.asarray)
    for saved in two_hosts.in_two_processes(__file__):
        for name, x in expected.items():
            np.testing.assert_allclose(saved[name], x, atol=1e-3)


if __name__ == "__main__":
    rank, folder = two_hosts.join()
    rows = jax.NamedSharding(jax.make_mesh((4,), "a", (jax.sharding.AxisType.Auto,)), jax.P("a"))
    np.savez(
        folder / f"{rank}.npz",
        **results(lambda x: jax.make_array_from_callback(x.shape, rows, x.__getitem__)),
    )
    jax.distributed.shutdown()
