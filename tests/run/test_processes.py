"""Two real processes on this computer. Run as a script, this file is one of them."""

import os
import sys
import warnings
from unittest import mock

import jax
import numpy as np
import pytest
import two_hosts
from jax.experimental import multihost_utils

import pergrad
from tests.run.common import KEY, Source, counting_loss, make_run


def worker():
    rank, folder = two_hosts.join()
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("data"))
    options = dict(key=None, batch_size=20, part_size=8, sharding=rows)
    source, w = Source(40), jax.device_put(np.zeros(40, np.float32), rows)

    def loss(w, ids, key):
        return w[ids].sum(), jax.random.bits(key)

    run = make_run(loss, source, has_aux=True, with_stats=True, **options)
    key = jax.jit(jax.random.key, out_shardings=jax.NamedSharding(mesh, jax.P()))(0)
    run.grad(w, key)  # The first step also reads records to compare.
    source.read.clear()
    with mock.patch.object(multihost_utils, "process_allgather", None):
        mean, stats = run.grad(w, key)
    assert mean.sharding == rows
    noise = make_run(noise_multiplier=1.0, **options).grad(np.zeros(40, np.float32))

    run = make_run(**options)
    run.set_state(run.get_state() | {"steps_taken": rank})
    with pytest.raises(ValueError, match="processes differ"):
        run.grad(w)

    differences(rank, options, w)
    counts = 20 * multihost_utils.process_allgather(mean, tiled=True)
    np.savez(folder / f"{rank}.npz", read=source.read, counts=counts, draws=stats.aux, noise=noise)
    jax.distributed.shutdown()


def differences(rank, options, w):
    """Each is named on both processes, and neither hangs."""
    ids = np.arange(40)
    for own in {"data": np.roll(ids, rank)}, {"data": Source(20, lambda i: np.int32(2 * i + rank))}:
        with pytest.warns(UserWarning, match="different records under the same numbers"):
            make_run(**options | own).grad(w)
    with pytest.warns(UserWarning, match="same noise to different sums"):
        make_run(data=ids[rank::2], key=None).grad(np.zeros(40, np.float32))
    for own, named in [
        ({"rule": pergrad.clip(1 + rank)}, "rule"),
        ({"sharding": None} if rank else {}, "options or sharding"),
        ({"data": ids.astype(np.int16) if rank else ids}, "shapes of a record"),
        ({"loss": lambda w, x: counting_loss(w**2 if rank else w, x)}, "loss"),
    ]:
        with pytest.raises(ValueError, match=f"differ in their {named}"):
            make_run(**options | own).grad(w)
    with pytest.raises(ZeroDivisionError if rank else RuntimeError):
        make_run(data=Source(40, lambda i: np.int32(i // (1 - rank))), **options).grad(w)

    with pytest.raises(ValueError, match="Only a single process takes several shapes"):
        make_run(data=Source(40, lambda i: np.zeros(1 + i % 2, np.int32)), **options).grad(w)

    run = make_run(monitor={}, rule=pergrad.clip(0.5), **options | {"batch_size": 40})
    run.grad(w)
    assert run.metrics()["clipped"].mean == 1
    run.set_rule(pergrad.clip(1 + rank))
    with pytest.raises(ValueError, match="differ in their rule"):
        run.grad(w)

    run = make_run(**options | {"key": KEY})
    run.grad(w)
    with warnings.catch_warnings(action="ignore"):
        run.set_state(run.get_state() | {"steps_taken": 1 + rank})
    with pytest.raises(ValueError, match="settings or steps_taken"):
        run.grad(w)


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
