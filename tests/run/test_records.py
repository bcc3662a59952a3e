"""Data as people hold it, and the ways in which a record can be something else than they mean."""

import grain
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tensorstore
import zarr
from scipy import sparse

from tests.reference import normal, weight
from tests.run.common import Source, counts, make_run

X, Y = np.array(normal(0, 40, 6)), np.arange(40) % 3
PAIRS = list(zip(X, np.eye(6)[Y], strict=True))
W = weight(1, 6, 3)


def loss(w, x, y):
    return -jax.nn.log_softmax(x @ w)[0, y[0]]


def step(*args, **options):
    return make_run(*args, **options).grad(W)


@pytest.mark.parametrize(
    "data",
    [
        tuple(zip(*PAIRS, strict=True)),
        tuple(zip(*PAIRS[:3], strict=True)),
        tuple(PAIRS),
        tuple(X),
        {"x": list(X[:32])},
        {"x": list(X[:6]), "y": Y[:6]},
        {"rows": [{"x": x} for x in X[:5]]},
    ],
)
def test_rows_that_are_read_as_columns_warn(data):
    with pytest.warns(UserWarning, match="piece of everybody.*np.stack"):
        make_run(data=data, batch_size=2)


@pytest.mark.parametrize(
    "data", [(X, X), (X, X, X, X), ((X, X), Y), ([X, X], Y), ((X, X, X),), ((X, X), (Y, Y)), ((Y,) * 26, X)]
)
def test_columns_of_one_shape_are_quiet(data):
    assert make_run(data=data).get_state()["settings"]["records"] == 40


def source():
    return grain.MapDataset.source(list(zip(X, Y, strict=True)))


def keras_batches():
    import keras

    class Batches(keras.utils.PyDataset):
        def __len__(self):
            return 10

        def __getitem__(self, i):
            return X[4 * i : 4 * i + 4]

    return Batches()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: source().repeat(3), "makes 120 records out of 40"),
        (lambda: source().repeat(3).shuffle(seed=0).map(lambda x: x)[:40], "leave out repeat"),
        (lambda: grain.MapDataset.concatenate([source()] * 2), "makes 80 records out of 40"),
        (lambda: {"column": source().repeat(2)}, "data\\['column'\\] has a RepeatMapDataset"),
        (
            lambda: grain.MapDataset.concatenate([source()[:20], source()[20:24].repeat(5)]),
            "20 records out of 4",
        ),
        (lambda: source().batch(4).shuffle(seed=0), "gives batches"),
        (keras_batches, "gives batches"),
        (lambda: grain.MapDataset.source(keras_batches()), "gives batches"),
    ],
)
def test_a_pipeline_that_repeats_or_batches_warns(data, message):
    with pytest.warns(UserWarning, match=message):
        make_run(data=data())


def test_an_ordinary_pipeline_is_quiet():
    whole = source()
    halves = grain.MapDataset.concatenate([whole[:20], whole[20:]])
    data = halves.repeat(1).shuffle(seed=0).map(lambda pair: (pair[0] / 2, pair[1]))
    np.testing.assert_allclose(
        step(loss, data, batch_size=40), step(loss, (X / 2, Y), batch_size=40), atol=1e-6
    )


def test_a_filter_is_named():
    with pytest.raises(ValueError, match="is None, as Grain's filter gives.*Filter the records before"):
        step(loss, source().filter(lambda pair: pair[1] > 0))


def class_weighted(w, x, y, labels=Y):
    return loss(w, x, y) * 40 / jnp.bincount(labels, length=3)[y[0]]


@pytest.mark.parametrize(
    ("public_loss", "kwargs"),
    [
        (class_weighted, {}),
        (lambda w, x, y: ((2 * X @ w)[:, 0] - Y).mean(), {}),
        (class_weighted, {"labels": Y}),
        (lambda w, x, y: loss(w, x, y) / (jnp.asarray(Y, float) == y[0]).sum(), {}),
        (lambda w, x, y: loss(w, x - jnp.mean(X, 0), y), {}),
        (lambda w, x, y: loss(w, x, y) * (x @ jnp.asarray(X).T).max(), {}),
        (lambda w, x, y, others: loss(w, x, y) * (x @ others.T).max(), {"others": X}),
        (lambda w, x, y: loss(w, x, y) * jax.lax.map(lambda row: row @ x[0], 2 * X).max(), {}),
    ],
)
def test_something_public_with_a_row_for_each_record_warns_once(public_loss, kwargs):
    run = make_run(public_loss, (X, Y))
    with pytest.warns(UserWarning, match="an entry for each of the 40 records"):
        run.grad(W, **kwargs)
    run.grad(W, **kwargs)
    assert run.steps_taken == 2


def test_a_loss_that_reads_all_the_data_in_place_of_its_record_warns():
    with pytest.warns(UserWarning, match="ignores its record"):
        step(lambda w, x, y: (X @ w).mean(), (X[:30], Y[:30]))


def test_a_layer_as_wide_as_the_data_is_long_and_a_public_table_are_quiet():
    frozen, bias, table = weight(2, 6, 40), normal(3, 40), normal(4, 3, 40)

    def wide(p, x, y, shared, class_weights):
        h = jnp.tanh(x @ frozen + bias + table[y]) @ (p["base"] + p["trained"])
        return class_weights[y[0]] * jnp.sin(h @ shared.astype(jnp.bfloat16)).sum()

    params = {"base": weight(5, 40, 40), "trained": weight(6, 40, 40)}
    run = make_run(wide, (X, Y), wrt={"base": False, "trained": True})
    assert run.grad(params, weight(7, 40, 3), np.ones(3))["trained"].any()


def in_zarr(folder):
    array = zarr.create_array(folder / "x.zarr", shape=X.shape, dtype=X.dtype, chunks=(4, 6))
    array[:] = X
    return array


def in_tensorstore(folder):
    spec = {"driver": "zarr", "kvstore": {"driver": "file", "path": str(folder)}}
    array = tensorstore.open(spec, create=True, shape=X.shape, dtype=X.dtype).result()
    array.write(X).result()
    return array


@pytest.mark.parametrize(
    "held",
    [
        in_zarr,
        in_tensorstore,
        lambda folder: h5py.File(folder / "x.h5", "w").create_dataset("x", data=X),
        lambda _: sparse.csr_matrix(X),
        lambda _: sparse.coo_array(X),
    ],
)
def test_arrays_on_disk_and_sparse_ones_are_read_by_rows(held, tmp_path):
    array = held(tmp_path)
    run = make_run(loss, (array, Y))
    assert not run._records.is_in_memory
    np.testing.assert_allclose(run.grad(W), step(loss, (X, Y)), atol=1e-6)
    assert "float32[6]" in make_run(data=array).statement()


def test_an_array_too_large_to_read_whole():
    array = zarr.create_array({}, shape=(10**10, 6), dtype="f4", chunks=(8, 6), fill_value=1)
    assert step(lambda w, x: (x @ w).sum(), array, delta=1e-11).min() > 0


def test_a_frame_with_floats_and_bools():
    frame = pd.get_dummies(pd.DataFrame(X[:, :3]).assign(kind=Y.astype(str)))
    expected = step(loss, (np.concatenate([X[:, :3], np.eye(3)[Y]], 1), Y))
    np.testing.assert_allclose(step(loss, (frame, pd.Series(Y))), expected, atol=1e-6)
    with pytest.raises(TypeError, match="to_numpy"):
        make_run(data=frame.assign(name="x"))


@pytest.mark.parametrize("data", [np.arange(40) + 2**32, Source(40, lambda i: i + 2**32)])
def test_integers_that_wrap_warn(data):
    with pytest.warns(UserWarning, match="do not fit int32"):
        counts(make_run(data=data))


def test_the_statement_says_what_a_record_is():
    text = " ".join(make_run(loss, ({"x": X}, Y)).statement().split())
    assert "one record, which is ({x: float32[6]}, int32[])." in text
