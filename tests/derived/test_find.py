"""Weights are derived where the loss derives them: in its scans, checkpoints and branches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import pergrad
from tests import reference
from tests.derived.idioms import unit
from tests.reference import assert_close, check, ids, memory, normal, weight

pytestmark = pytest.mark.slow


def adapters(layers, width, rank=4):
    base = np.random.default_rng(0).integers(-9, 9, (layers, width, width), dtype=np.int8)
    return {"a": weight(1, layers, width, rank), "b": weight(2, layers, rank, width)}, base


@jax.checkpoint
def merged(h, layer):
    base, p = layer
    return jnp.tanh(h @ (base.astype(jnp.float32) / 50 + p["a"] @ p["b"])), None


def scanned(p, x, base):
    return jnp.sin(lax.scan(merged, x, (base, p))[0]).sum()


def unrolled(p, x, base):
    for i in range(len(base)):
        x, _ = merged(x, jax.tree.map(lambda a, i=i: a[i], (base, p)))
    return jnp.sin(x).sum()


@pytest.mark.parametrize("loss", [scanned, unrolled])
def test_an_adapter_on_a_quantised_stack(loss):
    params, base = adapters(3, 64, 8)
    check(loss, params, normal(3, 3, 2, 64), base, in_axes=(0, None), expect="gram")


def test_no_stack_of_merged_weights_is_held():
    params, base = adapters(32, 256)
    step = pergrad.grad(scanned, pergrad.clip(1.0), in_axes=(0, None), microbatch_size=4)
    assert memory(step, params, jnp.zeros((4, 2, 256)), base) < base.size


def test_explain_counts_what_the_examples_share():
    w, x = jnp.zeros((8, 256, 256)), jnp.zeros((2, 1, 256))

    def loss(w, x):
        return lax.scan(lambda h, w: (jnp.tanh(h @ jnp.sin(w)), None), x, w)[0].sum()

    grads, _ = jax.eval_shape(pergrad.per_example_grads(loss), w, x)
    held = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(grads))
    assert held > w.nbytes and 0.99 * held < pergrad.explain(loss)(w, x).rows[0].bytes <= held


def stack(layer, x, *sequences):
    return lax.scan(lambda h, each: (jnp.tanh(layer(h, *each)), None), x, sequences)[0]


def normalised(h, w):
    return h @ unit(w)


@jax.custom_vjp
def scale_gradient(w, by):
    return w


scale_gradient.defvjp(lambda w, by: (w, by), lambda by, z: (z * by, None))


@jax.custom_vjp
def clip_gradient(w, at):
    return w


clip_gradient.defvjp(lambda w, at: (w, at), lambda at, z: (jnp.clip(z, -at, at), None))
STEPS, KEYS = np.float32([0.1, 2, 0.5, 1]), np.uint32([[0, 1], [2, 3], [4, 5], [2**32 - 1, 7]])


def with_noisy_rule(h, w, key):
    @jax.custom_vjp
    def noisy(w, key):
        return w

    def backward(key, z):
        return lax.cond(z.sum() > -1e9, lambda: z * jax.random.normal(key, z.shape), lambda: z), None

    noisy.defvjp(lambda w, key: (w, key), backward)
    return h @ noisy(w, key)


rounded_tangent = jax.custom_jvp(lambda w: w)
rounded_tangent.defjvps(lambda t, *_: t.astype(jnp.float8_e4m3fn).astype(t.dtype))
LOOPS = {
    "a shared weight whose tangent is rounded": (
        lambda w, x: stack(lambda h, _: h @ rounded_tangent(w[0]), x, STEPS),
        "direct",
    ),
    "a layer in each step": (lambda w, x: stack(normalised, x, w), "gram"),
    "cast and transposed first": (lambda w, x: stack(normalised, x, jnp.flip(w, 0).mT), "gram"),
    "part of the stack": (lambda w, x: stack(normalised, x, w[1:3]), "gram"),
    "used as it is too": (lambda w, x: stack(lambda h, w: h @ unit(w) @ w.T, x, w), "gram"),
    "nested": (
        lambda w, x: stack(lambda h, ws: stack(normalised, h, ws), x, w.reshape(2, 2, 48, 48)),
        "gram",
    ),
    "an inner loop shares it": (
        lambda w, x: stack(lambda h, w: stack(lambda h, _: h @ unit(w), h, STEPS), x, w),
        "gram",
    ),
    "formed in the step": (lambda w, x: stack(lambda h, w: (h[..., None] * unit(w)).max(-2), x, w), "direct"),
    "derived before the scan": (lambda w, x: stack(jnp.matmul, x, jnp.sin(w)), "gram"),
    "derived twice": (lambda w, x: stack(normalised, x, jnp.sin(w)), "direct"),
    "scaled first": (lambda w, x: stack(lambda h, w: h @ jnp.sin(w), x, 2 * w), "direct"),
    "scanned twice": (lambda w, x: stack(normalised, stack(normalised, x, w), w), "direct"),
    "also used outside": (lambda w, x: stack(normalised, x @ w[0], w), "direct"),
    "a shared gain": (lambda w, x: stack(lambda h, v: h @ (v * w[0, 0]), x, w[1:]), "direct"),
    "a shared weight, scaled in each step": (
        lambda w, x: stack(lambda h, s: h @ scale_gradient(w[0], s), x, STEPS),
        "direct",
    ),
    "a shared weight, clipped in each step": (
        lambda w, x: stack(lambda h, s: h @ clip_gradient(w[0], s / 50), x, STEPS),
        "direct",
    ),
    "layers, scaled in each step": (
        lambda w, x: stack(lambda h, w, s: h @ scale_gradient(w, s), x, w, STEPS),
        "gram",
    ),
    "layers, with a key in each step": (
        lambda w, x: stack(with_noisy_rule, x, w, jax.random.wrap_key_data(KEYS)),
        "chunked",
    ),
    "a slice that moves with the loop": (
        lambda w, x: stack(lambda h, w, i: h @ unit(w) + unit(w)[i], x, w, jnp.arange(4)),
        "gram",
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_in_a_loop(name):
    apply, method = LOOPS[name]
    check(lambda w, x: jnp.sin(apply(w, x)).sum(), weight(0, 4, 48, 48), normal(1, 3, 2, 48), expect=method)


@pytest.mark.parametrize("function", [jnp.multiply, lambda w, s: clip_gradient(w, s.mean())])
def test_a_loop_may_read_a_shared_array_that_is_being_traced(function):
    def loss(w, x, shared):
        return jnp.sin(stack(lambda h, w: h @ function(w, shared), x, w)).sum()

    arguments = weight(0, 2, 48, 48), normal(1, 3, 48), abs(weight(2, 48, 48))
    check(loss, *arguments, in_axes=(0, None), expect="gram" if function is jnp.multiply else "chunked")


def test_an_example_with_a_zero_gradient_keeps_its_derivative_in_a_branch():
    def loss(w, x, c):
        return (c * lax.cond(x[0, 0] > 0, lambda: x @ jnp.tanh(w), lambda: x)).sum()

    w, x = weight(0, 48, 48), abs(normal(1, 2, 48))
    derivative = jax.grad(lambda c: pergrad.grad(loss)(w, x, c)[0].sum())(np.float32([0, 1]))
    assert_close(derivative, reference.example_grads(loss, w, x, np.ones(2, "f")).sum((1, 2)))


@pytest.mark.parametrize(
    "layer",
    [
        lambda p, x: x @ p["w"],
        lambda p, x: x @ p["w"][:1].T @ p["v"][:1],
        lambda p, x: x @ (p["w"] * p["v"]),
        lambda p, x: x @ jnp.cumsum(jnp.sin(p["w"]) * p["v"], 0),
        lambda p, x: jnp.maximum(x, p["w"][0]) @ p["v"],
    ],
    ids=["product", "view", "function", "no closed form", "direct"],
)
def test_the_derivative_of_norms_through_a_branch_that_some_examples_take(layer):
    def loss(p, x):
        return jnp.sin(lax.cond(x[0, 0] > 0, lambda: layer(p, x), lambda: x @ p["v"])).sum()

    def by_pergrad(p):
        return pergrad.grad_norms(loss)(p, x).norm.sum()

    def one_at_a_time(p):
        return lax.map(lambda row: optax.tree.norm(jax.grad(loss)(p, row[None])), x).sum()

    params = {"w": weight(0, 48, 48), "v": weight(1, 48, 48)}
    x = abs(normal(2, 3, 48)) * np.float32([[1], [-1], [1]])
    assert_close(jax.jit(jax.grad(by_pergrad))(params), jax.jit(jax.grad(one_at_a_time))(params))


def guarded(p, x, s):
    return lax.cond(s > 0, lambda: x @ (p["w"] + p["a"] @ (p["b"] / s)), lambda: x @ p["w"])


BRANCHES = {
    "shared": lambda p, x, i: guarded(p, x, jnp.float32(0)),
    "shared and taken": lambda p, x, i: guarded(p, x, jnp.float32(2)),
    "nested": lambda p, x, i: lax.cond(i[0] > 0, lambda: guarded(p, x, jnp.float32(0)), lambda: x),
    "in one step of a loop": lambda p, x, i: stack(
        lambda h, k: lax.cond(k == i[0], lambda: h @ (p["w"] + p["a"] @ p["b"]), lambda: h), x, jnp.arange(2)
    ),
    "around a stack": lambda p, x, i: lax.cond(
        i[0] > 9,
        lambda: stack(
            lambda h, w, a, b: h @ (w + a @ jnp.sqrt(b)), x, p["w"][None], p["a"][None], p["b"][None]
        ),
        lambda: x,
    ),
}
ADAPTED = {"w": weight(0, 64, 64), "a": weight(1, 64, 8), "b": weight(2, 8, 64)}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_that_is_not_taken_sends_back_no_nan(name):
    def loss(*args):
        return jnp.sin(BRANCHES[name](*args)).sum()

    check(loss, ADAPTED, normal(3, 4, 2, 64), np.int32([0, 1, 2, 0]), expect={"a": "gram", "w": "gram"})


@pytest.mark.parametrize(
    ("function", "method"), [(jnp.sqrt, "gram"), (lambda w: jnp.cumsum(w**0.5, 0), "chunked")]
)
def test_only_the_examples_that_take_a_branch_get_its_nan(function, method):
    def loss(w, x, taken):
        return jnp.sin(lax.cond(taken[0], lambda: x @ function(w), lambda: x @ w)).sum()

    arguments = abs(weight(0, 64, 64)).at[3, 3].set(0), normal(1, 4, 64), np.array([True, False, True, False])
    summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))(*arguments)
    truth = reference.example_grads(loss, *arguments)
    assert reference.methods(loss, *arguments) == {"": method}
    assert np.isfinite(stats.norm).tolist() == np.isfinite(reference.norms(truth)).tolist()
    assert_close(summed, reference.clipped(truth[1::2], 1.0))


@pytest.mark.parametrize(
    ("shared", "method"),
    [
        (lambda w: np.ones(64, "f") @ w, "gram"),
        (lambda w: w[3], "direct"),
        (lambda w: jnp.cumsum(jnp.sin(w), 0)[-1], "direct"),
    ],
    ids=["product", "view", "function"],
)
def test_a_shared_value_gets_no_nan_from_a_branch_that_is_not_taken(shared, method):
    def loss(w, x):
        prompt = shared(w)
        return jnp.sin(
            lax.cond(x[0, 0] > 0, lambda: jnp.sqrt(prompt * x[0, 0]), lambda: prompt) + x @ w
        ).sum()

    check(loss, abs(weight(0, 64, 64)), abs(normal(1, 3, 64)) * np.float32([[1], [-1], [1]]), expect=method)


def test_a_nan_in_a_row_that_is_not_read_reaches_every_example():
    """As in backpropagation, which normalises every row."""

    def loss(table, tokens):
        return jnp.sin(unit(table.T).T[tokens]).sum()

    table, tokens = weight(0, 64, 16).at[0].set(0), np.int32([[6, 6, 7], [1, 2, 3]])
    assert np.isnan(reference.norms(reference.example_grads(loss, table, tokens))).all()
    summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))(table, tokens)
    assert np.isnan(stats.norm).all() and not summed.any()
    check(loss, table + 1, tokens, expect="embedding")


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("rows", [1, 2])
def test_a_shared_array_that_is_nearly_singular_keeps_the_bound(noise, rows):
    basis = 1 + noise * normal(0, 12, 2)

    def loss(c, x, y):
        logits = x @ (c[:, :, None] * basis).sum(1)
        return -jnp.take_along_axis(jax.nn.log_softmax(logits), y[..., None], -1).sum()

    arguments = weight(1, 10, 12), normal(2, 16, rows, 10), ids(3, 2, 16, rows)
    step = jax.jit(pergrad.grad(loss, pergrad.clip(1e-9)))
    for j in range(16):
        assert reference.total_norm(step(*arguments, example_weights=np.arange(16) == j)[0]) <= 1.002e-9


def cast_in_each_step(w, x):
    return stack(lambda h, _: h @ w.astype(jnp.float32), x, STEPS)


NARROW = jnp.float8_e4m3fn
CASTS = {
    "behind a transpose": (lambda w, x: x @ w.astype(NARROW).T.astype(jnp.float32), "chunked"),
    "behind a reshape": (
        lambda w, x: x @ w.ravel().astype(NARROW).reshape(64, 64).astype("float32"),
        "chunked",
    ),
    "multiplied as it is": (
        lambda w, x: jnp.matmul(x.astype(NARROW), w.astype(NARROW), preferred_element_type="float32"),
        "chunked",
    ),
    "cast back in a loop": (lambda w, x: cast_in_each_step(w.astype(NARROW), x), "chunked"),
}


@pytest.mark.parametrize("name", CASTS)
def test_a_gradient_is_rounded_to_8_bits_where_backpropagation_rounds_it(name):
    apply, method = CASTS[name]
    check(lambda w, x: jnp.sin(apply(w, x)).sum(), weight(0, 64, 64), normal(1, 3, 2, 64), expect=method)


def test_a_rule_may_close_over_an_argument_of_the_jit_that_returns_the_gradients():
    def loss_with(at):
        rule = jax.custom_vjp(lambda w: w)
        rule.defvjp(lambda w: (w, None), lambda _, z: (jnp.clip(z, -at, at),))
        return lambda w, x: jnp.sin(x @ rule(w)).sum()

    w, x = weight(0, 48, 48), normal(1, 3, 2, 48)
    grads = jax.jit(lambda at: pergrad.per_example_grads(loss_with(at))(w, x)[0])(0.1)
    assert grads.method == "chunked"
    assert_close(pergrad.materialize(grads), reference.example_grads(loss_with(0.1), w, x))


def convolve(x, w):
    w = (w - w.mean((0, 1, 2))) * lax.rsqrt(w.var((0, 1, 2)) * 1152 + 1e-4)
    return lax.conv_general_dilated(x, w, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


def recurrent_input(p, x):
    return (x @ ((p["re"] + 1j * p["im"]) * jnp.exp(p["gain"])[:, None]).T).imag


HEAVY = {
    "a standardised kernel": (lambda w, x: convolve(x, w), jnp.zeros((3, 3, 128, 128)), (32, 4, 4, 128)),
    "a complex weight with a gain": (
        recurrent_input,
        {"re": jnp.zeros((256, 256)), "im": jnp.zeros((256, 256)), "gain": jnp.zeros(256)},
        (32, 16, 256),
    ),
}


@pytest.mark.parametrize("name", HEAVY)
def test_a_closed_form_is_not_much_heavier_than_backpropagation(name):
    apply, params, shape = HEAVY[name]

    def loss(params, x):
        return jnp.sin(apply(params, x)).sum()

    step, x = pergrad.grad(loss, pergrad.clip(1.0), microbatch_size=32), jnp.zeros(shape)
    assert memory(step, params, x) < 4 * memory(jax.grad(loss), params, x)
