"""A step keeps the device busy: it waits for nothing, reads ahead, and sizes its parts by their cost."""

import sqlite3
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pergrad._privacy import keys
from pergrad._run import randomness, release, sizing
from tests import hardware
from tests.run.common import KEY, Source, counting_loss, counts, make_run


@pytest.mark.parametrize("step", [0, 2**31 + 5])
def test_the_host_derives_what_a_device_does(step):
    own = randomness.keys_of(KEY, step)
    theirs = jax.random.split(keys.derive(keys.from_words(KEY), keys.Purpose.RUN, np.uint32(step)), 4)
    np.testing.assert_array_equal(own, jax.random.key_data(theirs))
    expected = jax.random.bits(jax.random.fold_in(theirs[0], 3), (2, 50))
    np.testing.assert_array_equal(randomness.bits(own.sample, 3, 100), expected.ravel())


@pytest.mark.parametrize("on_a_mesh", [False, True])
@pytest.mark.parametrize("part_size", [4, None])
def test_a_step_reads_nothing_back(part_size, on_a_mesh, monkeypatch):
    def loss(w, ids, key, scale):
        return counting_loss(w, ids) * jax.random.uniform(key) * scale

    def refuse(*_, **__):
        raise AssertionError("the step waited for a device")

    rows = jax.NamedSharding(jax.make_mesh((4,), "a", (jax.sharding.AxisType.Auto,)), jax.P("a"))
    options = dict(part_size=part_size, sharding=rows if on_a_mesh else None, monitor={"loss": (0, 1)})
    run = make_run(loss, noise_multiplier=1.0, **options)
    arguments = jnp.zeros(40), jax.random.key(0), np.float32(2)
    run.grad(*arguments)
    # A CPU's arrays are read without a transfer, so the guard alone would miss it.
    with monkeypatch.context() as patch, jax.transfer_guard("disallow"):
        patch.setattr(type(arguments[0]), "_value", property(refuse))
        patch.setattr(type(arguments[0]), "block_until_ready", refuse)
        mean = run.grad(*arguments)
    assert run.steps_taken == 2 and np.isfinite(mean).all()


def test_the_next_part_is_read_while_this_one_runs():
    """The first part cannot end until the second has been read."""
    started, was_read, waits = threading.Event(), threading.Event(), []

    def wait(ids):
        started.set()
        waits.append(was_read.wait(20))
        return ids

    def read(i):
        if len(source.read) == 5:
            waits.append(started.wait(20))
            was_read.set()
        return np.int32(i)

    def loss(w, ids):
        return counting_loss(w, jax.pure_callback(wait, ids, ids, vmap_method="expand_dims"))

    source = Source(40, read)
    np.testing.assert_array_equal(counts(make_run(loss, source, part_size=4)), counts(make_run()))
    assert len(waits) > 3 and all(waits)


def test_the_source_and_the_loss_keep_the_callers_thread():
    table = sqlite3.connect(":memory:")

    def loss(w, ids):
        assert jax.config.jax_default_matmul_precision == "bfloat16"
        return counting_loss(w, ids)

    run = make_run(loss, Source(40, lambda i: table.execute("select ?", (i,)).fetchone()), part_size=3)
    with jax.default_matmul_precision("bfloat16"):
        assert counts(run).sum() == 10
    table.close()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_small_model_takes_its_whole_sample_in_one_call(platform, monkeypatch):
    monkeypatch.setattr(release, "compiled", lambda *_: lambda leaves, *_: leaves)
    run = make_run(lambda w, x: jnp.tanh(x @ w).sum(), np.ones((50_000, 8)), batch_size=2000)
    with hardware.tracing_for(platform):
        run.grad(jnp.ones((8, 8)))
    assert 2000 + 2 * 44 < run._prepare.sizes[None] < 2000 + 5 * 44


def test_large_examples_get_parts_that_fit_and_waste_little():
    cost = sizing.Cost(of_part=1.0, of_example=1.0, most_rows=70)
    size = sizing.best_size(cost, sizing.Samples(512, 10**6), shards=2, steps=1)
    samples = np.random.default_rng(0).poisson(512, 1000)
    assert size % 2 == 0 and size <= 140 and (-samples % size).mean() < 0.06 * 512
    assert sizing.best_size(cost._replace(most_rows=1), sizing.Samples(512, 10**6), 2, 1) == 2


@pytest.mark.parametrize(("dtype", "is_reused"), [(jnp.float32, True), (jnp.bfloat16, False)])
def test_the_release_takes_the_memory_of_the_sum(dtype, is_reused):
    total = [jnp.zeros(100)]
    (mean,) = release.compiled(total, [dtype])(total, jnp.ones(3), KEY)
    assert mean.dtype == dtype and total[0].is_deleted() == is_reused


def test_the_gradient_has_the_type_of_the_parameters():
    w = jnp.zeros(40)
    assert jax.typeof(make_run(noise_multiplier=1.0).grad(w)) == jax.typeof(w)


def test_a_loss_may_read_a_reference():
    scale = jax.new_ref(jnp.full((), 0.5))
    assert counts(make_run(lambda w, ids: counting_loss(w, ids) * scale[...], part_size=4)).sum() == 5


def test_the_draws_of_the_loss_do_not_depend_on_the_size_of_a_part():
    def loss(w, ids, key):
        return counting_loss(w, ids) * jax.random.uniform(key)

    first, second = (make_run(loss, part_size=n).grad(jnp.zeros(40), jax.random.key(0)) for n in (3, 16))
    np.testing.assert_array_equal(first, second)
    assert len(np.unique(first)) == 11
