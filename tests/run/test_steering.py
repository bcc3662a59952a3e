"""The monitor, a rule that changes, and runs that share a compiled step."""

import gc
import os
import weakref
from contextlib import contextmanager

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.nn import relu

import pergrad
from tests.run.common import counting_loss, counts, make_run

W = jnp.zeros(40)
X = np.float32([0.5, 2.0, -3.0, 9.0, np.nan, np.inf, 0.0, 0.25])


def loss_with_aux(w, x):
    """The gradient is x, and the loss is x + 1."""
    return (w * x + 1).sum(), {"positive": x > 0, "pair": jnp.stack([x, x], -1)}


def monitored(monitor, rule=None, **options):
    return make_run(loss_with_aux, X, rule, has_aux=True, monitor=monitor, **{"batch_size": 8} | options)


@pytest.mark.parametrize("explicit", [False, True])
def test_the_metrics_are_the_means_of_the_cut_values(explicit):
    mesh = jax.make_mesh((2,), "a", (jax.sharding.AxisType.Explicit,))
    options = dict(part_size=6, sharding=jax.NamedSharding(mesh, jax.P("a")) if explicit else None)
    run = monitored({"loss": (-1, 4), "norm": (0, 5), "positive": (0, 1)}, **options)
    assert run.metrics() == {}
    run.grad(jnp.ones(())), run.grad(jnp.ones(()))
    expected = {"loss": np.nan_to_num((X + 1).clip(-1, 4), nan=-1).mean(), "positive": 5 / 8}
    expected |= {"norm": (0.5 + 2 + 3 + 5 + 5 + 0.25) / 8, "clipped": 3 / 8, "nonfinite": 2 / 8}
    metrics = run.metrics()
    assert {name: x.mean for name, x in metrics.items()} == pytest.approx(expected)
    assert {x.error for x in metrics.values()} == {0} and run.metrics() == {}


def test_any_layer_that_is_shrunk_counts_as_clipped():
    rule, x = pergrad.clip_per_layer([1.0, np.array([4.0, 1.0])]), np.float32([[0, 2], [2, 0], [0.5, 0.5]])
    options = dict(batch_size=3, monitor={}, stacks=[None, 0])
    run = make_run(lambda p, x: (p[0] * x[:, 0] + p[1][1] * x[:, 1]).sum(), x, rule, **options)
    run.grad([jnp.ones(()), jnp.ones(2)])
    assert run.metrics()["clipped"].mean == pytest.approx(2 / 3)


def test_the_noise_of_the_metrics_and_the_gradient_add_up_to_the_multiplier():
    settings = dict(batch_size=40, noise_multiplier=2.0, steps=1200)
    run = make_run(monitor={"loss": (-1, 3)}, monitor_share=0.3, **settings)
    gradients, readings = [], []
    for _ in range(400):
        gradients += [run.grad(W) for _ in range(3)]
        readings.append(run.metrics())
    assert 40 * np.std(gradients) == pytest.approx(2 / 0.7**0.5, rel=0.02)
    noise = []
    for name, width in {"loss": 4, "clipped": 1, "nonfinite": 1}.items():
        error = width * 2 / 0.3**0.5 * 3**0.5 / (40 * 3**0.5)
        assert readings[0][name].error == pytest.approx(error)
        noise.append([x[name].mean / error for x in readings])
    np.testing.assert_allclose(np.mean(noise, 1), 0, atol=0.2)
    np.testing.assert_allclose(np.cov(noise), np.eye(3), atol=0.25)
    plain = make_run(**settings)
    plain.set_state(run.get_state())
    assert plain.epsilon() == run.epsilon() and "Also covered: the noisy metrics loss," in run.statement()


def test_metrics_that_are_read_seldom_hold_every_step():
    run = make_run(batch_size=40, steps=600, rule=pergrad.clip(0.5), monitor={})
    for _ in range(600):
        run.grad(W)
    assert run.metrics()["clipped"].mean == 1


@pytest.mark.parametrize(
    ("monitor", "options", "message"),
    [
        (["loss"], {}, "dict from names to ranges"),
        ({"clipped": (0, 1)}, {}, "comes with any monitor"),
        ({"accuracy": (0, 1)}, {}, "has_aux=True"),
        ({"loss": (1, 1)}, {}, "finite range"),
        ({"loss": (0, np.inf)}, {}, "finite range"),
        ({"loss": 5}, {}, "finite range"),
        ({}, {"monitor_share": 1}, "between 0 and 1"),
        ({}, {"monitor_share": 0}, "above 0"),
    ],
)
def test_a_bad_monitor(monitor, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_run(monitor=monitor, **options)


@pytest.mark.parametrize(("name", "message"), [("pair", "not one real number"), ("other", "has the keys")])
def test_a_metric_that_the_loss_does_not_give_spends_no_step(name, message):
    run = monitored({name: (0, 1)})
    with pytest.raises(ValueError, match=message):
        run.grad(jnp.ones(()))
    assert run.steps_taken == 0 and run.metrics() == {}


@contextmanager
def no_compiling():
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_the_noise_follows_a_new_bound_and_nothing_compiles():
    run, small = (make_run(rule=pergrad.clip(x), noise_multiplier=1.0) for x in (1.0, 0.25))
    run.grad(W), small.grad(W)
    with pytest.raises(TypeError, match="no sensitivity"):
        run.set_rule(lambda squared: squared)
    with no_compiling():
        run.set_rule(pergrad.clip(0.25))
        np.testing.assert_array_equal(run.grad(W), small.grad(W))
    assert run.epsilon() == small.epsilon()


def test_a_sweep_compiles_once():
    class Model:
        def loss(self, w, ids):
            traces.append(ids.shape)
            return jax.nn.relu(w[ids] + 1).sum()

    model, traces = Model(), []
    make_run(model.loss, part_size=None, monitor={"loss": (0, 1)}).grad(W)
    jnp.add(*[jnp.zeros(3)] * 2)
    count = len(traces)
    with no_compiling():
        for bound, noise, size in (0.5, 0.0, 40), (2.0, 1.0, 5):
            settings = dict(batch_size=size, noise_multiplier=noise, monitor={"loss": (0, bound)})
            mean = np.asarray(make_run(model.loss, rule=pergrad.clip(bound), **settings).grad(W))
            assert noise or np.allclose(mean, 0.5 / 40)
    assert len(traces) == count


@pytest.mark.parametrize("kind", [float, np.atleast_1d, jnp.atleast_1d])
def test_a_later_run_sees_what_the_loss_closes_over_now(kind):
    def loss(w, ids):
        return (w[ids] * scale).sum()

    for value in 0.5, 0.25:
        scale = kind(value)
        assert counts(make_run(loss)).max() == value


SETTINGS = {"scale": 1.0}


@pytest.mark.parametrize("place", ["global", "attribute", "array", "module", "set", "environment"])
def test_a_later_run_sees_a_change_in_place(place, monkeypatch):
    class Model:
        scale, mask, frozen, flags = 1.0, np.ones(1, "f"), nnx.Param(jnp.ones(())), {"on"}

        @property
        def setting(self):
            return SETTINGS["scale"] * float(os.environ.get("SCALE", 1)) / len(self.flags)

        def __call__(self, w, ids):
            return (w[ids] * self.scale * self.mask * self.setting * self.frozen[...]).sum()

    model = Model()
    later = make_run(model)
    assert counts(make_run(model)).max() == 1
    {
        "global": lambda: monkeypatch.setitem(SETTINGS, "scale", 0.5),
        "attribute": lambda: setattr(model, "scale", 0.5),
        "array": lambda: model.mask.fill(0.5),
        "module": lambda: model.frozen.__setitem__(..., 0.5),
        "set": lambda: model.flags.add("half"),
        "environment": lambda: monkeypatch.setenv("SCALE", "0.5"),
    }[place]()
    assert counts(later).max() == 0.5


def test_a_sweep_over_a_flax_model_traces_once():
    def loss(params, x):
        traces.append(x.shape)
        return optax.l2_loss(relu(model.apply(params, x))).mean()

    model, traces, x = nn.Sequential([nn.Dense(3), nn.gelu]), [], np.ones((40, 2), "f")
    params = model.init(jax.random.key(0), x)
    make_run(loss, x).grad(params)
    count = len(traces)
    make_run(loss, x, pergrad.clip(2.0)).grad(params)
    assert len(traces) == count


def test_what_a_loss_closes_over_is_freed_with_it():
    def one_run(mask):
        make_run(lambda w, ids: counting_loss(w * mask, ids), part_size=4).grad(W)
        return weakref.ref(mask)

    mask = one_run(jnp.ones(40))
    gc.collect(), gc.collect()
    assert mask() is None
