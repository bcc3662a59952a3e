"""Two real processes on this computer. Run as a script, this file is one of them."""

import os
import sys

import jax
import numpy as np
import pytest
import two_hosts
from jax.experimental import multihost_utils

from tests.run.common import Source, make_run


def worker():
    rank, folder = two_hosts.join()
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("data"))
    options = dict(key=None, batch_size=20, part_size=8, sharding=rows)
    source, w = Source(40), jax.device_put(np.zeros(40, np.float32), rows)

    def loss(w, ids, key):
        return w[ids].sum(), jax.random.bits(key)

    mean, stats = make_run(loss, source, has_aux=True, with_stats=True, **options).grad(w, jax.random.key(0))
    assert mean.sharding == rows
    noise = make_run(noise_multiplier=1.0, **options).grad(np.zeros(40, np.float32))

    run = make_run(**options)
    run.set_state(run.get_state() | {"steps_taken": rank})
    with pytest.raises(ValueError, match="processes differ"):
        run.grad(w)

    counts = 20 * multihost_utils.process_allgather(mean, tiled=True)
    np.savez(folder / f"{rank}.npz", read=source.read, counts=counts, draws=stats.aux, noise=noise)
    jax.distributed.shutdown()


@pytest.mark.slow
def test_they_share_their_secrets_and_each_reads_its_own_rows(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    first, second = two_hosts.in_two_processes(__file__)
    read = np.concatenate([first["read"], second["read"]])
    np.testing.assert_allclose(first["counts"], np.bincount(read, minlength=40), atol=1e-5)
    assert len(set(read)) == len(read) == len(set(first["draws"])) and len(second["read"]) > 0
    np.testing.assert_array_equal(first["noise"], second["noise"])


if __name__ == "__main__":
    worker()
