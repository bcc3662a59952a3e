"""A norm and a bound for each layer of a stack."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax import P, lax

import pergrad
from tests import reference
from tests.reference import assert_close, memory, normal, weight

pytestmark = pytest.mark.slow

L, D = 4, 24
X = normal(0, 5, 2, D)
WEIGHTS = np.float32([1, -2, 0, 0.5, 1])
BOUNDS = {"first": 0.3, "layers": np.float32([0.1, 9, 0.3, 0.2])}


def layer(h, p):
    return jnp.tanh(h @ p["w"] + p["b"]), None


def scanned(layers, h, layer=layer):
    return lax.scan(jax.checkpoint(layer), h, layers)[0]


def part(layers, index):
    return jax.tree.map(lambda a: a[index], layers)


def unrolled(layers, h):
    for i in range(L):
        h, _ = layer(h, part(layers, i))
    return h


def nested(layers, h):
    pairs = jax.tree.map(lambda a: a.reshape(2, 2, *a.shape[1:]), layers)
    return lax.scan(lambda h, pair: (scanned(pair, h), None), h, pairs)[0]


def normalised(h, p):
    return layer(h, p | {"w": p["w"] / jnp.linalg.norm(p["w"], axis=0)})


# How the layers are applied, the method of their weights, and whether they are summed as they are reached.
USES = {
    "scanned": (scanned, "gram", True),
    "backwards": (lambda layers, h: scanned(part(layers, np.s_[::-1]), h), "gram", True),
    "unrolled": (unrolled, "gram", True),
    "counted": (lambda p, h: lax.fori_loop(0, L, lambda i, h: layer(h, part(p, i))[0], h), "gram", True),
    "nested": (nested, "gram", True),
    "two scans and a gap": (
        lambda p, h: scanned(part(p, np.s_[3:]), scanned(part(p, np.s_[:2]), h)),
        "gram",
        True,
    ),
    "in a branch": (lambda p, h: lax.cond(True, scanned, lambda p, h: h, p, h), "gram", True),
    "in an example's branch": (
        lambda p, h: lax.cond(h[0, 0, 0] > 0, scanned, lambda p, h: h, p, h),
        "gram",
        True,
    ),
    "normalised": (lambda layers, h: scanned(layers, h, normalised), "gram", True),
    "tied": (lambda p, h: scanned(p, h, lambda h, p: layer(layer(h, p)[0] @ p["w"].T, p)), "gram", True),
    "scanned twice": (lambda layers, h: scanned(layers, scanned(layers, h)), "direct", False),
    "penalised": (lambda p, h: scanned(p, h) + 0.1 * (p["w"] ** 2).sum(), "direct", False),
    "side by side": (lambda p, h: jnp.tanh(jnp.einsum("mtd,ldf->mtlf", h, p["w"]) + p["b"]), "direct", False),
}


def problem(name, axis=0):
    def loss(p, x):
        layers = jax.tree.map(lambda a: jnp.moveaxis(a, axis, 0), p["layers"])
        return jnp.sin(USES[name][0](layers, x @ p["first"])).sum()

    layers = {"w": weight(1, L, D, D), "b": weight(2, L, D)}
    params = {"first": weight(3, D, D), "layers": jax.tree.map(lambda a: jnp.moveaxis(a, 0, axis), layers)}
    return loss, params, {"first": None, "layers": axis}


def by_hand(truth, axis=0, weights=WEIGHTS, bounds=BOUNDS):
    """The squared norms, and the sum with each layer clipped."""
    truth = jax.tree.map(lambda g: np.where(np.isfinite(g), g, 0), truth)
    layers = jax.tree.map(lambda g: np.moveaxis(g, 1 + axis % (g.ndim - 1), 1), truth["layers"])
    squared = {"first": reference.squared(truth["first"])}
    squared["layers"] = jax.tree.map(lambda g: (g**2).sum(tuple(range(2, g.ndim))), layers)

    def factors(squared, weights, bound):
        return weights * bound / np.maximum(abs(weights) * np.sqrt(squared), bound)

    each = factors(sum(jax.tree.leaves(squared["layers"])), weights[:, None], bounds["layers"])
    summed = {
        "first": reference.weighted(truth["first"], factors(squared["first"], weights, bounds["first"]))
    }
    summed["layers"] = jax.tree.map(
        lambda g: np.moveaxis(np.einsum("ml,ml...->l...", each, g), 0, axis), layers
    )
    return squared, summed


@pytest.mark.parametrize(
    ("name", "axis"), [*((name, 0) for name in USES), ("scanned", 1), ("normalised", -1), ("unrolled", 1)]
)
def test_each_layer_is_measured_and_clipped(name, axis):
    loss, params, stacks = problem(name, axis)
    _, method, is_early = ("", "direct", False) if (name, axis) == ("unrolled", 1) else USES[name]
    rule = pergrad.clip_per_layer(BOUNDS)
    summed, stats = jax.jit(pergrad.grad(loss, rule, stacks=stacks))(params, X, example_weights=WEIGHTS)
    truth = reference.example_grads(loss, params, X)
    assert_close((stats.squared, summed), by_hand(truth, axis), 2e-5)
    assert_close(stats.norm, reference.norms(truth))
    held, briefly = (pergrad.explain(loss, *x, stacks=stacks)(params, X) for x in ([], [rule]))
    assert held.rows[-1].method == method
    assert (briefly.rows[-1].bytes < held.rows[-1].bytes) == is_early


def through_optax(loss, rule, **options):
    def step(params, x, example_weights):
        grads, stats = pergrad.per_example_grads(loss, **options)(params, x, example_weights=example_weights)
        tx = pergrad.dp_aggregate(rule, noise_multiplier=0.0, expected_batch_size=1, key=jax.random.key(0))
        return tx.update(grads, tx.init(params), params)[0], stats

    return step


WAYS = {
    "early": pergrad.grad,
    "microbatches": lambda *a, **k: pergrad.grad(*a, **k, microbatch_size=2),
    "recompute": lambda *a, **k: pergrad.grad(*a, **k, recompute=True),
    "optax": through_optax,
}


@jax.custom_vjp
def spoil_gradient(h, by):
    return h


spoil_gradient.defvjp(lambda h, by: (h, by), lambda by, z: (z * by, None))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["scanned", "unrolled", "penalised"])
def test_a_nan_that_only_the_first_layer_sees_drops_the_example_from_all(name, way):
    _, params, stacks = problem(name)

    def loss(p, batch):
        return jnp.sin(USES[name][0](p["layers"], spoil_gradient(batch[0] @ p["first"], batch[1][0]))).sum()

    batch, good = (X, np.float32([1, np.nan, 1, 1, np.inf])), np.float32([1, 0, 1, 1, 0])
    step = jax.jit(WAYS[way](loss, pergrad.clip_per_layer(BOUNDS), stacks=stacks))
    summed, stats = step(params, batch, example_weights=WEIGHTS)
    assert np.isfinite(stats.norm).tolist() == (good == 1).tolist()
    assert_close(summed, by_hand(reference.example_grads(loss, params, batch), weights=WEIGHTS * good)[1])


def test_other_rules():
    loss, params, stacks = problem("scanned")
    truth = reference.example_grads(loss, params, X)

    def only_layer_two(squared):
        return {"first": jnp.zeros(5), "layers": jnp.ones_like(squared["layers"]["w"]) * (np.arange(L) == 2)}

    def summed(rule, x=X):
        return jax.jit(pergrad.grad(loss, rule, stacks=stacks))(params, x)[0]

    assert_close(summed(pergrad.clip(0.5)), reference.clipped(truth, 0.5))
    assert_close(summed(pergrad.normalize(0.0)), reference.weighted(truth, 1 / reference.norms(truth)))
    assert_close(
        summed(pergrad.clip_per_layer({"first": 1.0, "layers": 0.5}))["layers"],
        reference.clipped(truth["layers"], 0.5),
    )
    assert_close(
        summed(only_layer_two)["layers"]["w"],
        truth["layers"]["w"].sum(0) * (np.arange(L) == 2)[:, None, None],
    )
    assert reference.total_norm(summed(pergrad.clip_per_layer(BOUNDS), X[:0])) == 0


@pytest.mark.parametrize("name", ["normalised", "side by side"])
def test_factored_gradients_remember_it(name):
    loss, params, stacks = problem(name)
    grads = jax.jit(pergrad.per_example_grads(loss, stacks=stacks))(params, X)[0]
    truth = reference.example_grads(loss, params, X)
    tx = pergrad.scale_by_example_norm(pergrad.clip_per_layer(BOUNDS))
    order = np.array([4, 0, 1, 2, 3])
    mean = jax.jit(tx.update)(jax.tree.map(lambda a: a[order], grads), tx.init(params))[0]
    assert_close(mean, jax.tree.map(lambda x: x / 5, by_hand(truth, weights=np.ones(5))[1]))
    assert_close(jax.jit(pergrad.materialize)(grads), truth)
    assert_close(jax.jit(pergrad.gram)(grads).diagonal(), reference.norms(truth) ** 2)


def test_the_derivative_of_a_sum_that_is_clipped_early():
    loss, params, stacks = problem("scanned")

    def size(way, params, bounds):
        step = WAYS[way](loss, pergrad.clip_per_layer(bounds), stacks=stacks)
        return optax.tree.norm(step(params, X, example_weights=WEIGHTS)[0])

    early, late = (
        jax.jit(jax.grad(size, (1, 2)), static_argnums=0)(x, params, BOUNDS) for x in ("early", "optax")
    )
    assert_close(early, late, 1e-4)


@pytest.mark.parametrize("name", ["scanned", "unrolled"])
def test_nothing_is_held_for_later(name):
    def loss(layers, x):
        if name == "scanned":
            return scanned(layers, x).sum()
        for p in layers:
            x, _ = jax.checkpoint(layer)(x, p)
        return x.sum()

    layers, x = {"w": jnp.zeros((16, 64, 64)), "b": jnp.zeros((16, 64))}, jnp.zeros((32, 48, 64))
    bounds, stacks = np.ones(16), 0
    if name == "unrolled":
        layers, bounds, stacks = [part(layers, i) for i in range(16)], [1.0] * 16, None
    step = pergrad.grad(loss, pergrad.clip_per_layer(bounds), stacks=stacks, microbatch_size=32)
    assert memory(step, layers, x) < 1.4 * memory(jax.grad(loss), layers, x)


def test_the_sensitivity_counts_every_bound():
    expected = np.sqrt(0.3**2 + (BOUNDS["layers"] ** 2).sum())
    assert pergrad.clip_per_layer(BOUNDS).sensitivity(problem("scanned")[1]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("stacks", "bounds", "error", "message"),
    [
        (None, BOUNDS, ValueError, "4 bounds, but is no stack. Pass stacks"),
        ({"first": None, "layers": 1}, BOUNDS, ValueError, "is a stack of 24. Pass stacks"),
        ({"first": None, "layers": 2}, BOUNDS, ValueError, "stacks cannot name its axis 2"),
        ({"first": None, "layers": True}, BOUNDS, TypeError, "stacks holds True"),
        ({"layers": 0}, BOUNDS, ValueError, r"stacks has no entry for params\['first'\]"),
        (0, np.ones((2, 2)), ValueError, "one for each layer"),
        (0, np.float32([1, -1]), ValueError, "0 or more"),
    ],
)
def test_bad_input(stacks, bounds, error, message):
    loss, params, _ = problem("scanned")
    with pytest.raises(error, match=message):
        pergrad.grad(loss, pergrad.clip_per_layer(bounds), stacks=stacks)(params, X)


@pytest.mark.parametrize("way", ["early", "recompute"])
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit, "manual"])
def test_on_a_mesh(kind, way):
    loss, params, stacks = problem("backwards")
    x = normal(0, 8, 2, D).at[3].set(np.nan)
    step = WAYS[way](loss, pergrad.clip_per_layer(BOUNDS), stacks=stacks)

    def local(*args):
        return lax.psum(step(*args)[0], "data"), None

    with jax.set_mesh(jax.make_mesh((4,), ("data",), None if kind == "manual" else (kind,))):
        run = jax.shard_map(local, out_specs=P()) if kind == "manual" else step
        summed, _ = jax.jit(run)(jax.device_put(params, P()), jax.device_put(x, P("data")))
    assert_close(summed, by_hand(reference.example_grads(loss, params, x), weights=np.ones(8))[1])


class LinenLayer(nn.Module):
    @nn.compact
    def __call__(self, h, _):
        return jnp.tanh(nn.Dense(D)(nn.LayerNorm()(h))), None


def in_linen():
    model = nn.scan(
        nn.remat(LinenLayer), variable_axes={"params": 1}, split_rngs={"params": True}, length=L
    )()
    return lambda p, x: jnp.sin(model.apply(p, x, None)[0]).sum(), model.init(jax.random.key(0), X, None), 1


def in_nnx():
    model = nnx.vmap(lambda key: nnx.Linear(D, D, rngs=nnx.Rngs(key)))(jax.random.split(jax.random.key(0), L))
    forward = nnx.scan(lambda h, linear: jnp.tanh(linear(h)), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
    return lambda model, x: jnp.sin(forward(x, model)).sum(), model, 0


@pytest.mark.parametrize("framework", [in_linen, in_nnx])
def test_the_scans_of_frameworks_pass_check(framework):
    loss, params, axis = framework()
    summary = pergrad.check(loss, pergrad.clip_per_layer(BOUNDS["layers"] / 100), stacks=axis)(params, X)
    assert summary.sum_error < 1e-5 and summary.bound_share == pytest.approx(1, abs=1e-4)


def test_formed_gradients_are_held_in_bfloat16_where_the_layer_computes_in_it():
    def held(dtype):
        def loss(w, x):
            return jnp.sin(x.astype(dtype) @ w.astype(dtype)).astype("float32").sum()

        (row,) = pergrad.explain(loss)(jnp.zeros((D, D)), jnp.zeros((1, 64, D))).rows
        return row.method, row.bytes / D**2

    assert [held(dtype) for dtype in ("bfloat16", "float16")] == [("direct", 2), ("direct", 4)]


def test_recompute_runs_one_forward_pass():
    calls = []

    def loss(p, x):
        jax.debug.callback(lambda: calls.append(1))
        return problem("scanned")[0](p, x)

    jax.block_until_ready(
        jax.jit(pergrad.grad(loss, pergrad.clip(1.0), recompute=True))(problem("scanned")[1], X)
    )
    jax.effects_barrier()
    assert len(calls) == 1
