"""Weights that meet activations inside a custom derivative."""

from functools import partial

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest
from jax import lax

import pergrad
from tests import fp8, hardware
from tests.reference import assert_factored, check, ids, normal, total_norm, weight


def with_backward(rule):
    product = jax.custom_vjp(lambda x, w: x @ w)
    product.defvjp(lambda x, w: (x @ w, (x, w)), lambda saved, z: (z @ saved[1].T, rule(*saved, z)))
    return product


def in_int8(x, w, z):
    (x, x_scale), (z, z_scale) = (
        (jnp.round(a / s).astype(jnp.int8), s) for a in (x, z) for s in [abs(a).max(0) / 127]
    )
    return (
        lax.dot(z.T, x, preferred_element_type=jnp.int32).astype(w.dtype).T * x_scale[:, None] * z_scale[None]
    )


@jax.custom_jvp
def own_tangent(x, w):
    return x @ w


own_tangent.defjvp(lambda p, t: (p[0] @ p[1], t[0] @ p[1] + jnp.tanh(p[0]) @ t[1]))
RULES = {
    "signs": (with_backward(lambda x, w, z: 3 * x.T @ jnp.sign(z)), "gram"),
    "quantised": (with_backward(in_int8), "gram"),
    "custom_jvp": (own_tangent, "gram"),
    "not a product": (with_backward(lambda x, w, z: jnp.sign(x.T @ z)), "direct"),
    "masked": (with_backward(lambda x, w, z: (x.T @ z) * (w > 0)), "direct"),
}


@pytest.mark.parametrize("scanned", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_the_users_derivative_is_used(name, scanned):
    def loss(w, x):
        layer = lambda h, w: (jnp.sin(RULES[name][0](h, w)), None)  # noqa: E731
        return (lax.scan(layer, x[0], w) if scanned else layer(x[0], w[0].T))[0].sum()

    check(loss, weight(0, 2, 24, 24), normal(1, 3, 2, 24), expect=RULES[name][1])


def test_cross_entropy_fused_with_a_tied_head():
    def plain(h, table, targets):
        return -jnp.take_along_axis(jax.nn.log_softmax(h @ table.T), targets[:, None], 1).sum()

    def backward(saved, z):
        h, table, targets = saved
        error = z * (jax.nn.softmax(h @ table.T) - jax.nn.one_hot(targets, len(table)))
        return error @ table, error.T @ h, None

    fused = jax.custom_vjp(plain)
    fused.defvjp(lambda *args: (plain(*args), args), backward)

    def loss(table, tokens):
        return fused(jnp.tanh(table[tokens[0]]), table, tokens[0, ::-1])

    check(loss, weight(0, 40, 16), ids(1, 40, 4, 3), expect="gram")
    assert_factored(loss, weight(0, 1000, 128), ids(1, 1000, 32, 2), m=32)


def rounding_in_the_forward_rule():
    product = jax.custom_vjp(lambda x, w: x @ w)

    def forward(x, w):
        return jnp.round(x) @ w, (jnp.round(x), w)

    product.defvjp(forward, lambda saved, z: (z @ saved[1].T, saved[0].T @ z))
    return product


rounded_weight = jax.custom_jvp(lambda w: w)
rounded_weight.defjvp(lambda primals, tangents: (jnp.round(8 * primals[0]) / 8, tangents[0]))
FORWARD_RULES = {
    "a first layer": lambda w, x: rounding_in_the_forward_rule()(x, w),
    "a function of the weight": lambda w, x: x @ rounded_weight(w),
    "a detached target": lambda w, x: x @ w - 2 * lax.stop_gradient(rounded_weight(x @ w)),
}


@pytest.mark.parametrize("name", FORWARD_RULES)
def test_a_forward_rule_runs_wherever_backpropagation_runs_it(name):
    def loss(w, x):
        return jnp.sin(FORWARD_RULES[name](w, x)).sum()

    check(loss, weight(0, 48, 48), normal(1, 3, 48), expect="gram" if "function" in name else "outer")


def test_scaled_factors_of_a_float16_layer_do_not_underflow():
    def quantised(x):
        scale = abs(x).max().astype(jnp.float32) / 127
        return jnp.round(x / scale).astype(jnp.int8), scale

    def backward(saved, z):
        (x, x_scale), (z, z_scale) = quantised(saved), quantised(z)
        product = lax.dot_general(x, z, (([0], [0]), ([], [])), preferred_element_type=jnp.int32)
        return None, (product.astype(jnp.float32) * x_scale * z_scale).astype(jnp.float16)

    layer = jax.custom_vjp(lambda x, w: x @ w)
    layer.defvjp(lambda x, w: (x @ w, x), backward)

    def loss(w, x):
        return 1e-4 * jnp.sin(layer(x.astype("float16"), w.astype("float16")).astype("float32")).sum()

    check(loss, weight(0, 48, 48), normal(1, 3, 48), expect="outer", rtol=1e-3)


def test_a_weight_that_a_rule_gives_zeros_keeps_its_method():
    head = jax.custom_vjp(lambda p, h: h @ p["head"])
    head.defvjp(
        lambda p, h: (h @ p["head"], (p, h)),
        lambda saved, z: (
            jax.tree.map(jnp.zeros_like, saved[0]) | {"head": saved[1].T @ z},
            z @ saved[0]["head"].T,
        ),
    )
    params = {"body": weight(0, 32, 32), "head": weight(1, 32, 32)}
    check(
        lambda p, x: jnp.sin(head(p, jnp.tanh(x @ p["body"]))).sum(), params, normal(2, 3, 32), expect="outer"
    )


def test_flax_in_fp8():
    model, x = nn.Dense(32, dot_general_cls=nn.Fp8DirectDotGeneralOp), normal(0, 3, 2, 32)
    variables = model.init(jax.random.key(0), x)

    def loss(variables, x):
        return jnp.sin(model.apply(variables, x)).sum()

    check(lambda p, x: loss(variables | {"params": p}, x), variables["params"], x, expect={"kernel": "gram"})
    with pytest.warns(UserWarning, match="state that comes back in place of a gradient"):
        check(loss, variables, x, expect={})


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("layer", [fp8.by_flax, fp8.simulated])
def test_the_bound_holds_however_fp8_rounds(layer, platform):
    """Rounding moves each example's activations, its cotangents or both by 5 to 11%, up or down."""
    x = jnp.array([1.07, 1.06, 1.0, 1.07])[:, None, None] * jnp.ones((4, 2, 32))
    z = jnp.array([1.13, 1.12, 1.13, 1.0])[:, None, None] * jnp.ones((4, 2, 32))
    grad = pergrad.grad(lambda kernel, x, z: (layer(kernel, x) * z).sum(), pergrad.clip(1.0))

    def clipped_sum(x, z, weights):
        return grad(weight(0, 32, 32), x, z, example_weights=weights)[0]

    compiled = hardware.emulated(platform, clipped_sum, x, z, jnp.ones(4))
    for only in jnp.eye(4):
        assert 0.98 < total_norm(compiled(x, z, only)) <= 1.002


def test_a_rule_behind_a_carry_keeps_the_gradient_of_an_unused_weight():
    unused = jax.custom_vjp(lambda h, w: h)
    unused.defvjp(lambda h, w: (h, w), lambda w, z: (z, jnp.zeros_like(w)))
    decayed = jax.custom_vjp(lambda w: w)
    decayed.defvjp(lambda w: (w, w), lambda w, z: (z + 0.1 * w,))

    def loss(p, x):
        def step(carry, _):
            h, w = carry
            return (jnp.tanh(unused(h, w) @ p["v"]), decayed(w)), None

        return jax.lax.scan(step, (x, p["w"]), length=2)[0][0].sum()

    params, x = {"v": weight(0, 8, 8), "w": weight(1, 8, 8)}, normal(2, 3, 8)
    check(loss, params, x, expect={"w": "direct"})


def thrifty_forward(x, w):
    """It saves only what the perturbed operands need, so the structure of what it saves varies."""
    wanted = {name: None for name, operand in (("x", x), ("w", w)) if operand.perturbed}
    return x.value @ w.value, (x.value, w.value, wanted)


def thrifty_backward(saved, z):
    x, w, wanted = saved
    return z @ w.T if "x" in wanted else None, x.T @ z if "w" in wanted else None


thrifty = jax.custom_vjp(lambda x, w: x @ w)
thrifty.defvjp(thrifty_forward, thrifty_backward, symbolic_zeros=True)
filtered = eqx.filter_custom_vjp(lambda pair, scale: scale * pair[0] @ pair[1])
filtered.def_fwd(lambda perturbed, pair, scale: (scale * pair[0] @ pair[1], None))


@filtered.def_bwd
def filtered_backward(_, z, perturbed, pair, scale):
    return scale * z @ pair[1].T if perturbed[0] else None, scale * pair[0].T @ z if perturbed[1] else None


def scanned(layer, h, w):
    return lax.scan(lambda h, _: (jnp.sin(layer(h, w)), None), h, length=2)[0]


SYMBOLIC = {"jax": thrifty, "equinox": lambda x, w: filtered((x, w), jnp.float32(2))}
PLACES = {
    "plain": (lambda layer, p, x: layer(x @ p["v"], p["w"]), "gram"),
    "twice": (lambda layer, p, x: layer(layer(x, p["v"]), p["w"]), "gram"),
    "in a scan": (lambda layer, p, x: scanned(layer, x, p["w"]) @ p["v"], "gram"),
    "in a checkpoint": (lambda layer, p, x: jax.checkpoint(layer)(x @ p["v"], p["w"]), "gram"),
    "on weights": (lambda layer, p, x: x @ layer(p["v"], p["w"]), {}),
    "in a scan on weights": (lambda layer, p, x: x @ scanned(layer, p["v"], p["w"]), {}),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("library", "wrap"), [("jax", partial), pytest.param("equinox", jax.jit, marks=pytest.mark.slow)]
)
def test_a_rule_that_asks_which_operands_are_perturbed(library, wrap, place):
    (model, method), layer = PLACES[place], wrap(partial(SYMBOLIC[library]))
    params = {"v": weight(0, 24, 24), "w": weight(1, 24, 24)}
    check(lambda p, x: jnp.sin(model(layer, p, x[0])).sum(), params, normal(2, 3, 2, 24), expect=method)


AFFINE = {
    "subtracted from one": lambda z: 1 - z,
    "after a constant": lambda z: jnp.concatenate([jnp.ones_like(z[:1]), z[1:]]),
    "stacked on a constant": lambda z: jnp.stack([jnp.ones_like(z), z]).sum(0),
    "padding a constant": lambda z: lax.pad(jnp.ones_like(z[1:]), z[0, 0], [(1, 0, 0), (0, 0, 0)]),
}


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_rule_adds_its_constant_at_each_step(name):
    rule = jax.custom_vjp(lambda w: w)
    rule.defvjp(lambda w: (w, None), lambda _, z: (AFFINE[name](z),))

    def loss(w, x):
        return scanned(lambda h, w: h @ rule(w), x[0], w).sum()

    check(loss, weight(0, 24, 24), normal(1, 3, 2, 24), expect="direct")
