"""Four CPU devices: automatic and explicit meshes, and shard_map."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import NamedSharding

import pergrad
from tests import reference
from tests.meshes import KINDS, make_mesh
from tests.models import every_method
from tests.reference import assert_close, normal, weight

RULE = pergrad.clip(0.1)
OPTIONS = {
    "whole": {},
    "microbatches": {"microbatch_size": 4},
    "uneven": {"microbatch_size": 6, "recompute": True},
}
PARAMS = {
    "up": weight(0, 16, 32),
    "bias": normal(1, 32),
    "down": weight(2, 32, 16),
    "stack": weight(3, 2, 16, 16),
    "head": weight(4, 16, 4),
}
LAYOUTS = {
    "data": {},
    "fsdp": {"up": P("data"), "down": P(None, "data"), "stack": P(None, "data"), "head": P("data")},
    "tensor": {"up": P(None, "model"), "bias": P("model"), "down": P("model")},
}
X = normal(5, 8, 2, 16)


def shard(params, layout):
    return {name: jax.device_put(x, layout.get(name, P())) for name, x in params.items()}


def network(p, x, down=jnp.matmul):
    h = down(jnp.tanh(x @ p["up"] + p["bias"]), p["down"])
    h, _ = lax.scan(lambda h, w: (jnp.tanh(h @ w), None), h, p["stack"])
    return jnp.sin(h.mean(1) @ p["head"]).mean()


def explicit_network(p, x, batch=None):
    gathered = {name: jax.reshard(w, LAYOUTS["tensor"].get(name, P())) for name, w in p.items()}
    return network(gathered, x, lambda h, w: jnp.matmul(h, w, out_sharding=P(batch)))


TRUTH = reference.example_grads(network, PARAMS, X)


def assert_right(summed, norm):
    assert_close(summed, reference.clipped(TRUTH, 0.1))
    assert_close(norm, reference.norms(TRUTH))


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_meshes(kind, layout, options):
    loss = network if kind == "auto" else explicit_network
    with jax.set_mesh(make_mesh(kind)):
        params, x = shard(PARAMS, LAYOUTS[layout]), jax.device_put(X, P("data"))
        assert reference.methods(loss, params, x) == reference.methods(loss, shard(PARAMS, {}), x)
        assert reference.methods(loss, params, x)["up"] == "gram"
        summed, stats = jax.jit(pergrad.grad(loss, RULE, **OPTIONS[options]))(params, x)
    assert_right(summed, stats.norm)
    for name, w in params.items():
        assert summed[name].sharding.is_equivalent_to(w.sharding, w.ndim), name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [{}, {"microbatch_size": 8}])
@pytest.mark.slow
def test_data_parallel_gathers_no_activations(kind, batch):
    loss, params, examples, _ = every_method(16)
    expected = reference.clipped(reference.example_grads(loss, params, examples), 0.1)
    with jax.set_mesh(make_mesh(kind, (4, 1))):
        args = shard(params, {}), jax.device_put(examples, P("data"))
        compiled = jax.jit(pergrad.grad(loss, RULE, **batch)).lower(*args).compile()
        assert_close(compiled(*args)[0], expected)
    assert set(re.findall(r" (all-\w+|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text())) == {
        "all-reduce"
    }


def test_explicit_shardings_without_a_mesh_in_context():
    mesh = make_mesh("explicit")
    params, x = (
        jax.device_put(PARAMS, NamedSharding(mesh, P())),
        jax.device_put(X, NamedSharding(mesh, P("data"))),
    )
    summed, stats = jax.jit(pergrad.grad(network, RULE))(params, x)
    assert_right(summed, stats.norm)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constraint_on_the_batch_axis(kind):
    def loss(p, x):
        if kind == "explicit":
            return explicit_network(p, jax.reshard(x, P("data")), "data")
        return network(
            p,
            lax.with_sharding_constraint(x, P("data")),
            lambda h, w: lax.with_sharding_constraint(h @ w, P("data", None, "model")),
        )

    with jax.set_mesh(make_mesh(kind)):
        summed, stats = jax.jit(pergrad.grad(loss, RULE))(
            shard(PARAMS, LAYOUTS["tensor"]), jax.device_put(X, P("data"))
        )
    assert_right(summed, stats.norm)


def noise(make):
    return make(RULE, noise_multiplier=1.0, expected_batch_size=8, key=jax.random.key(0))


@pytest.mark.parametrize("layout", ["data", "fsdp"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_noise_is_added_once_and_alike_on_every_replica(kind, layout):
    tx = noise(pergrad.dp_aggregate)

    def step(loss, params, x, key, weights):
        grads, _ = pergrad.per_example_grads(lambda p, x, key: loss(p, x))(
            params, x, key, example_weights=weights
        )
        return (
            tx.update(grads, tx.init(params), params)[0],
            pergrad.materialize(grads),
            pergrad.weighted_sum(grads, weights),
        )

    rest = jax.random.key(1), np.arange(8.0)
    expected = jax.jit(step, static_argnums=0)(network, PARAMS, X, *rest)
    with jax.set_mesh(make_mesh(kind)):
        loss = network if kind == "auto" else explicit_network
        results = jax.jit(step, static_argnums=0)(
            loss, shard(PARAMS, LAYOUTS[layout]), jax.device_put(X, P("data")), *rest
        )
    assert_close(results, expected)
    for piece in results[0]["up"].addressable_shards:
        assert_close(piece.data, expected[0]["up"][piece.index])


def mapped(function, layout, out_specs, check_vma=True):
    with jax.set_mesh(make_mesh("explicit")):
        specs = {name: layout.get(name, P()) for name in PARAMS}
        run = jax.shard_map(
            function,
            in_specs=(specs, P("data")),
            out_specs=out_specs or (specs, P("data")),
            check_vma=check_vma,
        )
        return jax.jit(run)(shard(PARAMS, layout), jax.device_put(X, P("data")))


def summed_over_devices(loss, **options):
    def local(params, x):
        summed, stats = pergrad.grad(loss, RULE, **options)(params, x)
        return lax.psum(summed, "data"), stats.norm

    return local


@pytest.mark.parametrize("options", [{}, {"microbatch_size": 3, "recompute": True}])
@pytest.mark.parametrize("check_vma", [True, False])
def test_shard_map_data_parallel(check_vma, options):
    assert_right(*mapped(summed_over_devices(network, **options), {}, None, check_vma))


def tensor_parallel(p, x):
    return network(p, x, lambda h, w: lax.psum(h @ w, "model"))


@pytest.mark.parametrize("options", [{}, {"microbatch_size": 3, "recompute": True}])
def test_shard_map_tensor_parallel(options):
    assert_right(*mapped(summed_over_devices(tensor_parallel, **options), LAYOUTS["tensor"], None))


def test_shard_map_with_every_method():
    loss, params, batch, _ = every_method(8)
    with jax.set_mesh(make_mesh("explicit")):
        run = jax.shard_map(summed_over_devices(loss), in_specs=(P(), P("data")), out_specs=(P(), P("data")))
        summed, _ = jax.jit(run)(params, jax.device_put(batch, P("data")))
    assert_close(summed, reference.clipped(reference.example_grads(loss, params, batch), 0.1))


def test_shard_map_noise_differs_between_parts_of_a_parameter():
    def local(params, x):
        tx = noise(pergrad.add_dp_noise)
        return tx.update(jax.tree.map(jnp.zeros_like, params), tx.init(params))[0], x

    up = np.asarray(mapped(local, LAYOUTS["tensor"], None)[0]["up"])
    assert abs(np.corrcoef(up[:, :16].ravel(), up[:, 16:].ravel())[0, 1]) < 0.25


def test_shard_map_refuses_what_would_mix_devices():
    with pytest.raises(ValueError, match=r"over the axis 'data' at .*test_sharding.py"):
        mapped(summed_over_devices(lambda p, x: lax.pmean(network(p, x), "data")), {}, None)
    with pytest.raises(ValueError, match="check_vma=True"):
        mapped(summed_over_devices(tensor_parallel), LAYOUTS["tensor"], None, check_vma=False)

    def local(params, x):
        tx = noise(pergrad.dp_aggregate)
        return tx.update(pergrad.per_example_grads(network)(params, x)[0], tx.init(params))

    with pytest.raises(ValueError, match="add_dp_noise"):
        mapped(local, {}, P())
