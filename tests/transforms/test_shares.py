"""`axis_name`. The reference gives each example its own copy of the parameters, with no named axis at all."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P, lax
from jax.experimental import io_callback

import pergrad
from tests import reference
from tests.meshes import KINDS, make_mesh
from tests.reference import assert_close, normal, weight

PARAMS = {"w": weight(0, 16, 16), "stack": weight(1, 2, 16, 16), "gain": normal(2, 16)}
X = normal(3, 4, 2, 16).at[1].set(0)


class Named:
    """How one example reaches the others under `axis_name`."""

    each = staticmethod(lambda function, *args: function(*args))
    mean = staticmethod(lambda x: lax.pmean(x, "batch"))
    gathered = staticmethod(lambda x: lax.all_gather(x, "batch"))
    index = staticmethod(lambda: lax.axis_index("batch"))


class Batched:
    """The same for arrays that have a row for each of the four examples."""

    each = staticmethod(lambda function, *args: jax.vmap(function)(*args))
    mean = staticmethod(lambda x: jnp.broadcast_to(x.mean(0), x.shape))
    gathered = staticmethod(lambda x: lax.broadcast(x, (4,)))
    index = staticmethod(lambda: jnp.arange(4))


def normalised(how, p, x):
    def layer(h, w):
        h = how.each(jnp.matmul, h, w)
        h -= how.mean(h)
        return jnp.tanh(h / jnp.sqrt(how.mean(h**2) + 0.1)), None

    h, _ = layer(x, how.each(lambda p: p["w"] * p["gain"], p))
    h, _ = lax.scan(jax.checkpoint(layer), h, jnp.moveaxis(p["stack"], -3, 0))
    return jnp.sin(h + x).sum((-1, -2))


def contrastive(how, p, x):
    def one(own, others, label):
        return optax.softmax_cross_entropy_with_integer_labels(others[:, 1] @ own[0], label)

    z = how.each(lambda p, x: jnp.tanh(x @ p["w"] + p["gain"]) @ p["stack"][0], p, x)
    return how.each(one, z, how.gathered(z), how.index())


def on_a_weight(how, p, x):
    w = how.each(lambda w, i: jnp.tanh(w) * (i + 1.0), how.mean(p["w"]), how.index())
    return jnp.sin(how.each(jnp.matmul, x, w)).sum((-1, -2))


def shares_of(model):
    copies = jax.tree.map(lambda x: lax.broadcast(x, (4,)), PARAMS)
    return jax.tree.map(reference.wide, jax.jit(jax.grad(lambda p: model(Batched, p, X).sum()))(copies))


OPTIONS = dict(keep_batch_dim=False, axis_name="batch")


@pytest.mark.parametrize(
    ("model", "method"), [(normalised, "gram"), (contrastive, "gram"), (on_a_weight, "direct")]
)
def test_shares(model, method):
    def loss(p, x):
        return model(Named, p, x)

    @jax.jit
    def run(p, x):
        grads, stats = pergrad.per_example_grads(loss, **OPTIONS)(p, x)
        return (
            pergrad.materialize(grads),
            stats.squared,
            pergrad.grad(loss, recompute=True, **OPTIONS)(p, x)[0],
        )

    truth = shares_of(model)
    assert reference.methods(loss, PARAMS, X, **OPTIONS)["w"] == method
    expected = truth, reference.squared(truth), reference.weighted(truth, np.ones(4))
    for result, right in zip(run(PARAMS, X), expected, strict=True):
        assert_close(result, right, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", [normalised, contrastive])
def test_on_a_sharded_batch(model, kind):
    truth = shares_of(model)
    with jax.set_mesh(make_mesh(kind)):
        args = jax.device_put((PARAMS, X), (P(), P("data")))
        summed, stats = jax.jit(pergrad.grad(lambda p, x: model(Named, p, x), **OPTIONS))(*args)
    assert_close(
        (summed, stats.squared), (reference.weighted(truth, np.ones(4)), reference.squared(truth)), 1e-4
    )


def test_flax_batch_normalisation_trains_as_before():
    def network(axis_name):
        norm = nn.BatchNorm(use_running_average=False, axis_name=axis_name)
        return nn.Sequential([nn.Conv(16, (3,), use_bias=False), norm, nn.tanh, nn.Dense(4)])

    def loss(params, x, axis_name="batch"):
        z, state = network(axis_name).apply(variables | {"params": params}, x, mutable="batch_stats")
        return jnp.sin(z).sum(), state

    variables = network(None).init(jax.random.key(0), X)
    params, options = variables["params"], dict(has_aux=True, axis_name="batch")
    summed, stats = jax.jit(pergrad.grad(loss, **options))(params, X)
    truth, state = jax.grad(loss, has_aux=True)(params, X, None)
    assert_close((summed, jax.tree.map(lambda x: x[0], stats.aux)), (truth, state), 1e-4)
    assert reference.methods(loss, params, X, **options)["layers_0.kernel"] == "gram"
    assert pergrad.check(loss, **options)(params, X).examples == 4
    with pytest.warns(pergrad.BatchMixingWarning, match="pass axis_name"):
        pergrad.explain(lambda p, x: loss(p, x, None), **options)(params, X)
    with pytest.raises(NameError, match="pass it as axis_name"):
        pergrad.explain(loss, has_aux=True)(params, X)


@pytest.mark.slow
def test_equinox_batch_normalisation():
    def loss(model, x, state):
        linear, norm = model
        z, state = norm(jnp.tanh(linear(x)), state)
        return jnp.sin(z + x).sum(), state

    def whole(model, x):
        each = jax.vmap(loss, (None, 0, None), (0, None), axis_name="batch")
        losses, new = each(model, x, state)
        return losses.sum(), new

    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(16, "batch", mode="batch")
    model = eqx.nn.Linear(16, 16, key=jax.random.key(0)), norm
    grad = pergrad.grad(loss, in_axes=(0, None), has_aux=True, **OPTIONS)
    summed, stats = eqx.filter_jit(grad)(model, X[:, 0], state)
    assert_close(
        (summed, jax.tree.map(lambda x: x[0], stats.aux)),
        eqx.filter_grad(whole, has_aux=True)(model, X[:, 0]),
        1e-4,
    )


def test_a_collective_in_a_backward_rule_of_a_weight():
    averaging = jax.custom_vjp(lambda w: w)
    averaging.defvjp(lambda w: (w, None), lambda _, z: (lax.pmean(z, "batch"),))
    grads, _ = pergrad.per_example_grads(lambda w, x: jnp.sin(x @ averaging(w)).sum(), **OPTIONS)(
        PARAMS["w"], X
    )
    own = reference.example_grads(lambda w, x: jnp.sin(x @ w).sum(), PARAMS["w"], X)
    assert_close(pergrad.materialize(grads), np.broadcast_to(own.mean(0), own.shape))


def centred(w, x):
    return jnp.sin(x @ w - lax.pmean(x @ w, "batch")).sum()


def test_no_route_leads_to_a_privacy_claim():
    rule, w = pergrad.clip(1.0), PARAMS["w"]
    grads, stats = pergrad.per_example_grads(centred, axis_name="batch")(w, X)
    private = pergrad.dp_aggregate(rule, noise_multiplier=1.0, expected_batch_size=4, key=jax.random.key(0))
    budget = dict(batch_size=2, steps=1, delta=1e-5, noise_multiplier=1.0)
    for attempt in (
        lambda: pergrad.grad(centred, rule, axis_name="batch"),
        lambda: pergrad.grad_norms(centred, microbatch_size=2, axis_name="batch"),
        lambda: private.update(jax.tree.map(lambda x: x[:2], grads), private.init(w)),
        lambda: pergrad.PrivateRun(centred, X, rule, axis_name="batch", **budget),
    ):
        with pytest.raises(ValueError, match="axis_name"):
            attempt()
    mean, _ = pergrad.scale_by_example_norm(rule).update(grads, None)
    assert_close(4 * mean, reference.clipped(reference.wide(pergrad.materialize(grads)), 1.0))


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, x: lax.cond(x[0, 0, 0] > 0, centred, lambda w, x: x.sum(), w, x),
        lambda w, x: io_callback(lambda _: None, None, x, ordered=True) or centred(w, x),
    ],
)
def test_a_collective_that_the_examples_do_not_reach_together_is_refused(loss):
    with pytest.raises(ValueError, match="test_shares.py.*do not run together"):
        pergrad.grad_norms(loss, axis_name="batch")(PARAMS["w"], X)


def test_a_branch_that_all_take_together_may_have_a_collective():
    def loss(w, x):
        index = lax.cond(x[0, 0, 0] > 0, lambda: lax.axis_index("batch"), lambda: 7)
        return index * lax.cond(lax.psum(x.sum(), "batch") < 99, centred, lambda w, x: x.sum(), w, x)

    assert pergrad.check(loss, axis_name="batch")(PARAMS["w"], X).examples == 4
