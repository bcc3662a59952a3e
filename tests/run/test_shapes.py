"""Sources whose records have several shapes, and sources that read in batches."""

import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from tests.run.common import Source, counts, make_run

W = jnp.zeros(40)


def repeated(i):
    return np.full(1 + i % 3, i, np.int32)


def by_length(w, ids):
    """Padding would change this gradient: it is e_i over the record's length."""
    return w[ids].mean() / ids.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize("part_size", [None, 1, 2, 7])
@pytest.mark.parametrize("as_a_column", [False, True])
def test_each_sampled_record_counts_once_at_its_own_length(part_size, as_a_column):
    source, plain = Source(40, repeated), make_run()
    data, loss = (
        ((source, np.ones(40)), lambda w, ids, _: by_length(w, ids)) if as_a_column else (source, by_length)
    )
    run, read = make_run(loss, data, part_size=part_size, with_stats=True), []
    for _ in range(3):
        (sample,) = np.nonzero(expected := counts(plain) / (1 + np.arange(40) % 3))
        mean, stats = run.grad(W)
        np.testing.assert_allclose(10 * mean, expected, rtol=1e-6)
        np.testing.assert_allclose(stats.norm, expected[sample], rtol=1e-6)
        read += sample.tolist()
    assert source.read == read and "int32[*]" in run.statement()


def test_the_statement_does_not_tell_whether_a_rare_shape_was_sampled():
    def unit(rare):
        run = make_run(by_length, [np.full(1 + (i == rare), i, np.int32) for i in range(40)])
        run.grad(W)
        return run.statement()

    was_sampled = counts(make_run()) > 0
    unread = np.setdiff1d(np.arange(40), np.linspace(0, 39, 8).round())
    sampled, other = unread[was_sampled[unread]][0], unread[~was_sampled[unread]][0]
    assert unit(sampled) == unit(other)


def test_a_statement_after_the_source_is_closed():
    records = {i: repeated(i) for i in range(40)}
    run = make_run(by_length, Source(40, records.__getitem__))
    run.grad(W)
    records.clear()
    assert "which is one item of the data." in run.statement()


def test_an_empty_sample():
    run = make_run(by_length, Source(40, repeated), batch_size=1e-6)
    assert not run.grad(W).any() and not run.grad(W).any()


def test_a_ninth_shape_is_refused_with_the_way_to_pad():
    run = make_run(by_length, Source(9, lambda i: np.zeros(1 + i, np.int32)), batch_size=9)
    with pytest.raises(ValueError, match=r"record 8 is int32\[9\].*more than 8 shapes.*np.pad"):
        run.grad(W)
    assert run.steps_taken == 0


class Batched(Source):
    def __getitems__(self, numbers):
        self.read.append(numbers)
        return list(map(np.int32, numbers))


def test_a_source_that_offers_batches_is_read_in_batches():
    source = Batched(40)
    np.testing.assert_array_equal(counts(make_run(data=source, part_size=8)), counts(make_run()))
    assert all(type(x) is list for x in source.read) and len(source.read) <= 3


class Collated(Source):
    def __getitems__(self, numbers):
        return [np.int32(numbers), np.int32(numbers)]


def test_one_stacked_column_is_not_taken_for_one_record():
    class OneColumn(Source):
        def __getitems__(self, numbers):
            return [np.int32(numbers)[:, None]]

    source = OneColumn(40, lambda i: np.int32([i]))
    np.testing.assert_array_equal(
        counts(make_run(lambda w, ids: w[ids].sum() / ids.ndim * 2, source)), counts(make_run())
    )


def test_a_record_that_the_loss_refuses_is_named_and_can_be_mended():
    texts = [np.ones(2, "f")] * 3 + [np.ones(3, "f")]
    run = make_run(lambda w, x: (x @ w).sum(), texts, batch_size=4)
    with pytest.raises(TypeError, match=r"record 3, float32\[3\]"):
        run.grad(jnp.ones(2))
    texts[3] = texts[0]
    np.testing.assert_allclose(run.grad(jnp.ones(2)), 0.5**0.5, rtol=1e-6)


class Transformed(Batched):
    def __getitem__(self, i):
        return np.int32(i), np.int32(0)


@pytest.mark.parametrize("source", [Collated(40, lambda i: (np.int32(i), np.int32(0))), Transformed(40)])
def test_batches_that_are_not_the_records_are_not_used(source):
    run = make_run(lambda w, ids, zero: w[ids + zero].sum(), source, pergrad.clip(1.0), part_size=2)
    np.testing.assert_array_equal(counts(run), counts(make_run()))
