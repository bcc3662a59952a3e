"""Which records a step holds, and the forms that they may come in."""

from collections import UserDict, namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pergrad._run import poisson
from tests.run.common import KEY, Source, counting_loss, counts, make_run


def test_each_record_joins_each_step_on_its_own():
    run = make_run(steps=600, part_size=4)
    joined = np.array([counts(run) for _ in range(600)])
    assert set(joined.ravel()) == {0, 1}
    assert min(stats.binomtest(int(n), 600, 0.25).pvalue for n in joined.sum(0)) > 1e-4
    assert joined.sum(1).var() == pytest.approx(40 * 0.25 * 0.75, rel=0.15)
    this_and_last_step = np.concatenate([joined[1:], joined[:-1]], axis=1)
    assert abs(np.corrcoef(this_and_last_step.T) - np.eye(80)).max() < 0.19


@pytest.mark.parametrize(("records", "rate"), [(30_000, 0.3), (10**10, 1e-6), (10_000, 1 - 1e-12)])
def test_a_sample_of_many_draws_is_even(records, rate):
    sample = poisson.sample(KEY, records, rate)
    assert (np.diff(sample) > 0).all() and sample[0] >= 0 and sample[-1] < records
    assert abs(len(sample) - records * rate) < 4 * np.sqrt(records * rate * (1 - rate)) + 0.1
    assert stats.kstest(sample / records, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount(sample % 8)).pvalue > 1e-3


def test_samples_of_every_size_go_through_one_compiled_function():
    traces, sizes, traces_so_far = [], set(), set()

    def loss(w, ids):
        traces.append(ids.shape)
        return counting_loss(w, ids)

    run = make_run(loss, batch_size=1.5, steps=40, part_size=2, with_stats=True)
    for _ in range(40):
        mean, sampled = run.grad(jnp.arange(40.0))
        np.testing.assert_array_equal(sampled.loss, np.flatnonzero(mean))
        np.testing.assert_allclose(1.5 * mean.sum(), sampled.norm.sum(), rtol=1e-6)
        sizes.add(len(sampled.norm))
        traces_so_far.add(len(traces))
    assert {0, 1, 2, 3} <= sizes and len(traces_so_far) == 1


def test_an_empty_sample_gets_its_noise():
    mean = make_run(batch_size=1e-9, noise_multiplier=2.0).grad(jnp.zeros(4000))
    assert np.std(1e-9 * mean) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("data", [lambda source: source, lambda source: (source,)])
def test_a_step_over_ten_billion_records_reads_only_its_sample(data):
    source = Source(10**10, lambda i: np.int32(i % 40))
    joined = counts(make_run(data=data(source), batch_size=100, delta=1e-11), 100)
    np.testing.assert_array_equal(joined, np.bincount(np.array(source.read) % 40, minlength=40))
    assert 60 < len(source.read) < 140 and max(source.read) > 2**32


Pair = namedtuple("Pair", "ids scale")
IDS, ONES = np.arange(40), np.ones(40)


def memory_map(folder):
    np.save(folder / "ids.npy", IDS.astype(">i8"))
    return np.load(folder / "ids.npy", mmap_mode="r")


def one_buffer():
    buffer = np.zeros((), int)
    return Source(40, lambda i: (buffer.fill(i), buffer)[1])


FORMS = {
    "memory map": (memory_map, lambda ids: ids),
    "jax and a list": (lambda _: (jnp.asarray(IDS), [1.0] * 40), lambda ids, ones: ids * ones.astype(int)),
    "mapping": (lambda _: UserDict(ids=IDS), lambda batch: batch["ids"]),
    "named tuple": (lambda _: Pair(IDS, ONES), lambda batch: batch.ids),
    "list of tuples": (lambda _: [(i, 1.0) for i in range(40)], lambda ids, _: ids),
    "dicts of lists": (lambda _: Source(40, lambda i: {"t": [[0, i]]}), lambda batch: batch["t"][:, 0, 1]),
    "a column on disk": (lambda _: (Source(40), ONES), lambda ids, _: ids),
    "one buffer": (lambda _: one_buffer(), lambda ids: ids),
}


@pytest.fixture(scope="module")
def first_sample():
    return counts(make_run(part_size=3))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_step(form, first_sample, tmp_path):
    make, ids_of = FORMS[form]
    run = make_run(lambda w, *record: counting_loss(w, ids_of(*record)), make(tmp_path))
    np.testing.assert_array_equal(counts(run), first_sample)


def test_without_a_key_two_runs_share_nothing():
    first, second = (make_run(key=None, batch_size=20) for _ in range(2))
    assert (counts(first, 20) != counts(second, 20)).any()


@pytest.mark.parametrize("fault", [OSError("disk"), KeyboardInterrupt()])
def test_a_source_that_raises_spends_no_step(fault, first_sample):
    def fail_late(i):
        if len(source.read) == 7:
            raise fault
        return i

    source = Source(40, fail_late)
    run = make_run(data=source, part_size=2)
    with pytest.raises(type(fault), match="No step was spent" if isinstance(fault, Exception) else None):
        counts(run)
    assert run.steps_taken == 0 == run.epsilon()
    np.testing.assert_array_equal(counts(run), first_sample)


def test_records_that_differ_or_change_in_number_are_named():
    source = Source(40, lambda i: np.zeros(1, float if i % 2 else int))
    run = make_run(data=source, batch_size=40)
    with pytest.raises(ValueError, match=r"record 1 is .*float32\[1\].*record 0 is .*int32\[1\].*types"):
        counts(run)
    source.size = 41
    with pytest.raises(ValueError, match="had 40 records, and now has 41"):
        counts(run)
    assert run.steps_taken == 0


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((IDS, ONES[:39]), r"data\[1\] has 39 rows, but data\[0\] has 40"),
        ((IDS, 3.0), r"data\[1\] has no rows"),
        ({"text": IDS.astype(str)}, r"data\['text'\] has dtype"),
        ((IDS, jax.random.split(jax.random.key(0), 40)), "holds keys"),
        ({"tokens": [np.arange(5)] * 40}, "list of 40 items.*np.stack"),
        (np.ma.masked_less(IDS, 3), "masked"),
        (iter(IDS), "cannot take an iterator"),
        ([IDS, ONES], "data has 2 records.*as a tuple"),
        (IDS[:0], "has 0 records"),
        (Source(2**63 - 1), "repeat"),
        ((), "holds no array"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_run(data=data)
