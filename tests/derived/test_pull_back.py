"""Functions of a weight: adapters, penalties, masks and normalisation."""

import gc
import weakref
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax

import pergrad
from pergrad._tracing import repeats
from pergrad._tracing.program import from_jaxpr
from tests import hardware, reference
from tests.derived.idioms import IDIOMS, idiom, standardised, unit
from tests.reference import assert_close, check, memory, normal, weight

pytestmark = pytest.mark.slow

MERGED = {
    "plain": lambda p, x: x @ (p["w"] + p["a"] @ p["b"]),
    "scaled": lambda p, x: x @ ((0.5 * (p["a"] @ p["b"]) / jnp.sqrt(3.0) + p["w"]) * 2),
    "transposed": lambda p, x: (x @ (p["w"] + p["a"] @ p["b"])) @ (p["w"] + p["a"] @ p["b"]).T,
    "on the left": lambda p, x: jnp.einsum("qp,mtp->mtq", p["w"].T + p["b"].T @ p["a"].T, x),
    "in a loop": lambda p, x: lax.fori_loop(
        0, 1, lambda _, x: jnp.tanh(x @ (p["w"] + p["a"] @ p["b"])) @ p["w"].T, x
    ),
}


def problem(name, m, width, rank=8):
    params = {
        "first": weight(0, width, width),
        "w": weight(1, width, width + 8),
        "a": weight(2, width, rank),
        "b": weight(3, rank, width + 8),
    }
    return (lambda p, x: jnp.sin(MERGED[name](p, x @ p["first"])).sum()), params, normal(4, m, 2, width)


@pytest.mark.parametrize("name", MERGED)
def test_merged_update(name):
    check(*problem(name, 4, 24), expect="gram")


def test_no_gradient_of_the_merged_weight_is_formed():
    loss, params, x = problem("plain", 64, 256)
    assert memory(pergrad.grad(loss, pergrad.clip(1.0)), params, x) < 16 * params["w"].nbytes


def test_second_derivatives_are_kept():
    loss, params, x = problem("scaled", 1, 24)

    def by_hand(params):
        return sum((g**2).sum() for g in jax.grad(loss)(params, x).values())

    ours = jax.jit(jax.grad(lambda p: pergrad.grad_norms(loss)(p, x).norm[0] ** 2))
    assert_close(ours(params), jax.jit(jax.grad(by_hand))(params))


def spectral(w):
    u = lax.stop_gradient(lax.fori_loop(0, 3, lambda _, u: unit(w @ (u @ w)), jnp.ones(len(w))))
    return w / (u @ w @ lax.stop_gradient(unit(u @ w)))


def with_backward(rule):
    function = jax.custom_vjp(lambda w: jnp.round(8 * w) / 8)
    function.defvjp(lambda w: (function(w), w), lambda w, z: (rule(w, z),))
    return function


def mask(w):
    return np.indices(w.shape).sum(0) % 3 > 0


FUNCTIONS = {
    "unit columns": (unit, "gram", "gram"),
    "standardised": (standardised, "gram", "gram"),
    "spectral": (spectral, "gram", "gram"),
    "row scales": (lambda w: w * np.linspace(1, 2, len(w), dtype="f")[:, None], "gram", "gram"),
    "masked": (lambda w: w * mask(w), "gram", "chunked"),
    "selected": (lambda w: jnp.where(mask(w), w, 0), "gram", "chunked"),
    "softplus": (jax.nn.softplus, "gram", "chunked"),
    "straight through": (with_backward(lambda w, z: z), "gram", "gram"),
    "a rule that adds": (with_backward(lambda w, z: z + w), "gram", "gram"),
    "a rule that is not linear": (with_backward(lambda w, z: jnp.clip(z, -0.1, 0.1)), "chunked", "chunked"),
    "squared": (lambda w: w @ w, "gram", "gram"),
    "inverted": (lambda w: jnp.linalg.inv(w + 3 * jnp.eye(len(w))), "chunked", "chunked"),
    "cumulated": (lambda w: jnp.cumsum(w, 0) / 8, "chunked", "chunked"),
}


@pytest.mark.parametrize("rows", [1, 12])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_the_weight(name, rows):
    function, *methods = FUNCTIONS[name]
    x = normal(1, 4, rows, 96) / 8
    check(lambda w, x: jnp.sin(x @ function(w)).sum(), weight(0, 96, 96), x, expect=methods[rows > 1])


@pytest.mark.parametrize("name", ["standardised", "masked", "a rule that is not linear", "spectral"])
def test_in_a_scanned_stack(name):
    def loss(w, x):
        layer = jax.checkpoint(
            lambda c, w: ((jnp.tanh(c[0] @ FUNCTIONS[name][0](w)), c[1] + (w**2).sum()), None)
        )
        h, penalty = lax.scan(layer, (x, 0.0), w)[0]
        return jnp.sin(h).sum() + 0.01 * penalty

    check(loss, weight(0, 2, 48, 48), normal(1, 3, 1, 48), expect=FUNCTIONS[name][1])
    w, x = jnp.zeros((2, 256, 256)), jnp.zeros((64, 1, 256))
    assert memory(pergrad.grad(loss, pergrad.clip(1.0), microbatch_size=64), w, x) < 20 * w.nbytes


@pytest.mark.parametrize("name", ["straight through", "a rule that adds", "a rule that is not linear"])
def test_a_rule_in_a_loop_sees_each_steps_cotangent(name):
    def loss(w, x):
        return lax.fori_loop(0, 3, lambda _, h: jnp.tanh(h @ FUNCTIONS[name][0](w)), x).sum()

    check(
        loss, weight(0, 48, 48), normal(1, 3, 48), expect="gram" if name == "straight through" else "direct"
    )


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom(name):
    *problem, expect = idiom(name, 4)
    check(*problem, expect=expect)


@pytest.mark.parametrize("options", [{"microbatch_size": 3}, {"recompute": True}])
@pytest.mark.parametrize("name", ["DoRA", "masked in a counted loop"])
def test_options_and_a_bad_example(name, options):
    loss, params, x, i, _ = idiom(name, 5)
    summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(0.1), **options))(
        params, x.at[0, 0, 0].set(np.nan), i
    )
    truth = reference.example_grads(loss, params, x[1:], i[1:])
    assert_close((summed, stats.norm[1:]), (reference.clipped(truth, 0.1), reference.norms(truth)))
    assert reference.total_norm(pergrad.grad(loss, **options)(params, x[:0], i[:0])[0]) == 0


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit, "manual"])
@pytest.mark.parametrize("name", ["DoRA", "masked in a counted loop"])
def test_data_parallel(name, kind):
    loss, params, x, i, _ = idiom(name, 8)
    step = pergrad.grad(loss, pergrad.clip(0.1))

    def local(*args):
        return lax.psum(step(*args)[0], "data"), None

    with jax.set_mesh(jax.make_mesh((4,), ("data",), None if kind == "manual" else (kind,))):
        run = jax.shard_map(local, out_specs=P()) if kind == "manual" else step
        summed, _ = jax.jit(run)(jax.device_put(params, P()), *jax.device_put((x, i), P("data")))
    assert_close(summed, reference.clipped(reference.example_grads(loss, params, x, i), 0.1))


def test_a_flat_input_to_a_standardised_layer_keeps_the_bound():
    """Nearly all of the layer's gradient is then taken away again by the pull-back."""
    x = 1 + normal(1, 6, 2, 64) * np.float32([1, 1e-2, 1e-4, 1e-6, 1e-7, 0])[:, None, None]
    step = jax.jit(pergrad.grad(lambda w, x: (x @ standardised(w)).sum(), pergrad.clip(1e-9)))
    for j in range(6):
        assert (
            reference.total_norm(step(weight(0, 64, 64), x, example_weights=np.arange(6) == j)[0]) <= 1.002e-9
        )


def test_an_adapter_in_float16_does_not_overflow():
    def loss(p, x):
        return (x @ (p["a"] @ p["b"])).astype(jnp.float32).sum() / 1e4

    params = {"a": jnp.full((16, 2), 4, jnp.float16), "b": jnp.zeros((2, 16), jnp.float16)}
    x = jnp.full((2, 16), 2000, jnp.float16)
    assert_close(
        pergrad.grad_norms(loss)(params, x).norm,
        reference.norms(reference.example_grads(loss, params, x)),
        1e-3,
    )


def concatenated(*parts):
    return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.parametrize(("name", "method"), [("unit columns", "gram"), ("inverted", "chunked")])
def test_selecting_and_joining_examples(name, method, wrap):
    def loss(w, x):
        return jnp.sin(x @ FUNCTIONS[name][0](w)).sum()

    w, x, weights = weight(0, 48, 48), normal(1, 4, 2, 48), np.float32([1, 2, 0, -1])
    grads = wrap(pergrad.per_example_grads(loss))(w, x, example_weights=weights)[0]
    other = wrap(pergrad.per_example_grads(loss))(-w, x[:3])[0]
    truth = reference.example_grads(loss, w, x) * weights[:, None, None]
    both = np.concatenate([truth, reference.example_grads(loss, -w, x[:3])])
    tx = pergrad.scale_by_example_norm(pergrad.clip(0.1))

    late = wrap(lambda g: jax.tree.map(lambda a: a[1:], g))(grads)
    assert late.method == method
    for selected, expected in (
        (late, truth[1:]),
        (jax.tree.map(lambda a: a[np.array([3, 0, 3])], grads), truth[[3, 0, 3]]),
        (jax.tree.map(lambda a: a[2:], concatenated(grads, other)), both[2:]),
    ):
        mean = wrap(tx.update)(selected, tx.init(w))[0]
        assert_close(mean * len(expected), reference.clipped(expected, 0.1))
    assert_close(wrap(pergrad.materialize)(concatenated(grads, other)), both)


def test_examples_never_take_what_other_parameters_share():
    loss, params, x, i, _ = idiom("penalty", 4)
    grad_fn = jax.jit(pergrad.per_example_grads(loss))
    a, b = (grad_fn({"w": scale * params["w"]}, x, i)[0] for scale in (1, -1))
    mixed = pergrad.materialize(jax.tree.map(lambda a, b: jnp.concatenate([a[:2], b[2:]]), a, b))["w"]
    assert_close(mixed[:2], reference.example_grads(loss, params, x, i)["w"][:2])
    assert np.isnan(mixed[2:]).all()


def test_chunked_gradients_of_different_losses_are_never_mixed_up():
    def loss_with(rule):
        return lambda w, x: jnp.sin(x @ with_backward(rule)(w)).sum()

    def clipping_at(offsets):
        return loss_with(lambda w, z: jnp.clip(z, -offsets, offsets))

    w, x, offsets = weight(0, 48, 48), normal(1, 2, 2, 48), np.full(48, 0.1, np.float32)
    losses = clipping_at(offsets), clipping_at(2 * offsets), loss_with(lambda w, z: jnp.tanh(z))
    a, b, other = (jax.jit(pergrad.per_example_grads(loss))(w, x)[0] for loss in losses)
    truth = np.concatenate([reference.example_grads(loss, w, x) for loss in losses[:2]])
    assert_close(jax.jit(pergrad.materialize)(concatenated(a, b)), truth)
    assert jax.tree.structure(a) != jax.tree.structure(other)


def test_a_bfloat16_layer_with_a_penalty_needs_no_full_float32_product():
    def loss(w, x):
        return jnp.sin(x.astype("bfloat16") @ w.astype("bfloat16")).astype("float32").sum() + (w**2).sum()

    with hardware.tracing_for("gpu"):
        text = (
            jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))
            .lower(weight(0, 64, 64), normal(1, 4, 2, 64))
            .as_text()
        )
    assert "HIGHEST" not in text


@pytest.mark.parametrize("wrapper", [nn.WeightNorm, nn.SpectralNorm])
def test_flax_wrappers(wrapper):
    model, x = wrapper(nn.Dense(64)), normal(0, 4, 2, 64)
    options = {"update_stats": False} if wrapper is nn.SpectralNorm else {}
    variables = model.init(jax.random.key(0), x, **options)

    def loss(params, x):
        return jnp.sin(model.apply(variables | {"params": params}, x, **options)).sum()

    check(loss, variables["params"], x, expect={"layer_instance.kernel": "gram"})


def in_float8(w, x):
    def step(h, row):
        return jnp.tanh((h + row) @ w.astype(jnp.float8_e4m3fn).astype(jnp.float32)), None

    return lax.scan(step, jnp.zeros(64), x[0])[0]


def with_a_callback(w, x):
    def layer(h, w):
        signs = jax.pure_callback(np.sign, jax.ShapeDtypeStruct(w.shape, w.dtype), lax.stop_gradient(w))
        return jnp.tanh(h @ (w * signs)), None

    return lax.scan(layer, x[:, 0, :32], w[:, :32].reshape(2, 32, 32))[0]


def rule_read_twice(w, x):
    scale = FUNCTIONS["a rule that is not linear"][0](jnp.ones(64) @ w)
    return x @ (w * scale) + scale


SCALES = np.arange(64, dtype=np.float32)
TRAPS = {
    "guarded root of a table": (lambda w, x: jnp.sqrt(jnp.where(w > 0, w, 0))[x.argmax(2)], "embedding"),
    "guarded row norms": (
        lambda w, x: x @ (w * jnp.sqrt(jnp.where(SCALES[:, None] > 0, w * w, 0).sum(1))[:, None]),
        "gram",
    ),
    "division in an untaken branch": (
        lambda w, x: lax.cond(x.sum() > 99, lambda: x @ (w / SCALES), lambda: x @ w),
        "gram",
    ),
    "8 bits in a loop": (in_float8, "direct"),
    "a callback in a stack": (with_a_callback, "gram"),
    "a rule that is read twice": (rule_read_twice, "gram"),
}


@pytest.mark.parametrize("name", TRAPS)
def test_what_must_not_be_moved_or_reordered(name):
    apply, method = TRAPS[name]
    check(lambda w, x: jnp.sin(apply(w, x)).sum(), weight(0, 64, 64), normal(1, 4, 2, 64), expect=method)


def test_a_shared_infinity_drops_every_example():
    step = pergrad.grad(lambda w, x: jnp.sin(x @ jnp.sqrt(w)).sum(), pergrad.clip(1.0))
    summed, stats = jax.jit(step)(jnp.ones((64, 64)).at[0, 0].set(0), normal(0, 4, 64))
    assert not np.isfinite(stats.norm).any() and not summed.any()


ROWS = np.array([3, 60, -2])
UPDATES = {
    "a row": lambda w, v: w.at[0].set(0),
    "an element": lambda w, v: w.at[5, 7].set(1),
    "a box": lambda w, v: lax.dynamic_update_slice(w, jnp.ones((2, 3)), (62, 70)),
    "rows": lambda w, v: w.at[ROWS].set(0, unique_indices=True),
    "a row out of range": lambda w, v: w.at[99].set(0),
    "a row, to a parameter": lambda w, v: w.at[3].set(v[0]),
    "columns, by a parameter": lambda w, v: w.at[:, ROWS].add(v.T),
}


@pytest.mark.parametrize("is_table", [False, True])
@pytest.mark.parametrize("name", UPDATES)
def test_setting_some_elements_keeps_the_method(name, is_table):
    def loss(p, x, tokens):
        w = UPDATES[name](p["w"], p["v"])
        return jnp.sin(w[tokens] if is_table else x @ w).sum()

    params, tokens = {"w": weight(0, 64, 64), "v": normal(1, 3, 64)}, jnp.array([[0, 3, 3], [5, 62, 63]])
    check(loss, params, normal(2, 2, 3, 64), tokens, expect={"w": "embedding" if is_table else "gram"})


@pytest.mark.parametrize(
    "make", [lambda w: w[..., 0] + 1j * w[..., 1], lambda w: (w[..., 1] * 1j - w[..., 0]).conj() / 2j]
)
def test_complex_weights_however_they_are_written(make):
    def loss(w, x):
        return jnp.sin(
            jnp.fft.irfft(jnp.einsum("bki,kio->bko", jnp.fft.rfft(x, axis=1), make(w)), axis=1)
        ).sum()

    check(loss, weight(0, 3, 32, 32, 2), normal(1, 3, 4, 32), expect="gram")


@pytest.mark.parametrize("differs", [False, True])
def test_an_unrolled_cell_that_normalises_its_weight_grows_linearly(differs):
    def loss(steps, w, h):
        for i in range(steps):
            h = jnp.tanh(h @ unit(w + 0.01 * i * differs))
        return h.sum()

    def size(steps):
        return len(jax.jit(pergrad.grad_norms(partial(loss, steps))).lower(w, x).as_text().splitlines())

    w, x = weight(0, 64, 64), normal(1, 3, 64)
    assert size(30) < 10 * size(3)
    check(partial(loss, 3), w, x, expect="chunked" if differs else "gram")


def test_repeated_roundings_are_not_merged():
    def loss(w, x):
        return sum(f(x @ lax.reduce_precision(w, 8, 2)).sum() for f in (jnp.sin, jnp.cos))

    w, x = weight(0, 16, 16), normal(1, 3, 16)
    truth = reference.example_grads(loss, w, x)
    assert_close(jax.jit(pergrad.grad_norms(loss))(w, x).norm, reference.norms(truth))


@pytest.mark.parametrize(("dtype", "left"), [("float8_e4m3fn", 2), ("bfloat16", 2), ("int32", 1)])
def test_repeated_casts_of_narrow_floats_are_not_merged(dtype, left):
    program = from_jaxpr(
        jax.make_jaxpr(lambda w: [w.astype("float32") for _ in range(2)])(jnp.ones(2, dtype))
    )
    repeats.merge(program, set())
    assert len(program.steps) == left


def test_a_mask_that_a_loss_closed_over_is_freed():
    def traced_and_dropped():
        mask = (normal(0, 64, 64) > 0).astype(jnp.float32)

        def loss(w, x):
            return jnp.sin(x @ (w * mask)).sum()

        w, x = weight(1, 64, 64), normal(2, 8, 8, 64)
        check(loss, w, x, expect="chunked")
        return weakref.ref(mask)

    mask = traced_and_dropped()
    gc.collect()
    assert mask() is None


@pytest.mark.parametrize("width", [64, pytest.param(256, marks=pytest.mark.slow)])
def test_a_kan_layer_holds_no_gradient_of_its_scales(width):
    def loss(p, x):
        splines = jnp.exp(-((x[..., None] - jnp.linspace(-1, 1, 8)) ** 2))
        return jnp.sin(jnp.einsum("bik,iok->bo", splines, p["splines"] * p["scales"][..., None])).sum()

    params = {"splines": weight(0, width, width, 8), "scales": normal(1, width, width)}
    if width == 256:
        held = reference.memory(pergrad.grad(loss, pergrad.clip(1.0)), params, jnp.zeros((256, width)))
        assert held < 16 * 2**20
    check(loss, params, normal(2, 4, width), expect={"scales": "chunked" if width == 256 else "direct"})
