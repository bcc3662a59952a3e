"""The released gradient, against backpropagation one example at a time."""

import re

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax.sharding import AxisType

import pergrad
from tests import reference
from tests.reference import assert_close, normal, weight
from tests.run.common import counts, make_run

X = np.array(normal(0, 40, 8))
X[::5], X[1::5], X[2::10] = 0, 1, 1e4
PARAMS = {"stack": weight(1, 2, 8, 8), "head": weight(2, 8, 4)}


def loss(p, x):
    h, _ = jax.lax.scan(lambda h, w: (jnp.tanh(h @ w) + h / 2, None), x, p["stack"])
    return (h @ p["head"]).astype(jnp.float32).mean() + 0.1 * jnp.tanh(h).astype(jnp.float32).sum()


@pytest.fixture(scope="module")
def sample():
    """What the first step of every run below draws."""
    return X[counts(make_run()) == 1]


def over(tree, batch_size=10):
    return jax.tree.map(lambda x: x / batch_size, tree)


def own_rule(squared):
    return jax.lax.rsqrt(1 + sum(jax.tree.leaves(squared)))


own_rule.sensitivity = 1.0


def by_layer(g):
    layers = [reference.clipped(g["stack"][:, i], bound) for i, bound in enumerate([0.3, 0.4])]
    return {"stack": np.stack(layers), "head": reference.clipped(g["head"], 1.2)}


RULES = {
    "recompute": (pergrad.clip(0.5), dict(recompute=True), lambda g: reference.clipped(g, 0.5), 0.5),
    "wrt": (
        pergrad.clip(0.5),
        dict(wrt={"stack": np.False_, "head": np.True_}, microbatch_size=2),
        lambda g: {"stack": None, "head": reference.clipped(g["head"], 0.5)},
        0.5,
    ),
    "stacks": (
        pergrad.clip_per_layer({"stack": np.array([0.3, 0.4]), "head": 1.2}),
        dict(stacks={"stack": 0, "head": None}),
        by_layer,
        1.3,
    ),
    "normalize": (
        pergrad.normalize(0.1),
        {},
        lambda g: reference.weighted(g, 1 / (reference.norms(g) + 0.1)),
        1,
    ),
    "own": (own_rule, {}, lambda g: reference.weighted(g, (1 + reference.norms(g) ** 2) ** -0.5), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_the_clipped_mean_of_the_sample(name, sample):
    rule, options, by_hand, _ = RULES[name]
    mean = make_run(loss, X, rule, part_size=4, **options).grad(PARAMS)
    expected = over(by_hand(reference.example_grads(loss, PARAMS, sample)))
    assert jax.tree.structure(mean) == jax.tree.structure(expected)
    assert_close(mean, expected)


@pytest.mark.parametrize("name", ["stacks", "own"])
def test_the_noise_follows_the_rule_and_is_added_once_in_each_step(name):
    rule, options, _, sensitivity = RULES[name]
    params = {"stack": jnp.zeros((2, 2000)), "head": jnp.zeros(4000)}
    run = make_run(lambda p, x: 0 * x.sum(), X, rule, noise_multiplier=3.0, part_size=2, **options)
    draws = [np.ravel(x) for _ in range(2) for x in run.grad(params).values()]
    np.testing.assert_allclose(np.cov(draws) / (3 * sensitivity / 10) ** 2, np.eye(4), atol=0.08)


def test_the_noise_follows_a_bound_that_was_changed_in_place():
    bounds, params = {"w": 1.0}, {"w": jnp.zeros(2000)}
    rule, data = pergrad.clip_per_layer(bounds), np.full(1, 1e4)
    run = make_run(lambda p, x, s: s * p["w"][0] * x.sum(), data, rule, batch_size=1, noise_multiplier=0.01)
    for bounds["w"] in 1.0, 100.0:
        mean = run.grad(params, 1.0)["w"]
        assert (mean[0], 100 * mean[1:].std()) == pytest.approx((bounds["w"],) * 2, rel=0.1)


@pytest.mark.parametrize("is_rescaled", [False, True])
def test_a_users_rule_is_read_at_every_step(is_rescaled):
    class Rule:
        def __call__(self, squared):
            return jnp.minimum(1, self.bound / jnp.sqrt(squared)) / (self.bound if is_rescaled else 1)

        def sensitivity(self, params):
            return 1 if is_rescaled else self.bound

    rule, traces = Rule(), []
    run = make_run(
        lambda w, x: traces.append(1) or w[0] * x.sum(),
        np.full(1, 4.0),
        rule,
        batch_size=1,
        noise_multiplier=0.01,
    )
    for rule.bound, expected in (2.0, 2), (8.0, 4), (8.0, 4):
        before, mean = len(traces), run.grad(jnp.zeros(2000))
        assert mean[0] == pytest.approx(expected / (rule.bound if is_rescaled else 1), rel=0.1)
        assert 100 * mean[1:].std() == pytest.approx(rule.sensitivity(None), rel=0.1)
    assert len(traces) == before


def test_it_runs_under_jaxs_guards():
    def noisy(w, x, first, second):
        return (w * x * jax.random.normal(first) * jax.random.normal(second)).sum()

    with jax.debug_key_reuse(True):
        w, keys = jnp.ones(8), jax.random.split(jax.random.key(0))
        run, keys = (
            make_run(noisy, X, pergrad.clip_per_layer(1.0), noise_multiplier=1.0, part_size=4),
            list(keys),
        )
        with jax.transfer_guard("disallow"):
            means = [run.grad(w, *keys) for _ in range(2)]
    assert np.isfinite(means).all() and run.steps_taken == 2


@pytest.mark.slow
def test_it_runs_without_jit():
    with jax.disable_jit():
        mean = make_run(noise_multiplier=1.0, part_size=16).grad(jnp.zeros(40))
    assert_close(mean, make_run(noise_multiplier=1.0).grad(jnp.zeros(40)))


@pytest.mark.parametrize(("given", "returned"), [(None, jnp.bfloat16), (jnp.float32, jnp.float32)])
def test_half_precision_is_summed_in_float32(given, returned):
    """A running sum in bfloat16 would stop at 256."""
    run = make_run(
        lambda w, x: (w * x).sum(), np.ones(600, jnp.bfloat16), batch_size=600, part_size=1, dtype=given
    )
    mean = run.grad(jnp.zeros((), jnp.bfloat16))
    assert mean.dtype == returned and float(mean) == pytest.approx(1, rel=0.01)


def test_a_bad_record_adds_nothing_even_as_padding():
    run = make_run(lambda w, x: (w * x).sum(), np.array([0.5, np.inf, np.nan]), batch_size=3, part_size=8)
    assert run.grad(jnp.zeros(())) == pytest.approx(0.5 / 3)


def test_shared_arguments_are_traced_and_other_leaves_are_static():
    def scaled(w, x, table, mode, *, scale):
        return w * table.sum() * (scale if mode == "on" else 0) + 0 * x.sum()

    run = make_run(scaled, X, pergrad.clip(100.0), batch_size=40, part_size=8)
    for mode, scale, expected in [("on", 2, 16), ("off", 2, 0), ("on", np.float32(0.5), 4)]:
        assert run.grad(jnp.zeros(()), np.ones(8), mode, scale=scale) == expected


def drawing(w, x, key):
    key = key() if isinstance(key, nnx.Rngs) else key
    return w * x.sum(), jax.random.bits(key, (2,))


@pytest.mark.parametrize(
    "call",
    [
        lambda run: run.grad(jnp.zeros(()), jax.random.key(0)),
        lambda run: run.grad(jnp.zeros(()), key=jax.random.key(0, impl="rbg")),
        lambda run: run.grad(jnp.zeros(()), nnx.Rngs(0)),
    ],
)
def test_one_key_gives_other_draws_to_every_example_part_and_step(call):
    run = make_run(drawing, X, batch_size=40, part_size=8, has_aux=True, with_stats=True)
    draws = np.concatenate([call(run)[1].aux for _ in range(2)])
    assert len(np.unique(draws, axis=0)) == 80


def test_a_key_that_cannot_be_split_warns():
    run = make_run(lambda w, x, key: w * jax.random.normal(key) * x.sum(), X)
    with pytest.warns(UserWarning, match="same dropout mask"):
        run.grad(jnp.zeros(()), jax.random.PRNGKey(0))


def plain(p, x):
    return jnp.sin(jnp.tanh(x @ p["first"]) @ p["second"]).mean()


PLAIN = {"first": weight(3, 8, 8), "second": weight(4, 8, 8)}


def linen():
    model = nn.Sequential([nn.Dense(8, use_bias=False), nn.tanh, nn.Dense(8, use_bias=False), jnp.sin])
    params = {"params": {"layers_0": {"kernel": PLAIN["first"]}, "layers_2": {"kernel": PLAIN["second"]}}}
    return lambda p, x: model.apply(p, x).mean(), params, plain, PLAIN


def equinox():
    model = eqx.nn.MLP(8, 8, 8, 1, jnp.tanh, jnp.sin, False, False, key=jax.random.key(0))
    model = eqx.tree_at(lambda m: [x.weight for x in m.layers], model, [w.T for w in PLAIN.values()])
    transposed = {name: w.T for name, w in PLAIN.items()}
    return (
        lambda m, x: jax.vmap(m)(x).mean(),
        model,
        lambda p, x: plain(jax.tree.map(jnp.transpose, p), x),
        transposed,
    )


def nnx_with_a_tied_weight():
    first, second = (nnx.Linear(8, 8, use_bias=False, rngs=nnx.Rngs(0)) for _ in range(2))
    first.kernel = second.kernel = nnx.Param(PLAIN["first"])
    model = nnx.Sequential(
        first, jnp.tanh, nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(0)), second, jnp.sin
    )
    return lambda m, x: m(x).mean(), model, lambda w, x: plain({"first": w, "second": w}, x), PLAIN["first"]


def keras_with_a_frozen_layer():
    import keras

    layers = [keras.layers.Dense(8, activation, use_bias=False) for activation in ("tanh", None)]
    net = keras.Sequential([keras.Input((8,)), *layers])
    net.set_weights(list(PLAIN.values()))
    layers[0].trainable = False

    def keras_loss(p, x):
        return jnp.sin(net.stateless_call(p[1:], p[:1], x)[0]).mean()

    variables = [layer.kernel for layer in layers]
    return keras_loss, variables, lambda w, x: plain(PLAIN | {"second": w}, x), PLAIN["second"]


@pytest.mark.slow
@pytest.mark.parametrize("framework", [linen, equinox, nnx_with_a_tied_weight, keras_with_a_frozen_layer])
def test_frameworks(framework, sample):
    their_loss, model, same_loss, same_params = framework()
    mean = make_run(their_loss, X / 1e4, pergrad.clip(1e-5)).grad(model)
    assert_close(
        mean, over(reference.clipped(reference.example_grads(same_loss, same_params, sample / 1e4), 1e-5))
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [jax.P(None, "model"), None])
def test_a_mesh_gives_the_step_of_one_device(kind, spec):
    mesh, w = jax.make_mesh((2, 2), ("data", "model"), (kind,) * 2), weight(5, 8, 4096)
    options = dict(noise_multiplier=0.01, with_stats=True)

    key = jax.device_put(jax.random.key(0), jax.devices()[1])

    def wide(w, x, key):
        return jnp.tanh(x @ w).mean()

    run = make_run(wide, X, sharding=jax.NamedSharding(mesh, jax.P("data", None)), **options)
    mean, stats = run.grad(w if spec is None else jax.device_put(w, jax.NamedSharding(mesh, spec)), key)
    expected, expected_stats = make_run(wide, X, **options).grad(w, jax.random.key(0))
    assert_close((mean, stats.norm), (expected, expected_stats.norm))
    assert mean.sharding.is_equivalent_to(jax.NamedSharding(mesh, spec or jax.P()), 2)


def test_no_device_holds_a_whole_sum(monkeypatch):
    mesh, programs = jax.make_mesh((2, 2), ("data", "model"), (AxisType.Auto,) * 2), []

    def recording_jit(function, jit=jax.jit, **options):
        def call(*args):
            programs.append(jit(function, **options).lower(*args).compile().as_text())
            return jit(function, **options)(*args)

        return call if "out_shardings" in options else jit(function, **options)

    monkeypatch.setattr(jax, "jit", recording_jit)
    rows = jax.NamedSharding(mesh, jax.P("data"))
    run = make_run(lambda w, x: jnp.tanh(x @ w).mean(), X, noise_multiplier=1.0, part_size=32, sharding=rows)
    run.grad(jax.device_put(weight(5, 8, 4096), jax.NamedSharding(mesh, jax.P(None, "model"))))
    assert len(programs) == 3
    assert all("f32[8,2048]" in text and not re.search(r"\[8,4096\]|all-gather", text) for text in programs)
