"""Gradients that are only rounding error or too large, and batches as people hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import pergrad
from pergrad import attribution
from tests import reference
from tests.attribution.test_attribution import OWN, PARAMS, SCORES, X, by_numpy, loss_fn
from tests.reference import assert_close, normal, weight


def attention(p, x, y, dtype):
    """The gradients of `key_bias` and `shift` are 0. That of `faint` is true, and far below their error."""
    p, x = jax.tree.map(lambda a: a.astype(dtype), (p, x))
    q, k, v = x @ p["query"], x @ p["key"] + p["key_bias"], x @ p["value"] + p["value_bias"]
    logits = (jax.nn.softmax(q @ k.mT / 8**0.5) @ v).mean(1) @ p["head"] + p["shift"]
    faint = 1e-12 * (x[:, 0].astype(jnp.promote_types(dtype, "float32")) @ p["faint"].astype("float32")).sum()
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, y).sum()
    return loss.astype(faint.dtype) + (faint if dtype != "float16" else 0)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("bfloat16", 0.05), ("float16", 0.01)])
def test_rounding_error_adds_nothing_and_a_small_true_gradient_counts(dtype, tolerance):
    shapes = dict(query=(8, 8), key=(8, 8), value=(8, 8), key_bias=(8,), head=(8, 3), faint=(8,))
    params = {name: weight(i, *shape) for i, (name, shape) in enumerate(shapes.items())}
    params |= {"shift": jnp.float32(0.3), "value_bias": 3 * normal(7, 8)}
    params["head"] /= 4
    batch = normal(8, 96, 6, 8), np.arange(96) % 3
    with jax.enable_x64():
        wide = jax.tree.map(lambda x: np.asarray(x, float), params)
        formed = reference.example_grads(lambda *a: attention(*a, "float64"), wide, *batch)
    noise = ["key_bias", "shift", *["faint"] * (dtype == "float16")]
    true = [g for name, g in formed.items() if name not in noise]
    scores, own = by_numpy(true, [g[:2] for g in true])

    fisher = attribution.fit(attention, params, [batch], dtype=dtype)
    queries, _ = pergrad.per_example_grads(attention)(params, batch[0][:2], batch[1][:2], dtype=dtype)
    dropped = [
        name
        for name, x in zip(sorted(params), fisher["parameters"].values(), strict=True)
        if not x["eigenvalues"].any()
    ]
    assert dropped == sorted(noise)
    assert_close(
        attribution.scores(attention, params, [batch], queries, fisher, dtype=dtype), scores, tolerance
    )
    assert_close(attribution.self_scores(attention, params, [batch], fisher, dtype=dtype), own, tolerance)


def test_each_layer_of_a_stack_is_judged_apart():
    def loss(biases, x):
        return jax.nn.log_softmax(x + biases[0].sum() + biases[1] * 1e-9)[:, 0].sum()

    fisher = attribution.fit(loss, jnp.ones((2, 5000)), [(normal(0, 20, 5000),)], stacks=0)
    assert fisher["parameters"]["0"]["eigenvalues"].any(1).tolist() == [False, True]


def regression(w, x, y):
    return ((x @ w - y) ** 2).sum()


def test_a_huge_label_is_named_and_spoils_no_other_score():
    w, y = jnp.zeros(5), jnp.ones(20)
    batches, others = [(X, y.at[7].set(1e20))], [(jnp.delete(X, 7, 0), y[1:])]
    with pytest.warns(UserWarning, match=r"examples \[7\] .* too large") as caught:
        own = attribution.self_scores(regression, w, batches, attribution.fit(regression, w, batches))
    assert len(caught) == 2 and np.isnan(own[7])
    assert_close(
        np.delete(own, 7),
        attribution.self_scores(regression, w, others, attribution.fit(regression, w, others)),
        1e-4,
    )
    with pytest.warns(UserWarning, match=r"examples \[7\] outweigh"):
        attribution.fit(regression, w, [(X, y.at[7].set(1e12))])
    with pytest.warns(UserWarning, match=r"examples \[7, 9\] outweigh"):
        attribution.fit(regression, w, [(X, y.at[7].set(1e12).at[9].set(2e12))])
    with pytest.warns(UserWarning, match="underflow"):
        attribution.fit(regression, w, [(X, 1e-22 * y)])


@pytest.fixture(scope="module")
def fisher():
    return attribution.fit(loss_fn, PARAMS, [(X,)])


@pytest.mark.parametrize("form", [lambda grads: grads, pergrad.materialize])
def test_a_query_that_is_not_finite_is_named(form, fisher):
    queries = form(pergrad.per_example_grads(loss_fn)(PARAMS, X[:3].at[2, 0].set(np.nan))[0])
    for metric in None, fisher:
        with pytest.warns(UserWarning, match=r"queries \[2\] are not finite"):
            scores = attribution.scores(loss_fn, PARAMS, [(X,)], queries, metric)
        assert np.isnan(scores[2]).all() and np.isfinite(scores[:2]).all()
    assert_close(scores[:2], SCORES, 1e-3)


class Tensor:
    def __init__(self, x):
        self.x = np.asarray(x)

    def __array__(self, dtype=None, copy=None):
        return self.x


class Loader:
    """As PyTorch's: each batch is a list of its own tensors."""

    def __init__(self, shuffle):
        self.rng = np.random.default_rng(0) if shuffle else None

    def __iter__(self):
        x = self.rng.permutation(X) if self.rng else X
        return iter([[Tensor(x[:10])], [Tensor(x[10:])]])


def test_a_loader_that_shuffles_is_noticed_where_the_order_matters():
    fisher = attribution.fit(loss_fn, PARAMS, Loader(shuffle=True))
    assert_close(attribution.self_scores(loss_fn, PARAMS, Loader(shuffle=False), fisher), OWN, 1e-3)
    with pytest.warns(UserWarning, match="shuffles"):
        attribution.self_scores(loss_fn, PARAMS, Loader(shuffle=True), fisher)


def test_a_generator_of_dicts_and_a_keyword(fisher):
    def loss(p, batch, *, scale):
        return scale * loss_fn(p, batch["x"])

    own = attribution.self_scores(loss, PARAMS, ({"x": x} for x in (X[:10], X[10:])), fisher, scale=2.0)
    assert_close(own, 4 * OWN, 1e-3)


def test_a_second_question_traces_nothing_unless_the_loss_reads_something_new(fisher):
    def loss(p, x):
        traces.append(x.shape)
        return scale * loss_fn(p, x)

    def ask():
        return attribution.scores(loss, PARAMS, [(X,)], queries, fisher)

    traces, scale, (queries, _) = [], 1.0, pergrad.per_example_grads(loss_fn)(PARAMS, X[:2])
    first, count = ask(), len(traces)
    assert (ask() == first).all() and len(traces) == count
    scale = 2.0
    assert_close(ask(), 2 * SCORES, 1e-3)


def test_factored_queries_go_through_orbax(fisher, tmp_path):
    queries, _ = pergrad.per_example_grads(loss_fn)(PARAMS, X[:2])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "queries", queries)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "queries", queries)
    assert_close(attribution.scores(loss_fn, PARAMS, [(X,)], restored, fisher), SCORES, 1e-3)
