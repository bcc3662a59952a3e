"""Inner products, second moments and sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax

import pergrad
from tests import reference
from tests.derived.idioms import idiom
from tests.factors.cancelling import SCORES, W, pairs
from tests.models import every_method
from tests.reference import assert_close, memory, normal, weight, wide

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def odd_layouts(m):
    def loss(p, x):
        h = lax.scan(
            lambda h, w: (jnp.tanh(h @ w), None), x + p["positions"][: x.shape[1]], p["stack"][::-1]
        )[0]
        h = lax.scan(lambda h, w: (h + jnp.sin(h.mean(1) @ w)[:, None], None), h, p["once"])[0]
        return jnp.sin(h @ p["flat"][5:133].reshape(16, 8) @ p["rows"][2:10] * p["scalar"]).sum()

    shapes = {
        "positions": (9, 16),
        "stack": (2, 16, 16),
        "once": (2, 16, 16),
        "flat": (150,),
        "rows": (12, 20),
        "unused": (3, 3),
    }
    return (
        loss,
        {name: weight(0, *shape) for name, shape in shapes.items()} | {"scalar": jnp.float32(2)},
        normal(1, m, 3, 16),
    )


def complex_weights(m):
    loss, params, batch, _ = every_method(m)
    return loss, jax.tree.map(lambda x: x + 0.2j * jnp.flip(x), params), batch


MODELS = {
    "every method": lambda m: every_method(m)[:3],
    "odd layouts": odd_layouts,
    "complex weights": complex_weights,
    **{
        name: lambda m, name=name: idiom(name, m)[:4]
        for name in ("DoRA", "normalised tied table", "counted loop", "complex")
    },
}


def rows(tree):
    return np.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(tree)], 1)


@pytest.mark.parametrize("name", MODELS)
def test_against_the_reference(name):
    loss, params, *batch = MODELS[name](4)
    weights, shorter = np.float32([2, 0, -0.5, 1]), jax.tree.map(lambda x: x[:3, :1], batch)
    truth = jax.tree.map(
        lambda g: np.einsum("m,m...->m...", weights, g), reference.example_grads(loss, params, *batch)
    )
    other = reference.example_grads(loss, params, *shorter)
    direction = jax.tree.map(lambda x: jnp.cos(9 * x), params)
    broken = jax.tree.map(lambda x: x.at[1].set(np.nan) if x.dtype == jnp.float32 else x, batch)

    @jax.jit
    def run(params, plain):
        a, _ = pergrad.per_example_grads(loss)(params, *broken, example_weights=weights)
        b, _ = pergrad.per_example_grads(loss)(params, *shorter)
        sketches = pergrad.project(a, KEY, 50), pergrad.project(plain, KEY, 50)
        return (
            pergrad.dot(a, direction),
            pergrad.gram(a, b),
            pergrad.gram(a, plain),
            pergrad.sum_of_squares(a),
            sketches,
        )

    along, across, within, squares, sketches = run(params, jax.tree.map(jnp.asarray, truth))
    assert_close(along, (rows(truth) @ rows(jax.tree.map(lambda x: wide(x)[None], direction))[0].conj()).real)
    assert_close(across, (rows(truth) @ rows(other).conj().T).real)
    assert_close(within, (rows(truth) @ rows(truth).conj().T).real)
    assert_close(squares, jax.tree.map(lambda g: (abs(g) ** 2).sum(0), truth))
    assert_close(*sketches)


@pytest.mark.parametrize("size", [1, 7, 64, 5000])
def test_a_sketch_is_unbiased(size):
    # Flat leaves, which a sketch without signs of its own for each would add up.
    grads = {
        "a": normal(0, 2, 12, 9) + 1,
        "b": jnp.ones((2, 70)),
        "c": jnp.ones((2, 3, 3, 4)),
        "d": normal(1, 2, 20) * (1 + 2j),
    }
    sketches = jax.vmap(lambda key: pergrad.project(grads, key, size))(jax.random.split(KEY, 3000))
    estimates, truth = (
        np.einsum("kis,kjs->kij", sketches, sketches),
        (rows(grads) @ rows(grads).conj().T).real,
    )
    assert np.all(abs(estimates.mean(0) - truth) <= 4 * estimates.std(0) / np.sqrt(3000) + 1e-4 * truth)
    assert estimates[:, 0, 0].std() <= 3 * truth[0, 0] / min(size, 64) ** 0.25


def test_cancelling_and_extreme_examples():
    x, truth = pairs([1.0, 1e-3, 1e-2])
    grads, stats = pergrad.per_example_grads(SCORES["one site"])(W, x)
    np.testing.assert_allclose(np.diag(pergrad.gram(grads)), reference.norms(truth) ** 2, rtol=1e-3)
    x, z = 1e24 * normal(0, 2, 8), 1e-24 * normal(1, 2, 8)
    grads, stats = pergrad.per_example_grads(lambda w, x, z: (x @ w * z).sum())(jnp.zeros((8, 8)), x, z)
    assert_close(np.diag(pergrad.gram(grads)), stats.norm**2)
    assert_close(pergrad.sum_of_squares(grads), (wide(x) ** 2).T @ wide(z) ** 2)


FOUR = {
    "dot": pergrad.dot,
    "gram": lambda grads, params: pergrad.gram(grads),
    "sum_of_squares": lambda grads, params: pergrad.sum_of_squares(grads),
    "project": lambda grads, params: pergrad.project(grads, KEY, 256),
}


@pytest.mark.parametrize("rows_each", [1, 2])
@pytest.mark.parametrize(("kind", "method"), [("plain", None), ("stacked", "gram"), ("masked", "gram")])
def test_blank_and_lopsided_examples(kind, method, rows_each):
    """Either factor or both may be 0, or too large to square, where the gradient is ordinary."""
    mask = np.float32(np.indices((16, 16)).sum(0) % 3 > 0)

    def loss(w, x, z):
        if kind == "stacked":
            return lax.scan(lambda total, w: (total + (x @ w * z).sum(), None), 0.0, w)[0]
        return (x @ (w * mask if kind == "masked" else w) * z).sum()

    sizes = np.float32([(1, 1), (0, 0), (0, 1), (1, 0), (1e24, 0), (0, 1e24), (1e24, 1e-24), (1e-24, 1e24)])
    x, z = (normal(i, 8, rows_each, 16) * sizes[:, i, None, None] for i in range(2))
    w, weights = jnp.zeros((2, 16, 16) if kind == "stacked" else (16, 16)), np.full(8, 100, np.float32)
    assert reference.methods(loss, w, x, z) == {"": method or ("outer", "gram")[rows_each - 1]}
    truth = 100 * reference.example_grads(loss, w, x, z)

    @jax.jit
    def run(w, plain):
        grads, _ = pergrad.per_example_grads(loss)(w, x, z, example_weights=weights)
        return {name: (f(grads, w + 1), f(plain, w + 1)) for name, f in FOUR.items()}

    found = run(w, jnp.asarray(truth))
    assert_close(found["dot"][0], rows(truth).sum(1))
    assert_close(found["gram"][0], rows(truth) @ rows(truth).T)
    assert_close(found["sum_of_squares"][0], (truth**2).sum(0))
    assert_close(*found["project"])


@pytest.mark.parametrize("name", FOUR)
@pytest.mark.parametrize(("rows", "masked"), [(1, False), (16, False), (16, True)])
def test_no_gradient_is_held_for_each_example(name, rows, masked):
    def run(w, x):
        grads, _ = pergrad.per_example_grads(lambda w, x: jnp.sin(x @ (jnp.tanh(w) if masked else w)).sum())(
            w, x
        )
        return FOUR[name](grads, w)

    w = jnp.zeros((512, 512))
    assert memory(run, w, jnp.zeros((128, rows, 512))) < 48 * w.nbytes


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_sharded_examples(kind):
    loss, params, batch, _ = every_method(8)

    def run(params, batch):
        grads, _ = pergrad.per_example_grads(loss)(params, batch)
        return [function(grads, params) for function in FOUR.values()]

    plain = jax.tree.map(jnp.float32, reference.example_grads(loss, params, batch))
    expected = jax.jit(lambda plain: [function(plain, params) for function in FOUR.values()])(plain)
    with jax.set_mesh(jax.make_mesh((4,), ("data",), (kind,))):
        assert_close(jax.jit(run)(jax.device_put(params, P()), jax.device_put(batch, P("data"))), expected)


def test_an_empty_batch_a_bad_example_and_bad_input():
    factored, w = pergrad.per_example_grads(lambda w, x: (x @ w).sum()), weight(0, 4, 3)
    empty, bad = factored(w, jnp.zeros((0, 4)))[0], factored(w, jnp.ones((2, 4)).at[0, 0].set(np.nan))[0]
    assert [f(empty, w).shape for f in FOUR.values()] == [(0,), (0, 0), (4, 3), (0, 256)]
    assert (
        np.isnan(pergrad.dot(bad, w)).tolist()
        == np.isnan(np.diag(pergrad.gram(bad))).tolist()
        == [True, False]
    )
    for call, message in [
        (lambda: pergrad.dot(bad, w.T), r"shape \(4, 3\)"),
        (lambda: pergrad.gram(bad, jnp.ones((2, 5))), "different parameters"),
        (lambda: pergrad.project(bad, KEY, 0), "size is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_dot_does_not_round_terms_that_cancel():
    def preference(w, a, b):
        def score(x):
            return jnp.tanh(x.astype("bfloat16") @ w.astype("bfloat16")).astype("float32").sum()

        return score(a) - score(b)

    w, a, direction = weight(0, 64, 64), normal(1, 4, 64), normal(2, 64, 64)
    grads, _ = jax.jit(pergrad.per_example_grads(preference))(w, a, a + 0.02 * normal(3, 4, 64))
    formed = wide(jax.jit(pergrad.materialize)(grads))
    assert_close(jax.jit(pergrad.dot)(grads, direction), (formed * wide(direction)).sum((1, 2)), 1e-3)


@pytest.mark.parametrize("rows_each", [1, 2])
def test_derivatives_at_a_zero_gradient(rows_each):
    def loss(p, x):
        return jnp.sin(1 + jnp.tanh(x @ p["body"]) @ p["head"]).sum()

    params, x = {"body": weight(0, 16, 16), "head": jnp.zeros((16, 16))}, normal(1, 3, rows_each, 16)
    other = jax.tree.map(lambda w: normal(2, 2, *w.shape), params)

    def products(grads):
        along = jax.tree.map(lambda g: g[0], other)
        results = pergrad.gram(grads, other), pergrad.dot(grads, along), pergrad.project(grads, KEY, 8)
        return sum(jnp.sin(x).sum() for x in results)

    ours = jax.grad(lambda p: products(pergrad.per_example_grads(loss)(p, x)[0]))
    truth = jax.grad(lambda p: products(jax.vmap(jax.grad(loss), (None, 0))(p, x)))
    assert_close(jax.jit(ours)(params), jax.jit(truth)(params))


def test_sums_and_dots_can_be_transposed_and_solved_with():
    def loss(w, x):
        return jnp.sin(x @ w).sum()

    w, x, v = weight(0, 16, 16), normal(1, 4, 2, 16) / 4, normal(2, 16, 16)
    grads, truth = jax.jit(pergrad.per_example_grads(loss))(w, x)[0], reference.example_grads(loss, w, x)
    transposed = jax.linear_transpose(lambda c: pergrad.weighted_sum(grads, c), jnp.ones(4))
    assert_close(jax.jit(transposed)(v)[0], (truth * wide(v)).sum((1, 2)))

    def damped_fisher(v):
        return v + pergrad.weighted_sum(grads, pergrad.dot(grads, v))

    solution = jax.jit(lambda v: jax.scipy.sparse.linalg.bicgstab(damped_fisher, v, tol=1e-7)[0])(v)
    flat = truth.reshape(4, -1)
    assert_close(solution.ravel(), np.linalg.solve(np.eye(256) + flat.T @ flat, wide(v).ravel()))


@pytest.mark.parametrize("merged", [False, True])
def test_an_adapter_of_rank_zero(merged):
    def loss(p, x):
        return jnp.sin(x @ (p["w"] + p["a"] @ p["b"]) if merged else x @ p["w"] + x @ p["a"] @ p["b"]).sum()

    params, x = {"w": weight(0, 16, 16), "a": jnp.ones((16, 0)), "b": jnp.ones((0, 16))}, normal(1, 3, 2, 16)
    truth = reference.example_grads(loss, params, x)
    flat = truth["w"].reshape(3, -1)
    for grads in (jax.jit(pergrad.per_example_grads(loss))(params, x)[0], jax.tree.map(jnp.float32, truth)):
        assert_close(pergrad.gram(grads), flat @ flat.T)
        assert_close(pergrad.dot(grads, params), flat @ wide(params["w"]).ravel())
        assert_close(pergrad.sum_of_squares(grads), jax.tree.map(lambda g: (g**2).sum(0), truth))
        assert pergrad.project(grads, KEY, 8).shape == (3, 8)


def two_weights(p, x):
    return jnp.sin(x @ jnp.tanh(p["a"]) @ p["b"]).sum()


TWO, ROWS = {"a": weight(0, 32, 32), "b": weight(1, 32, 4)}, normal(2, 5, 32)


def test_none_leaves_a_parameter_out_of_a_dot():
    grads, _ = pergrad.per_example_grads(two_weights)(TWO, ROWS)
    truth = reference.example_grads(two_weights, TWO, ROWS)
    assert_close(pergrad.dot(grads, {"a": None, "b": TWO["b"]}), np.tensordot(truth["b"], TWO["b"], 2))
    for call in (
        lambda: pergrad.gram(grads, TWO),
        lambda: pergrad.project(TWO | {"c": ROWS}, jax.random.key(0), 4),
    ):
        with pytest.raises(ValueError, match=r"leading axis: jax.tree.map"):
            call()


def test_factored_gradients_in_microbatches():
    grads, _ = jax.jit(pergrad.per_example_grads(two_weights, microbatch_size=2))(TWO, ROWS)
    assert_close(pergrad.materialize(grads), reference.example_grads(two_weights, TWO, ROWS))
