"""`check` passes on right programs, and fails on each kind of wrong one."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax import P
from jax.custom_batching import custom_vmap

import pergrad
from benchmarks.models import accelerator, stock
from pergrad._backward import run
from pergrad._sharded import dissolve
from pergrad._summing import at_the_end, schedule
from tests.models import every_method, in_type
from tests.reference import normal, weight

RULE = pergrad.clip(0.1)
PARAMS = {"w": weight(0, 16, 32), "v": weight(1, 32, 4), "tiny": normal(2, 2)}
X = normal(3, 4, 3, 16)


def loss(p, x):
    z = jax.nn.relu(x @ p["w"]) @ p["v"]
    return jnp.sin(z).mean() + 1e-4 * (z[..., :2] * p["tiny"]).mean()


def test_a_summary_prints():
    model, params, batch, _ = every_method(3)
    text = str(pergrad.check(model, RULE)(params, batch))
    assert "3 examples and 7 parameters" in text
    assert "1.0000 times the sensitivity" in text


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (None, {}),
        (pergrad.normalize(0.1), {"recompute": True, "microbatch_size": 3}),
        (pergrad.clip_per_layer(dict.fromkeys(PARAMS, 0.1)), {"dtype": jnp.bfloat16}),
        (RULE, {"wrt": {"w": False, "v": True, "tiny": True}}),
    ],
)
def test_options_weights_and_bad_examples(rule, options):
    x = X.at[1, 0, 0].set(np.nan).at[2].set(0)
    summary = pergrad.check(loss, rule, **options)(PARAMS, x, example_weights=np.float32([-2, 1, 1, 0]))
    assert summary.norm_error < 1e-5


@pytest.mark.parametrize(("dtype", "leak"), [("float32", 0.02), ("bfloat16", 0.5)])
def test_a_faulty_vmap_rule_is_caught(dtype, leak):
    @custom_vmap
    def kernel(cotangent):
        return cotangent

    kernel.def_vmap(lambda size, batched, cotangent: (cotangent + leak * jnp.roll(cotangent, 1, 0), True))
    fused = jax.custom_vjp(lambda h: h)
    fused.defvjp(lambda h: (h, None), lambda _, cotangent: (kernel(cotangent),))
    frequencies = 500 * jnp.exp(-jnp.arange(16) / 4)

    def faulty(p, x):
        h = (x + jnp.sin(frequencies)).astype(dtype)
        return jnp.sin(fused(h @ p["w"].astype(dtype))).astype(jnp.float32).sum()

    with pytest.raises(AssertionError, match=r"example 0 .* for params\['w'\].*error of"):
        pergrad.check(faulty, RULE)(PARAMS, X)


def test_an_understated_sensitivity_is_caught():
    def rule(squared):
        return RULE(squared)

    rule.sensitivity = 0.099
    with pytest.raises(AssertionError, match=r"example 0 adds 0.1 .* sensitivity is 0.099.*params\["):
        pergrad.check(loss, rule)(PARAMS, X)


def wrong_norms(*args, right=run.to_norms):
    """The first parameter's are 1% too large."""
    grads = right(*args)
    return grads | {(0, 0): grads[0, 0]._replace(norm=1.01 * grads[0, 0].norm)}


@pytest.mark.parametrize("where", ["norm", "sum"])
def test_an_error_of_one_percent_in_a_small_parameter_is_caught(where, monkeypatch):
    def wrong_sums(*args, right=at_the_end.totals):
        return [1.01 * x if x.shape == (2,) else x for x in right(*args)]

    monkeypatch.setattr(
        *((run, "to_norms", wrong_norms) if where == "norm" else (at_the_end, "totals", wrong_sums))
    )
    with pytest.raises(AssertionError, match=r"example 0 .*params\['tiny'\].*error of 1.00%"):
        pergrad.check(loss, RULE)(PARAMS, X)


def test_a_rule_that_looks_across_the_batch_is_caught():
    def rule(squared):
        total = sum(jax.tree.leaves(squared))
        return jnp.ones_like(total) / (1 + total.sum())

    with pytest.raises(AssertionError, match="influence each other"):
        pergrad.check(loss, rule)(PARAMS, X)


def test_a_unit_on_its_kink_and_a_gradient_of_pure_rounding_are_no_fault():
    rounding = custom_vmap(lambda level: level + 3e-7)
    rounding.def_vmap(lambda size, batched, level: (level - 3e-7, True))

    def touchy(p, x, level):
        z = x @ p["w"]
        return jax.nn.relu(z[0, 0, 0] - rounding(level[0])) + jax.nn.softmax(z + p["shift"])[..., 0].sum()

    params = {"w": PARAMS["w"], "shift": normal(1)}
    with pytest.warns(UserWarning, match="inconclusive"):
        pergrad.check(touchy, RULE)(params, X, (X @ params["w"])[:, 0, 0])


def test_a_tied_pair_and_a_bound_for_each_example():
    def preference(w, a, b):
        return jax.nn.softplus((jnp.tanh(a @ w) - jnp.tanh(b @ w)).sum((1, 2))).sum()

    def rule(squared):
        return jnp.minimum(1, jnp.arange(1, 5) / jnp.sqrt(squared))

    assert pergrad.check(preference, rule)(PARAMS["w"], X, (-X).at[1].set(X[1])).sum_error < 1e-5


def test_dropout_in_nnx():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(16, 32, rngs=rngs), nnx.Dropout(0.5), nnx.Linear(32, 1, rngs=rngs))
    summary = pergrad.check(lambda model, x, rngs: (model(x, rngs=rngs) ** 2).mean(), RULE)(
        model, X, rngs=nnx.Rngs(dropout=1)
    )
    assert summary.sum_error < 1e-5


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.slow
def test_on_a_mesh(kind, is_set):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (getattr(jax.sharding.AxisType, kind),) * 2)
    constrain = jax.lax.with_sharding_constraint if kind == "Auto" else jax.reshard

    def sharded(w, x):
        z = x @ w
        return jnp.sin(constrain(z, P("data", None, "model")) if is_set else z).mean()

    w = jax.device_put(PARAMS["w"], jax.NamedSharding(mesh, P(None, "model")))
    x = jax.device_put(X, jax.NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh if is_set else None):
        assert pergrad.check(in_type(sharded, jnp.bfloat16), RULE)(w, x).norm_error < 0.01


SMALL = {"gpt": partial(accelerator.gpt, 2, 4, 64, 1), "mlp": partial(stock.mlp, 8, 64)}


@pytest.mark.parametrize(("name", "dtype"), [(name, "bfloat16") for name in SMALL] + [("mlp", "float16")])
@pytest.mark.slow
def test_the_benchmarks_models_in_half_precision(name, dtype):
    model, params, batch = SMALL[name]()
    assert pergrad.check(in_type(model, dtype), RULE)(params, batch).bound_share <= 1.002


def plant(monkeypatch, change):
    """Apply `change` to pergrad's sum for the first parameter."""
    monkeypatch.setattr(
        at_the_end,
        "totals",
        lambda *args, right=at_the_end.totals: [
            change(x) if i == 0 else x for i, x in enumerate(right(*args))
        ],
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_planted", [False, True])
@pytest.mark.parametrize("fault_of_the_reference", ["a sum in bfloat16", "an overflow of float16"])
def test_half_precision_is_judged_by_float32(fault_of_the_reference, is_planted, monkeypatch):
    if fault_of_the_reference == "a sum in bfloat16":
        embed, x = linen.Embed(10, 8, dtype=jnp.bfloat16), np.zeros((2, 512), int)
        params = embed.init(jax.random.key(0), x)

        def half(p, x):
            h, _ = jax.lax.scan(lambda h, _: (jnp.tanh(h), None), embed.apply(p, x), length=2)
            return h.astype(jnp.float32).mean()
    else:
        params, x = jnp.zeros((4, 4), jnp.float16), np.full((2, 300, 4), 300, np.float16)

        def half(w, x):
            return (x @ w).astype(jnp.float32).sum()

    plant(monkeypatch, lambda x: x / 2 if is_planted else x)
    with pytest.raises(AssertionError, match="error of") if is_planted else nullcontext():
        assert pergrad.check(half, RULE)(params, x).examples == 2


def test_a_fitted_regression_on_whole_numbers():
    x = np.float32(np.random.default_rng(0).integers(100, size=(6, 20)))
    w = normal(0, 20)
    y = x @ w + normal(1, 6, scale=1e-2)
    assert pergrad.check(lambda w, x, y: ((x @ w - y) ** 2).mean(), RULE)(w, x, y).examples == 6


def test_what_was_not_compared_is_not_said_to_agree():
    with pytest.warns(UserWarning, match="nothing was compared"):
        assert "agrees" not in str(pergrad.check(loss, RULE)(PARAMS, X * np.nan))
    text = str(pergrad.check(loss, RULE)(PARAMS, X.at[0].set(np.nan)))
    assert "on 3 examples" in text and "1 more" in text


def test_each_parameter_is_judged_at_its_own_bound(monkeypatch):
    plant(monkeypatch, jnp.negative)
    monkeypatch.setattr(schedule, "early_groups", lambda *_: [])
    with pytest.raises(AssertionError, match=r"params\['tiny'\]"):
        pergrad.check(loss, pergrad.clip_per_layer({"tiny": 1e-14, "v": 100.0, "w": 100.0}))(PARAMS, X)


@pytest.mark.slow
def test_each_parameter_is_judged_at_its_own_precision(monkeypatch):
    def two_towers(p, x):
        return (
            jnp.sin(x @ p[0]).sum()
            + jnp.sin(x.astype("bfloat16") @ p[1].astype("bfloat16")).astype("float32").sum()
        )

    monkeypatch.setattr(run, "to_norms", wrong_norms)
    with pytest.raises(AssertionError, match=r"params\[0\].*error of 1.00%"):
        pergrad.check(two_towers, RULE)([PARAMS["w"], PARAMS["w"][:, :8]], X)


@pytest.mark.slow
def test_the_reference_does_not_share_pergrads_rewriting(monkeypatch):
    mesh = jax.make_mesh((2,), ("seq",), (jax.sharding.AxisType.Auto,))
    specs = dict(in_specs=(P(), P(None, "seq")), out_specs=P(), check_vma=False)
    first_devices = jax.shard_map(lambda w, x: jnp.sin(x @ w).mean(), mesh=mesh, **specs)
    monkeypatch.setattr(dissolve, "_copies_are_equal", lambda _: True)
    with pytest.raises(AssertionError, match="has the norm"):
        pergrad.check(first_devices, RULE)(PARAMS["w"], X[:, :2])


def test_misuse():
    with pytest.raises(TypeError, match="outside jax.jit"):
        jax.jit(lambda x: pergrad.check(loss)(PARAMS, x).examples)(X)
    with pytest.raises(ValueError, match="batch is empty"):
        pergrad.check(loss)(PARAMS, X[:0])
