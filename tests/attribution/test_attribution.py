"""`pergrad.attribution`, against the same formulas in NumPy on formed gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from jax import P, lax

import pergrad
from pergrad import attribution
from tests import reference
from tests.meshes import KINDS, make_mesh
from tests.models import every_method
from tests.reference import assert_close, normal, weight


def by_numpy(formed, queries, max_axis=4096, damping=0.1):
    """Scores and self-scores, from one array `[N, ...]` and one `[n, ...]` for each parameter."""
    scores = own = 0
    for g, q in zip(formed, queries, strict=True):
        for axis in range(1, g.ndim):
            if g.shape[axis] <= max_axis:
                rows = np.moveaxis(g, axis, 0).reshape(g.shape[axis], -1)
                basis = np.linalg.eigh(rows @ rows.conj().T)[1].conj()
                g, q = (np.moveaxis(np.tensordot(x, basis, (axis, 0)), -1, axis) for x in (g, q))
        g, q = g.reshape(len(g), -1), q.reshape(len(q), -1)
        second = (abs(g) ** 2).mean(0)
        if second.any():
            divided = g.conj() / (second + damping * second.mean())
            scores, own = scores + (q @ divided.T).real, own + (g * divided).real.sum(1)
    return scores, own


def layers_apart(grads):
    return [x for name, g in sorted(grads.items()) for x in (g.swapaxes(0, 1) if name == "stack" else [g])]


def functions_and_experts():
    def loss(p, x):
        h = jnp.tanh(x[0] @ (p["w"] / jnp.linalg.norm(p["w"], axis=0) + p["a"] @ p["b"]))
        h = lax.ragged_dot(h @ jnp.tanh(p["squashed"]), p["experts"], jnp.array([1, 1]))
        z = (h * 1j) @ p["complex"]
        return (jnp.sin(z.real) + z.imag**2).sum() + jnp.sin(x[0, 0] @ p["flat"].reshape(12, 3)).sum()

    shapes = dict(
        w=(12, 12), a=(12, 2), b=(2, 12), squashed=(12, 12), experts=(2, 12, 12), flat=(36,), unused=(3,)
    )
    params = {name: weight(i, *shape) for i, (name, shape) in enumerate(shapes.items())}
    return loss, params | {"complex": weight(8, 12, 4) + 1j * weight(9, 12, 4)}, normal(10, 48, 2, 12)


MODELS = {"every method": lambda: every_method(48)[:3], "functions and experts": functions_and_experts}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "max_axis"), [("every method", 4096), ("every method", 16), ("functions and experts", 99)]
)
def test_it_is_exact_for_every_method(name, max_axis, x64):
    loss, params, batch = MODELS[name]()
    options = {"stacks": {name: 0 if name == "stack" else None for name in params}}
    batches = [(jax.tree.map(lambda x, i=i: x[i : i + 24], batch),) for i in (0, 24)]
    formed = reference.example_grads(loss, params, batch)
    queries = jax.tree.map(lambda g: g[:2] + g[2:4], formed)
    fisher = attribution.fit(loss, params, batches, max_axis=max_axis, **options)
    scores, own = by_numpy(layers_apart(formed), layers_apart(queries), max_axis)
    assert_close(attribution.scores(loss, params, batches, queries, fisher, **options), scores, 1e-7)
    assert_close(attribution.self_scores(loss, params, batches, fisher, **options), own, 1e-7)


def loss_fn(p, x):
    return jnp.sin(jnp.tanh(x @ p["w"]) @ p["v"]).sum()


PARAMS, X = {"v": weight(0, 6, 3), "w": weight(1, 5, 6)}, normal(2, 20, 5).at[3].set(0)
FORMED = list(reference.example_grads(loss_fn, PARAMS, X).values())
SCORES, OWN = by_numpy(FORMED, [g[:2] for g in FORMED])


@pytest.fixture(scope="module")
def fisher():
    return attribution.fit(loss_fn, PARAMS, [(X[:13],), (X[:0],), (np.asarray(X[13:]),)])


@pytest.mark.slow
def test_factored_queries_and_batches_of_any_size(fisher):
    queries, _ = pergrad.per_example_grads(loss_fn)(PARAMS, X[:2])
    assert_close(attribution.scores(loss_fn, PARAMS, [(X,)], queries, fisher), SCORES, 1e-3)
    assert_close(attribution.self_scores(loss_fn, PARAMS, [(X,)], fisher), OWN, 1e-3)
    plain = sum(np.einsum("npq,mpq->nm", g[:2], g) for g in FORMED)
    assert_close(attribution.scores(loss_fn, PARAMS, [(X,)], queries), plain)


def test_a_bad_example_is_named_and_spoils_no_other(fisher):
    batches = [(X[:10],), (jnp.insert(X[10:], 2, np.nan, 0),)]
    queries = {name: g[:2] for name, g in zip(PARAMS, FORMED, strict=True)}
    with pytest.warns(UserWarning, match=r"examples \[12\] are not finite") as caught:
        without = attribution.fit(loss_fn, PARAMS, batches)
        scores = attribution.scores(loss_fn, PARAMS, batches, queries, without)
    assert len(caught) == 2 and np.isnan(scores[:, 12]).all()
    assert_close(np.delete(scores, 12, 1), SCORES, 1e-3)


def test_a_fisher_goes_through_orbax(fisher, tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "fisher", fisher)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "fisher", fisher)
    assert_close(attribution.self_scores(loss_fn, PARAMS, [(X,)], restored), OWN, 1e-3)


def test_a_fisher_of_format_1_opens():
    name, basis = np.frombuffer(b"params['w']", np.uint8), np.array([[0, 1], [1, 0]], "f")
    entry = {"name": name, "layer_axis": -1, "eigenvalues": np.array([1, 4], "f"), "basis_0": basis}
    stored, args = {"version": 1, "parameters": {"0": entry}}, ({"w": jnp.ones(2)}, [(jnp.eye(2),)])
    assert attribution.self_scores(lambda p, x: x @ p["w"], *args, stored, damping=0).tolist() == [0.25, 1]
    with pytest.raises(ValueError, match="version 2. Upgrade"):
        attribution.self_scores(lambda p, x: x @ p["w"], *args, stored | {"version": 2})


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["nnx", "equinox"])
def test_modules(framework):
    if framework == "nnx":
        model = nnx.Sequential(nnx.Linear(5, 3, use_bias=False, rngs=nnx.Rngs(0)), jnp.sin)
        w = model.layers[0].kernel[...]
    else:
        model = eqx.nn.Sequential([eqx.nn.Linear(5, 3, False, key=jax.random.key(0)), eqx.nn.Lambda(jnp.sin)])
        w = model.layers[0].weight.T
    loss, options = (lambda model, x: model(x).sum()), {"keep_batch_dim": False}
    formed = reference.example_grads(lambda w, x: jnp.sin(x @ w).sum(), w, X)
    queries, _ = pergrad.per_example_grads(loss, **options)(model, X[:2])
    fisher = attribution.fit(loss, model, [(X,)], **options)
    scores = attribution.scores(loss, model, [(X,)], queries, fisher, **options)
    assert_close(scores, by_numpy([formed], [formed[:2]])[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_on_a_mesh(kind):
    with jax.set_mesh(make_mesh(kind)):
        params, x = jax.device_put((PARAMS, X), (P(), P("data")))
        queries, _ = pergrad.per_example_grads(loss_fn)(params, jax.device_put(X[:2], P("data")))
        fisher = attribution.fit(loss_fn, params, [(x,)])
        assert_close(attribution.scores(loss_fn, params, [(x,)], queries, fisher), SCORES, 1e-3)
        assert_close(attribution.self_scores(loss_fn, params, [(x,)], fisher), OWN, 1e-3)


class Shrinking(list):
    def __iter__(self):
        yield from self[:]
        self.pop()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: attribution.fit(loss_fn, PARAMS, iter([(X,)])), "cannot be iterated again"),
        (lambda _: attribution.fit(loss_fn, PARAMS, Shrinking([(X,), (X,)])), "40 examples and then 20"),
        (lambda _: attribution.fit(loss_fn, PARAMS, []), "no example"),
        (lambda _: attribution.fit(loss_fn, PARAMS, [X]), r"tuple.*\(batch,\)"),
        (lambda _: attribution.fit(loss_fn, PARAMS, [(X,)], max_axis=0.5), "max_axis"),
        (lambda f: attribution.scores(loss_fn, PARAMS, [(X,)], PARAMS, f), r"params\['v'\].*x\[None\]"),
        (lambda f: attribution.self_scores(loss_fn, PARAMS, [(X,)], f, damping=-1), "damping"),
        (lambda _: attribution.self_scores(loss_fn, PARAMS, [(X,)], None), "result of attribution.fit"),
        (
            lambda f: attribution.self_scores(loss_fn, PARAMS, [(X,)], f, wrt={"v": True, "w": False}),
            r"other parameters. Only fisher has params\['w'\]",
        ),
    ],
)
def test_misuse(call, message, fisher):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fisher)
