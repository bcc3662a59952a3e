"""The five premises of the bound, each on the inputs that are hardest for it."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P, lax
from jax.experimental import sparse
from scipy.linalg import hadamard

import pergrad
from tests import hardware, reference
from tests.reference import assert_close, normal, total_norm, weight, wide

CLIP = pergrad.clip(1.0)
W, X, Y = weight(0, 6), normal(1, 8, 6), normal(2, 8)


def error(w, x, y):
    return ((x @ w - y) ** 2).mean()


def noise(make, rule=CLIP, multiplier=1.0):
    return make(rule, noise_multiplier=multiplier, expected_batch_size=1, key=jax.random.key(0))


def once(tx, updates, params):
    return tx.update(updates, tx.init(params), params)[0]


# 1. An example's gradient depends on that example alone.


def grouped(x, w):
    return lax.conv_general_dilated(x, w, (1, 1), "SAME", feature_group_count=2)


CONVOLUTIONS = {
    "penalised": lambda w, x: grouped(x, w).sum() + 1e-4 * (w**2).sum(),
    "a kernel for each example": lambda w, x: jnp.sin(grouped(x, w * x[0, 0, 0, 0])).sum(),
    "in a custom derivative": lambda w, x: jnp.sin(own_derivative(x, w)).sum(),
    "plain": lambda w, x: jnp.sin(grouped(x, w)).sum(),
}
own_derivative = jax.custom_vjp(grouped)
own_derivative.defvjp(lambda x, w: jax.vjp(grouped, x, w), lambda pull_back, z: pull_back(z))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_a_blank_image_spoils_no_other(name, platform):
    def loss(w, x):
        return CONVOLUTIONS[name](w, x / x.std((1, 2, 3), keepdims=True))

    w, x = weight(0, 4, 2, 3, 3), normal(1, 5, 4, 6, 6).at[2].set(0)
    with hardware.tracing_for(platform):
        summed, stats = jax.jit(pergrad.grad(loss, CLIP, precision="highest"))(w, x)
    truth = reference.example_grads(loss, w, np.delete(x, 2, 0))
    assert np.isnan(stats.norm[2])
    assert_close((summed, np.delete(stats.norm, 2)), (reference.clipped(truth, 1.0), reference.norms(truth)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pergrad.grad_norms(error)(W, X, y=Y), "keyword argument y has 8 rows"),
        (lambda: pergrad.grad_norms(error, keep_batch_dim=False)(W, X, y=Y), "keyword argument y"),
        (lambda: pergrad.grad_norms(error, in_axes=(0, None))(W, X, Y), "8 rows that all examples share"),
        (lambda: pergrad.grad_norms(lambda w, x: error(w, x, Y))(W, X), "not in a closure"),
        (lambda: pergrad.grad_norms(lambda w, b: (b.x @ w).sum() / b.size)(W, Sized(X, 8)), "static field"),
    ],
)
def test_data_of_the_examples_that_would_be_shared_warns(call, message):
    with pytest.warns(pergrad.BatchMixingWarning, match=message) as caught:
        jax.eval_shape(call)
    assert [warning.filename for warning in caught] == [__file__]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sized:
    x: jax.Array
    size: int = dataclasses.field(metadata={"static": True})


@pytest.mark.parametrize("keep_batch_dim", [True, False])
@pytest.mark.parametrize("dense", [True, False])
def test_a_sparse_batch(dense, keep_batch_dim):
    def loss(w, x):
        return jnp.sin((x.todense() if dense else x) @ w).sum()

    x, w = X * (X > 0), weight(0, 6, 3)
    stats = pergrad.grad_norms(loss, keep_batch_dim=keep_batch_dim)(w, sparse.BCOO.fromdense(x, n_batch=1))
    assert_close(stats.norm, reference.norms(reference.example_grads(lambda w, x: jnp.sin(x @ w), w, x)))


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR, sparse.COO])
def test_a_sparse_batch_without_a_batch_dimension_is_refused(kind):
    with pytest.raises(TypeError, match=rf"args\[0\] is a sparse {kind.__name__}.*n_batch=1"):
        pergrad.grad_norms(lambda w, x: (x @ w).sum())(W, kind.fromdense(X))


def test_a_reference_may_be_read_but_not_written():
    scale = jax.new_ref(jnp.float32(3))
    stats = jax.jit(pergrad.grad_norms(lambda w, x: (x @ w).sum() * scale[...]))(W, X)
    assert_close(stats.norm, 3 * reference.norms(wide(X)))

    def writing(w, x):
        scale[...] += x.sum()
        return (x @ w).sum()

    with pytest.raises(ValueError, match=r"writes to a jax.Ref at .*test_bound.py.*has_aux"):
        pergrad.grad_norms(writing)(W, X)


# 2. The norm that the rule sees is no smaller than that of what is added.


@pytest.mark.parametrize("width", [2048, 150_528, 10**6 + 1])
@pytest.mark.parametrize("levels", [(72, 86), (25, 200)])
def test_long_flat_rows(width, levels):
    def loss(w, x):
        z = x @ w
        return (z[:, 0] - z[:, 1]).sum()

    w, x = jnp.zeros((width, 4)), jnp.ones((1, 2, width)) * np.float32(levels)[None, :, None] / 255
    assert reference.methods(loss, w, x) == {"": "gram"}
    summed, stats = jax.jit(pergrad.grad(loss, CLIP))(w, x)
    assert stats.norm[0] == pytest.approx(2 * np.sqrt(width) * (levels[1] - levels[0]) / 255, rel=5e-5)
    assert total_norm(summed) == pytest.approx(1, rel=5e-5)


@pytest.mark.parametrize(
    "arithmetic", ["cpu bfloat16", "gpu bfloat16", "gpu float16", "gpu float32", "tpu float32"]
)
@pytest.mark.parametrize("rows", [1, 2, 300])
def test_rounded_products_keep_the_bound_and_fall_short_by_under_2_percent(arithmetic, rows):
    platform, dtype = arithmetic.split()

    def loss(w, x, cotangent):
        return ((x.astype(dtype) @ w.astype(dtype)).astype(jnp.float32) * cotangent).sum()

    rng, w, ones = np.random.default_rng(0), jnp.zeros((32, 32)), np.ones((1, rows, 32), np.float32)
    step = hardware.emulated(platform, pergrad.grad(loss, pergrad.clip(1e-3)), w, ones, ones)
    for gap in np.geomspace(0.02, 3, 200, dtype=np.float32):
        # Flat rows round all one way, and the two halves cancel but for the gap.
        signs = np.where(np.arange(rows) % 2, -1 - gap, 1).astype(np.float32)[None, :, None]
        summed, _ = step(
            w, ones * np.float32(rng.uniform(1, 2)), signs * ones * np.float32(rng.uniform(1, 2))
        )
        assert 0.98e-3 <= total_norm(summed) <= 1.002e-3


@pytest.mark.parametrize("dtype", ["float16", "float32"])
@pytest.mark.parametrize(
    ("traced_for", "platform"),
    [("tpu", "tpu"), ("cpu", "tpu"), ("gpu", "tpu"), ("cpu", "gpu"), ("tpu", "gpu")],
)
def test_the_bound_holds_on_another_device_than_the_traced_one(traced_for, platform, dtype):
    def loss(w, x):
        z = (x.astype(dtype) @ w.astype(dtype)).astype(jnp.float32)
        return (z[:, 0] - z[:, 1]).sum()

    w, ones = jnp.zeros((64, 64)), np.ones((1, 2, 64), np.float32)
    step = hardware.emulated(platform, pergrad.grad(loss, CLIP), w, ones, traced_for=traced_for)
    for first in [1.1748, *np.linspace(1.05, 2, 200)]:
        summed, _ = step(w, ones * np.float32([first, 1.0049])[None, :, None])
        assert 0.98 <= total_norm(summed) <= 1.002


@pytest.mark.parametrize(
    ("arithmetic", "layer", "other"),
    [
        ("cpu bfloat16", "dense", 0),
        ("gpu bfloat16", "dense", 1),
        ("gpu bfloat16", "stack", 0),
        ("gpu bfloat16", "convolution", 0),
        ("gpu float32", "dense", 0),
        ("gpu float16", "dense", 0),
        ("tpu float32", "dense", 0),
    ],
)
def test_rounding_errors_that_add_up_over_the_positions(arithmetic, layer, other):
    """The cotangents are nearly orthogonal, but take two values, each of which always rounds the same way."""
    (platform, dtype), positions, width = arithmetic.split(), 128, 508
    products = {
        "dense": lambda h, w: h @ w[0],
        "stack": lambda h, w: lax.map(lambda w: h @ w, w)[0],
        "convolution": lambda h, w: lax.conv(h.mT, w.T, (1,), "VALID").mT,
    }

    def loss(p, h, z):
        output = products[layer](h.astype(dtype), p["w"].astype(dtype)).astype(jnp.float32)
        return (output * z).sum() + 3000 * other * p["other"]

    def size(params, h, z, bound):
        return optax.tree.norm(pergrad.grad(loss, pergrad.clip(bound))(params, h, z)[0]) / bound

    params, h = (
        {"w": jnp.zeros((1, width + 1, width)), "other": jnp.zeros(())},
        jnp.ones((1, positions, width + 1)),
    )
    # With more cancellation than this, the estimate alone would ask for a second product.
    larger = 1.0625 if other or arithmetic in ("gpu float32", "gpu float16") else 1.15625
    z = np.where(np.tile(hadamard(positions)[:, 1:], 4)[None] > 0, np.float32(larger), np.float32(-1))
    with hardware.tracing_for(platform):
        assert reference.methods(loss, params, h, z)["w"] == "gram"
    step = hardware.emulated(platform, size, params, h, z, np.float32(1))
    sizes = [step(params, h, z, bound) for bound in np.linspace(1000, 2000, 100, dtype=np.float32)]
    assert min(sizes) >= 0.98 and max(sizes) <= 1.002


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("rule", [pergrad.clip, lambda bound: pergrad.clip_per_layer([bound, 1.0])])
def test_rounding_errors_that_add_up_and_turn_the_gradient(platform, rule):
    """The cotangents sum to zero, so the rows' common part cancels. It does not in their rounding errors."""
    positions, width, random = 128, 512, np.random.default_rng(0)
    h = jnp.bfloat16(random.normal(size=width) + 0.3 * random.normal(size=(1, positions, width)))
    z = random.permuted(
        np.repeat(np.float32([3, -1, -1, -1]), positions * width // 4).reshape(h.shape), axis=1
    )

    def loss(p, h, z):
        return ((h @ p[0]).astype(jnp.float32) * z).sum() + p[1] * 0

    def clipped(params, h, z, bound):
        return pergrad.grad(loss, rule(bound), dtype=jnp.float32)(params, h, z)[0][0]

    params, exact = [jnp.zeros((width, width), jnp.bfloat16), jnp.zeros(())], np.float64(h[0]).T @ z[0]
    with hardware.tracing_for(platform):
        assert "gram" in reference.methods(loss, params, h, z).values()
    step = hardware.emulated(platform, clipped, params, h, z, np.float32(1))
    for bound in np.linspace(1, 2, 14, dtype=np.float32):
        error = step(params, h, z, bound) / bound - exact / np.linalg.norm(exact)
        assert np.linalg.norm(error) < 0.03


@pytest.mark.parametrize("change", [jnp.nan_to_num, abs, lambda x: x.clip(-9, 9), jax.nn.relu, jnp.round])
def test_a_map_over_the_factors_never_breaks_the_bound(change):
    w, x = weight(0, 16, 16), (100 * normal(1, 1, 2, 16)).at[0, 0, 0].set(np.nan)
    grads, _ = pergrad.per_example_grads(lambda w, x: (x @ w).sum())(w, x)
    mapped = jax.tree.map(lambda x: change(x) if x.dtype == jnp.float32 else x, grads)
    update = once(pergrad.scale_by_example_norm(CLIP), mapped, w)
    assert not update.any() if change is jnp.nan_to_num else np.isnan(update).all()


# 3. The coefficient that is applied is the one that the rule gave.


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("shape", [(1, 4, 64), (1, 64, 4), (2, 16, 16)])
def test_a_huge_coefficient_overflows_no_factor(shape, platform):
    (rows, p, q), sizes = shape, np.float32([(255, 2e-38), (2e-38, 255), (1e30, 1e-30), (1e18, 1e18)])
    x, z = (jnp.ones((4, rows, n)) * sizes[:, i, None, None] for i, n in enumerate((p, q)))
    with hardware.tracing_for(platform):
        step = pergrad.grad(lambda w, x, z: (x @ w * z).sum(), pergrad.normalize(0.0), precision="highest")
        summed, _ = jax.jit(step)(jnp.zeros((p, q)), x, z)
    assert_close(summed, np.full((p, q), 4 / np.sqrt(p * q)))


@pytest.mark.parametrize("plain", ["a", "b"])
def test_each_leaf_has_its_own_weights(plain):
    params, weights = {"a": W, "b": W}, np.float32([1, 0, -2, 0, 1e-3, 1, 5, 1])

    def loss(p, x):
        return jnp.sin(x @ p["a"] + (x @ p["b"]) ** 2).sum()

    grads, _ = pergrad.per_example_grads(loss)(params, X, example_weights=weights)
    truth = jax.tree.map(lambda g: g * weights[:, None], reference.example_grads(loss, params, X))
    tx = noise(pergrad.dp_aggregate, multiplier=0.0)
    assert_close(once(tx, grads | {plain: jnp.float32(truth[plain])}, params), reference.clipped(truth, 1.0))
    spoilt = jnp.float32(truth[plain]).at[1].set(99)
    assert_close(once(tx, grads | {plain: spoilt}, params), reference.clipped(truth, 1.0))


# 4. Nothing rounds the sum to a coarse type before the noise.


def test_a_half_precision_sum_warns_and_a_float32_one_keeps_the_bound():
    w, x = jnp.zeros((8, 4), jnp.bfloat16), (3 + normal(0, 4096, 8) / 10).astype(jnp.bfloat16)
    with pytest.warns(UserWarning, match="rounded to bfloat16.*dtype=jnp.float32"):
        once(noise(pergrad.add_dp_noise), pergrad.grad(lambda w, x: (x @ w).sum(), CLIP)(w, x)[0], w)
    step = jax.jit(pergrad.grad(lambda w, x: (x @ w).sum(), CLIP, dtype=jnp.float32))
    whole, fewer = (step(w, x, example_weights=np.arange(4096) < n)[0] for n in (4096, 4095))
    assert once(noise(pergrad.add_dp_noise), whole, w).dtype == jnp.float32
    assert 0.98 < total_norm(whole - fewer) <= 1.002


@pytest.mark.parametrize("dtype", [jnp.int32, "wide", jnp.complex64])
def test_a_bad_dtype(dtype):
    with pytest.raises(TypeError, match="grad: dtype is"):
        pergrad.grad(error, dtype=dtype)


# 5. The noise is drawn once, apart for each element, at the stated deviation.


def test_an_injected_multiplier_is_not_cast_to_the_type_of_a_factor():
    table = jnp.zeros((1000, 8))
    grads, _ = pergrad.per_example_grads(lambda e, i: e[i].sum())(table, jnp.zeros((2, 1), int))
    tx = optax.inject_hyperparams(lambda multiplier: noise(pergrad.dp_aggregate, multiplier=multiplier))(0.9)
    assert np.std(once(tx, grads, table)) == pytest.approx(0.9, rel=0.03)


def test_noise_on_a_part_of_the_tree_warns():
    params, tx = {"a": W, "b": W}, noise(pergrad.dp_aggregate)
    grads, _ = pergrad.per_example_grads(lambda p, x: (x @ p["a"] + x @ p["b"]).sum())(params, X)
    with pytest.warns(UserWarning, match="only a part of the parameters.*optax.chain"):
        once(optax.multi_transform({"a": tx, "b": tx}, {"a": "a", "b": "b"}), grads, params)


@pytest.mark.parametrize("how", ["pmap", "shard_map"])
def test_noise_on_each_device_warns(how):
    def local(x, y):
        return once(noise(pergrad.dp_aggregate), pergrad.per_example_grads(error)(W, x, y)[0], W)

    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))
    with pytest.warns(UserWarning, match="once on each device.*psum"):
        if how == "pmap":
            jax.pmap(local)(X.reshape(4, 2, 6), Y.reshape(4, 2))
        else:
            jax.jit(
                jax.shard_map(local, mesh=mesh, in_specs=P("data"), out_specs=P("data"), check_vma=False)
            )(X, Y)


@pytest.mark.parametrize("with_parts", [False, True])
def test_noise_on_a_scattered_sum_warns(with_parts):
    tx, whole = noise(pergrad.add_dp_noise), jnp.zeros(8)
    state = tx.init(whole)

    def local(reduce, summed):
        return tx.update(reduce(summed), state, reduce(summed) if with_parts else None)[0]

    scatter = partial(jax.lax.psum_scatter, axis_name="data", tiled=True)
    with pytest.warns(UserWarning, match="parts all get the same noise"):
        jax.pmap(partial(local, scatter), "data")(jnp.zeros((4, 8)))
    jax.pmap(partial(local, partial(jax.lax.psum, axis_name="data")), "data")(jnp.zeros((4, 8)))


@pytest.mark.parametrize("rule", [pergrad.clip(np.inf), pergrad.clip_per_layer(np.inf)])
def test_infinite_noise_is_refused(rule):
    with pytest.raises(ValueError, match="noise would be infinite"):
        jax.jit(lambda w: once(noise(pergrad.add_dp_noise, rule), w, w))(W)
    assert_close(once(noise(pergrad.add_dp_noise, rule, 0.0), W, W), W)
