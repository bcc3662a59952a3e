"""`attribution.embed`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from pergrad import attribution
from tests import reference
from tests.attribution.test_attribution import MODELS, PARAMS, SCORES, X, loss_fn

KEY = jax.random.key(0)


def test_inner_products_of_rows_are_unbiased():
    fisher = attribution.fit(loss_fn, PARAMS, [(X,)])
    rows = [
        attribution.embed(loss_fn, PARAMS, [(X,)], fisher, key=k, size=7) for k in jax.random.split(KEY, 400)
    ]
    estimates = np.array([x[:2] @ x.T for x in rows])
    assert (abs(estimates.mean(0) - SCORES) <= 4.5 * estimates.std(0) / 20).all()
    assert type(rows[0]) is np.ndarray and estimates.std(0).max() > 0.1 * SCORES.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_row_does_not_depend_on_the_method_and_a_long_one_is_exact(name, x64):
    loss, params, batch = MODELS[name]()
    fisher, formed = attribution.fit(loss, params, [(batch,)]), reference.example_grads(loss, params, batch)

    def linear(params, grads):
        return sum(jax.tree.leaves(jax.tree.map(lambda p, g: (p * g[0]).real.sum(), params, grads)))

    rows = attribution.embed(loss, params, [(batch,)], fisher, key=KEY, size=37)
    reference.assert_close(
        rows, attribution.embed(linear, params, [(formed,)], fisher, key=KEY, size=37), 1e-8
    )
    if name == "every method":
        rows = attribution.embed(loss, params, [(batch,)], fisher, key=KEY, size=2**16)
        reference.assert_close(
            rows @ rows.T, attribution.scores(loss, params, [(batch,)], formed, fisher), 1e-8
        )


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_rows_are_a_format(partitionable):
    def loss(p, x):
        return (
            (x[:, :6] @ p["w"] * x[:, 6:8]).sum() + (x[:, :3] @ p["b"]).sum() + (p["c"] * (1 + 2j)).real.sum()
        )

    def entry(name, eigenvalues, **bases):
        name = np.frombuffer(f"params['{name}']".encode(), np.uint8)
        return {"name": name, "layer_axis": -1, "eigenvalues": np.float32(eigenvalues), **bases}

    params = {"b": jnp.zeros(3), "c": jnp.zeros(2, "complex64"), "w": jnp.zeros((6, 2))}
    entries = (
        entry("b", [1, 4, 16]),
        entry("c", [1, 1]),
        entry("w", [[1, 4]] * 6, basis_1=np.eye(2, dtype="f")[::-1]),
    )
    fisher = {"version": 1, "parameters": dict(zip("012", entries, strict=True))}
    batches = [(np.arange(1, 9, dtype="f")[None],)]
    with jax.threefry_partitionable(partitionable):
        rows = [
            attribution.embed(loss, params, batches, x, key=KEY, size=5, damping=0)[0] for x in (fisher, None)
        ]
    assert np.array(rows).tolist() == [[51.5, -18.5, 23.25, 9.5, 25.0], [60.0, -42.0, 18.0, 23.0, 22.0]]


def test_it_fills_a_memory_map_from_a_generator(tmp_path):
    out = np.lib.format.open_memmap(tmp_path / "index.npy", "w+", np.float32, (20, 64))
    batches = ((X[i : i + 8],) for i in range(0, 20, 8))
    assert attribution.embed(loss_fn, PARAMS, batches, key=KEY, size=64, out=out) is out
    reference.assert_close(out @ out.T, pergrad.gram(pergrad.per_example_grads(loss_fn)(PARAMS, X)[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size is 0"),
        ({"out": np.zeros((20, 5))}, r"shape \[N, 4\]"),
        ({"out": np.zeros((20, 4), int)}, "floats"),
        ({"out": np.zeros((19, 4))}, "more examples"),
        ({"out": np.zeros((21, 4))}, r"out\[:20\]"),
    ],
)
def test_misuse(options, message):
    with pytest.raises(ValueError, match=message):
        attribution.embed(loss_fn, PARAMS, [(X,)], key=KEY, **{"size": 4} | options)
