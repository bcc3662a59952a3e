"""Losses that shard their own batch, on four CPU devices. The reference is the same loss without a mesh."""

import re
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.experimental import pallas
from jax.sharding import NamedSharding

import pergrad
from pergrad._core import intercept
from tests import reference
from tests.meshes import KINDS, make_mesh
from tests.reference import assert_close, normal, weight

RULE = pergrad.clip(0.1)
PARAMS = {"stack": weight(0, 2, 32, 32), "head": weight(1, 32, 32)}
X = normal(2, 8, 3, 32)


def attend(h):
    """`[batch, heads, positions, width]`."""
    return jax.nn.softmax(h @ h.mT) @ h


def sine_kernel(x):
    def kernel(x_ref, out_ref):
        out_ref[...] = jnp.sin(x_ref[...])

    like = jax.ShapeDtypeStruct(x.shape, x.dtype, manual_axis_type=jax.typeof(x).manual_axis_type)
    return pallas.pallas_call(kernel, like, interpret=True)(x)


fused = jax.custom_vjp(sine_kernel)
fused.defvjp(lambda x: (sine_kernel(x), x), lambda x, z: (z * sine_kernel(x + np.pi / 2),))
ruled = jax.custom_vjp(jnp.sin)
ruled.defvjp(lambda x: (jnp.sin(x), x), lambda x, z: (jnp.tanh(z) * jnp.cos(x),))


def network(kernel, p, x, place=lambda h: h):
    @jax.checkpoint
    def layer(h, w):
        heads = jnp.einsum("mtd,dnk->mntk", h, w.reshape(32, 2, 16))
        return h + place(kernel(heads)).transpose(0, 2, 1, 3).reshape(h.shape), None

    return jnp.sin(lax.scan(layer, x, p["stack"])[0] @ p["head"]).mean()


def exchanges(compiled):
    return set(re.findall(r" (all-gather|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text()))


def run(mesh, loss, plain, layout=None, x=X, **options):
    """Check the values and the methods, and give the ways in which examples move."""
    truth = reference.example_grads(plain, PARAMS, x)
    with jax.set_mesh(mesh):
        args = jax.device_put(PARAMS, layout or P()), jax.device_put(x, P("data"))
        assert set(reference.methods(loss, *args).values()) == {"gram"}
        compiled = jax.jit(pergrad.grad(loss, RULE, **options)).lower(*args).compile()
        summed, stats = compiled(*args)
    assert_close((summed, stats.norm), (reference.clipped(truth, 0.1), reference.norms(truth)), 2e-5)
    return exchanges(compiled)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("kernel", "options", "ours"),
    [
        (attend, {}, {}),
        (ruled, {"check_vma": False}, {"recompute": True}),
        pytest.param(fused, {"check_vma": False}, {"microbatch_size": 4}, marks=pytest.mark.slow),
        pytest.param(ruled, {}, {"stacks": {"stack": 0, "head": None}}, marks=pytest.mark.slow),
    ],
)
def test_a_kernel_that_splits_the_batch(kind, kernel, options, ours):
    mesh = make_mesh(kind, (4, 1))
    mapped = jax.shard_map(kernel, mesh=mesh, in_specs=P("data"), out_specs=P("data"), **options)
    assert not run(mesh, partial(network, mapped), partial(network, kernel), **ours)
    with jax.set_mesh(mesh):  # The user's function is as it was.
        assert mapped(jax.device_put(jnp.ones((4, 1, 1, 1)), P("data"))).sharding.mesh == mesh


@pytest.mark.slow
@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_heads_are_split_too(kind, check_vma):
    def shared_by_heads(h, total, number):
        return attend(h) * (1 + number) + total(h.sum(1, keepdims=True))

    def kernel(h):
        def body(h):
            return shared_by_heads(h, partial(lax.psum, axis_name="model"), lax.axis_index("model"))

        spec = P("data", "model")
        h = jax.reshard(h, spec) if kind == "explicit" else h
        h = jax.shard_map(body, in_specs=spec, out_specs=spec, check_vma=check_vma)(h)
        return jax.reshard(h, P("data")) if kind == "explicit" else h

    run(
        make_mesh(kind),
        partial(network, kernel),
        partial(
            network, partial(shared_by_heads, total=lambda x: x, number=jnp.arange(2.0).reshape(1, 2, 1, 1))
        ),
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 8])
def test_without_a_mesh_in_context_and_in_check(size):
    mapped = jax.shard_map(attend, mesh=make_mesh("auto", (4, 1)), in_specs=P("data"), out_specs=P("data"))
    assert pergrad.check(partial(network, mapped), RULE)(PARAMS, np.asarray(X[:size])).sum_error < 1e-5


def test_a_loss_that_holds_its_explicit_mesh():
    mesh = make_mesh("explicit", (4, 1))
    by_example = NamedSharding(mesh, P("data"))

    def loss(p, x):
        x = jnp.matmul(jax.reshard(x, by_example), p["head"], out_sharding=by_example)
        return network(attend, p, x, partial(jax.reshard, out_shardings=by_example))

    assert not run(mesh, loss, lambda p, x: network(attend, p, x @ p["head"]))


def test_auto_axes_with_a_sharding_that_holds_the_mesh():
    mesh = make_mesh("explicit", (4, 1))
    product = jax.sharding.auto_axes(jnp.dot, out_sharding=NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh):
        args = jax.device_put((PARAMS["head"], X), (P(), P("data")))
        stats = jax.jit(pergrad.grad_norms(lambda w, x: jnp.sin(product(x, w)).sum()))(*args)
    truth = reference.example_grads(lambda w, x: jnp.sin(x @ w).sum(), PARAMS["head"], X)
    assert_close(stats.norm, reference.norms(truth))


def on_tokens(h):
    return lax.with_sharding_constraint(h.reshape(-1, 8), P("data")).reshape(h.shape)


in_a_rule = jax.custom_vjp(lambda h: lax.with_sharding_constraint(h, P("data")))
in_a_rule.defvjp(lambda h: (in_a_rule(h), None), lambda _, z: (on_tokens(z),))


@pytest.mark.parametrize("place", [on_tokens, in_a_rule])
def test_constraints_leave_examples_on_their_devices(place):
    assert not run(make_mesh("auto", (4, 1)), partial(network, attend, place=place), partial(network, attend))


def two_layers(layers):
    return lambda p, x: jnp.sin(layers(jnp.tanh(x @ p["head"]), p["stack"][0], p["stack"][1])).mean()


def mlp(h, up, down):
    return jax.nn.relu(h @ up) @ down


@pytest.mark.slow
@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("batch", [None, "data"])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_inside_stay_factored(kind, batch, check_vma):
    specs = P(batch), P(batch, "model"), P("model")

    def body(h, up, down):
        return lax.psum(mlp(h, lax.all_gather(up, batch, tiled=True) if batch else up, down), "model")

    def layers(*operands):
        operands = jax.reshard(operands, specs) if kind == "explicit" else operands
        return jax.shard_map(body, in_specs=specs, out_specs=P(batch), check_vma=check_vma)(*operands)

    run(make_mesh(kind), two_layers(layers), two_layers(mlp))


def ruled_gain(h, gain):
    return ruled(h * gain)


mixing_residual = jax.custom_vjp(lambda h: h)
mixing_residual.defvjp(lambda h: (h, lax.psum(h.sum(), "data")), lambda total, z: (z / total,))
mixing_backward = jax.custom_vjp(lambda h: h)
mixing_backward.defvjp(lambda h: (h, None), lambda _, z: (lax.psum(z, "data"),))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [*product(KINDS, ["a gain", "a gathered gain", "the device's number"]), ("auto", "a closure")],
)
def test_what_would_mix_examples_on_their_devices_does_not(kind, name):
    body, plain = {
        "a gain": (ruled_gain, ruled_gain),
        "a gathered gain": (lambda h, gain: ruled(h * lax.all_gather(gain, "data", tiled=True)), ruled_gain),
        "a closure": (ruled_gain, ruled_gain),
        "the device's number": (lambda h, gain: h + lax.axis_index("data"), lambda h, gain: h),
    }[name]

    def loss(kernel, p, x):
        return jnp.sin(kernel(x @ p["w"], p["gain"])).mean()

    def mapped(h, gain):
        on_devices = partial(jax.shard_map, out_specs=P("data"), check_vma=False)
        if name == "a closure":
            return on_devices(partial(body, gain=gain), in_specs=P("data"))(h)
        spec = P("data") if name == "a gathered gain" else P()
        gain = jax.reshard(gain, spec) if kind == "explicit" else gain
        return on_devices(body, in_specs=(P("data"), spec))(h, gain)

    params = {"w": PARAMS["head"], "gain": normal(3, 32)}
    with jax.set_mesh(make_mesh(kind, (4, 1))):
        stats = jax.jit(pergrad.grad_norms(partial(loss, mapped)))(
            jax.device_put(params, P()), jax.device_put(X, P("data"))
        )
    assert_close(stats.squared, reference.squared(reference.example_grads(partial(loss, plain), params, X)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda h, w: h - lax.pmean(h, "data"), r"psum.* on the examples at .*test_losses.py:\d+.*out_specs"),
        (lambda h, w: h + lax.all_gather(h, "data").sum(0), "all_gather on the examples"),
        (lambda h, w: mixing_backward(h), "psum.* on the examples"),
        (lambda h, w: mixing_residual(h), "psum.* on the examples"),
        (lambda h, w: h / lax.psum(jnp.ones_like(h).sum(), "data"), "psum.* on the examples"),
        (lambda h, w: h * w.sum(), "depends on its device"),
    ],
)
def test_examples_that_meet_are_refused(kind, body, message):
    def loss(w, x):
        w = jax.reshard(w, P("data")) if kind == "explicit" else w
        return jax.shard_map(body, in_specs=P("data"), out_specs=P("data"), check_vma=False)(x, w).sum()

    with jax.set_mesh(make_mesh(kind, (4, 1))), pytest.raises(ValueError, match=message):
        jax.jit(pergrad.grad_norms(loss))(jax.device_put(PARAMS["head"], P()), jax.device_put(X, P("data")))


def test_in_specs_may_be_inferred():
    mesh = make_mesh("explicit", (4, 1))
    assert not run(
        mesh, partial(network, jax.shard_map(attend, out_specs=P("data"))), partial(network, attend)
    )
    mixing = jax.shard_map(lambda h: h - lax.pmean(h, "data"), out_specs=P("data"))
    with pytest.raises(ValueError, match="on the examples"):
        run(mesh, partial(network, mixing), partial(network, attend))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pmax", "groups"])
def test_collectives_between_the_parts_of_a_weight(name):
    def body(x, w):
        if name == "groups":
            return lax.psum(x @ w, "model", axis_index_groups=[[0], [1]])
        return x @ w - lax.pmax(lax.stop_gradient(x @ w).max(-1, keepdims=True), "model")

    def plain(w, x):
        return jnp.sin(x @ w - (name == "pmax") * lax.stop_gradient(x @ w).max(-1, keepdims=True)).sum()

    specs = {"in_specs": (P("data"), P(None, "model")), "out_specs": P("data", None, "model")}
    mapped = jax.shard_map(body, **specs, check_vma=False)
    with jax.set_mesh(make_mesh("explicit")):
        x, w = jax.device_put((X, PARAMS["head"]), specs["in_specs"])
        stats = jax.jit(pergrad.grad_norms(lambda w, x: jnp.sin(mapped(x, w)).sum()))(w, x)
    assert_close(stats.norm, reference.norms(reference.example_grads(plain, PARAMS["head"], X)))


def test_without_the_private_names_only_such_a_loss_fails(monkeypatch):
    assert intercept.is_available()
    monkeypatch.setattr(intercept, "is_available", lambda: False)
    mapped = jax.shard_map(attend, mesh=make_mesh("auto", (4, 1)), in_specs=P("data"), out_specs=P("data"))
    with pytest.raises(ValueError, match="splits the batch is not supported on JAX"):
        pergrad.grad_norms(partial(network, mapped))(PARAMS, np.asarray(X))


def test_an_unreduced_result():
    def loss(w, x):
        def partial_product(x, w):
            return jax.lax.pcast(x @ w, "model", to="unreduced")

        specs = dict(
            in_specs=(jax.P("data", "model"), jax.P("model")), out_specs=jax.P("data", unreduced={"model"})
        )
        return jnp.sin(jax.reshard(jax.shard_map(partial_product, **specs)(x, w), jax.P("data"))).sum()

    w, x = weight(0, 8, 6), normal(1, 4, 8)
    truth = reference.example_grads(lambda w, x: jnp.sin(x @ w), w, x)
    with jax.set_mesh(make_mesh("explicit")):
        placed = jax.device_put((w, x), (jax.P("model"), jax.P("data", "model")))
        summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))(*placed)
    reference.assert_close((summed, stats.norm), (reference.clipped(truth, 1.0), reference.norms(truth)))
