"""Steps that are not opened, with rules inside. The reference is `jax.grad` of the very same loss."""

import re
import threading
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import pergrad
from pergrad._core import canary, compat
from tests import reference
from tests.meshes import make_mesh
from tests.programs import skipping_product
from tests.reference import assert_close, normal, weight

MESH, WHOLE = make_mesh("auto"), P()
X, W, STACK = normal(0, 6, 2, 8), weight(1, 8, 8), weight(2, 2, 8, 8)


def mapped(function, in_specs=WHOLE, out_specs=WHOLE, **options):
    return jax.shard_map(function, mesh=MESH, in_specs=in_specs, out_specs=out_specs, **options)


def agrees(loss, params, x=X, plain=None, **options):
    truth = reference.example_grads(plain or loss, params, x)
    summed, stats = jax.jit(pergrad.grad(loss, pergrad.clip(0.1), **options))(params, x)
    assert_close((stats.squared, summed), (reference.squared(truth), reference.clipped(truth, 0.1)), 2e-5)


clipping = jax.custom_vjp(lambda w: w)
clipping.defvjp(lambda w: (w, None), lambda _, z: (jnp.clip(z, -0.05, 0.05),))

tomorrow_p = Primitive("tomorrow")
tomorrow_p.def_impl(lambda x: x)
tomorrow_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(tomorrow_p, lambda _, x: [x])
ad.deflinear2(tomorrow_p, lambda z, _: [jnp.clip(z, -0.05, 0.05)])
batching.defvectorized(tomorrow_p)

HIDDEN = {
    "shard_map": mapped(clipping),
    "unchecked shard_map": mapped(clipping, P("model"), P("model"), check_vma=False),
    "platform_dependent": lambda w: lax.platform_dependent(w, cpu=clipping, default=jnp.sin),
    "a truncated solver": lambda w: jax.scipy.sparse.linalg.bicgstab(
        partial(jnp.matmul, W @ W.T + np.eye(8)), w, maxiter=1
    )[0],
    "a new primitive": tomorrow_p.bind,
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_rule_is_not_taken_for_linear(name):
    def loss(w, x):
        return jnp.sin(lax.scan(lambda h, _: (jnp.tanh(h @ HIDDEN[name](w)), None), x, length=3)[0]).sum()

    agrees(loss, W)


def test_a_hidden_rule_may_make_something_of_zeros():
    adding, blocking = jax.custom_vjp(lambda w: w), jax.custom_vjp(lambda x, w: x @ w)
    adding.defvjp(lambda w: (w, w), lambda w, z: (z + w,))
    blocking.defvjp(lambda x, w: (x @ w, w), lambda w, z: (z @ w.T, jnp.zeros_like(w)))
    agrees(lambda w, x: jnp.sin(blocking(x @ w, mapped(adding)(w))).sum(), W)


def test_a_hidden_forward_rule_runs():
    doubling = jax.custom_vjp(lambda b: b)
    doubling.defvjp(lambda b: (2 * b, None), lambda _, z: (z,))
    agrees(lambda w, x: jnp.sin((x + mapped(doubling)(w[0])) @ w).sum(), W)


def stacked(layer):
    return lambda stack, x: jnp.sin(lax.scan(lambda h, w: (jnp.tanh(layer(h, w)), None), x, stack)[0]).sum()


def test_a_rule_that_skips_operands_in_a_tensor_parallel_stack():
    layer = mapped(skipping_product, (P(), P(None, "model")), P(None, None, "model"), check_vma=False)
    agrees(stacked(layer), STACK)


@pytest.mark.parametrize("in_a_scan", [False, True])
def test_a_jitted_rule_that_skips_operands_between_calls_of_jax_grad(in_a_scan):
    product = jax.jit(lambda h, w: skipping_product(h, w))

    def body(h, w):
        return lax.scan(lambda h, _: (product(h, w), None), h, length=2)[0] if in_a_scan else product(h, w)

    def loss(layer, p, x):
        return jnp.sin(layer(x * p["gain"], p["w"])).sum()

    sharded = partial(loss, mapped(body, (P("data"), P()), P("data"), check_vma=False))
    params = {"gain": normal(3, 8), "w": W}
    before = jax.grad(sharded)(params, X[:2])
    for wrt in None, {"gain": True, "w": False}, None:
        truth = reference.squared(
            reference.example_grads(partial(loss, lambda h, w: h @ w @ w if in_a_scan else h @ w), params, X)
        )
        stats = jax.jit(pergrad.grad_norms(sharded, wrt=wrt))(params, X)
        assert_close(stats.squared, truth | ({"w": None} if wrt else {}))
    assert_close(jax.grad(sharded)(params, X[:2]), before)


def test_results_that_differ_between_devices_are_not_dissolved():
    specs = P(), P(None, "model")
    loss = mapped(lambda w, x: jnp.sin(x @ w).mean(), specs, check_vma=False)
    agrees(loss, W)
    averaged = mapped(lambda w, x: lax.pmean(jnp.sin(x @ w).mean(), "model"), specs, check_vma=False)
    assert [reference.methods(f, weight(0, 8, 64), X)[""] for f in (loss, averaged)] == ["direct", "gram"]
    assert "because a result may differ along a mesh axis" in str(pergrad.explain(loss)(W, X))


@pytest.mark.parametrize("batch", [P(), P("data")])
def test_explain_names_the_step_that_keeps_a_shard_map_closed(batch):
    layer = mapped(lambda x, w: x @ clipping(w), (batch, P()), batch)
    (note,) = pergrad.explain(lambda w, x: layer(x, w).sum())(W, X).notes
    assert re.search(r"shard_map at \S*test_opaque.py.*holds \w+ at \S*test_opaque.py", note)


hard = jax.custom_jvp(lambda z: (z > 0).astype(z.dtype))
hard.defjvp(lambda primals, tangents: jax.jvp(jax.nn.sigmoid, primals, tangents))


@pytest.mark.parametrize("flat", [jnp.round, jnp.sign, jnp.floor, jnp.ceil, mapped(lax.stop_gradient)])
def test_a_rule_does_not_run_after_a_step_without_a_derivative(flat):
    agrees(lambda w, x: jnp.sin((x * hard(flat(w[0]))) @ w).sum(), W)


def test_the_sign_of_a_complex_number_has_the_derivative_that_jax_gives_it():
    agrees(lambda w, x: (100 * jnp.sign(x @ w + 1j).real + x @ w).sum(), W)


def test_a_rule_does_not_run_on_a_result_of_the_data_alone():
    def loss(double, w, x):
        z, data = double(x @ w, x)
        return jnp.sin(z * hard(data)).sum()

    def double(a, b):
        return 2 * a, 2 * b

    sharded = partial(loss, mapped(double, P("data"), P("data")))
    agrees(sharded, W, plain=partial(loss, double))


def test_a_rule_that_reads_what_is_perturbed_is_not_dissolved():
    def derivative(primals, tangents):
        is_alone = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
        return product(*primals), tangents[0] * primals[1] * (1 if is_alone else 2)

    product = jax.custom_jvp(lambda a, b: a * b)
    product.defjvp(derivative, symbolic_zeros=True)
    specs = (P(), P(None, "model")), P(None, None, "model")
    layer = mapped(lambda x, w: product(x @ w, x[..., :4]), *specs, check_vma=False)
    agrees(lambda w, x: jnp.sin(layer(x, w)).sum(), W)


def test_a_step_that_takes_the_examples_in_turn_runs_its_forward_rule():
    def on_the_host(z):
        return jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(z.shape, z.dtype), z)

    doubling = jax.custom_vjp(on_the_host)
    doubling.defvjp(lambda z: (2 * on_the_host(z), None), lambda _, z: (z,))
    agrees(lambda w, x: jnp.sin(doubling(x @ w)).sum(), W)


def test_a_dissolved_rule_keeps_its_own_primal():
    layer = mapped(lambda x, w: hard(x @ w), (P(), P(None, "model")), P(None, None, "model"))
    agrees(lambda w, x: jnp.sin(3 * layer(x, w)).sum(), W)


@pytest.mark.parametrize("order", [("model", "data"), ("data", "model")])
def test_a_result_that_is_split_over_the_batch_and_another_axis(order):
    layer = mapped(lambda h: jnp.sin(h).reshape(-1, 8), P("data", "model"), P(order))
    agrees(
        lambda w, x: (layer(x @ w) ** 2).sum(),
        W,
        plain=lambda w, x: (jnp.sin(x @ w) ** 2).sum(),
        microbatch_size=3,
    )


@pytest.mark.parametrize("where", ["outside", "in the loss", "in a shard_map"])
def test_a_weight_that_is_marked_as_reduced(where):
    reduced = P(reduced={"data"})

    def loss(w, x):
        w = w if where == "outside" else jax.reshard(w, reduced)
        layer = jax.shard_map(jnp.matmul, in_specs=(P("data"), reduced), out_specs=P("data"))
        return jnp.sin(layer(x, w) if where == "in a shard_map" else x @ w).sum()

    with jax.set_mesh(make_mesh("explicit")):
        w, x = (
            jax.reshard(jax.device_put(W, P()), reduced if where == "outside" else P()),
            jax.device_put(X, P("data")),
        )
        summed = jax.reshard(jax.jit(pergrad.grad(loss, pergrad.clip(0.1)))(w, x)[0], P())
    truth = reference.example_grads(lambda w, x: jnp.sin(x @ w).sum(), W, X)
    assert_close(summed, reference.clipped(truth, 0.1))


def centred(z):
    return jnp.tanh(z - z.mean(0))


@pytest.mark.parametrize(
    "layer",
    [
        mapped(centred, P("data"), P("data")),
        jax.custom_batching.sequential_vmap(centred),
        lambda z: lax.platform_dependent(z, default=centred, tpu=jnp.sin),
        lambda z: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, centred(s[1])), (0, z))[1],
    ],
)
def test_hidden_mixing_is_seen(layer):
    with pytest.warns(pergrad.BatchMixingWarning, match="test_opaque.py"):
        pergrad.explain(lambda w, x: (layer(x) @ w).sum())(W, X)


def test_totals_that_are_divided_outside_are_no_mixing():
    def body(z, x):
        return jnp.where(x > 0, jnp.sin(z), 0).sum((1, 2)), (x > 0).astype(z.dtype).sum((1, 2))

    def loss(function, w, x):
        sums, counts = function(x @ w, x)
        return sums.sum() / counts.sum()

    agrees(partial(loss, mapped(body, P("data"), P("data"))), W, plain=partial(loss, body))


averaging = jax.custom_vjp(lambda w: w)
averaging.defvjp(lambda w: (w, None), lambda _, z: (lax.pmean(z, "devices"),))
averaging_tangent = jax.custom_jvp(lambda w: w)
averaging_tangent.defjvps(lambda t, *_: lax.pmean(t, "devices"))


def closing_over(w, x):
    rule = jax.custom_vjp(lambda v: v)
    rule.defvjp(lambda v: (v, None), lambda _, z: (lax.pmean(z, "devices") * x.sum(),))
    return rule(w)


@pytest.mark.parametrize("over", [jax.pmap, jax.vmap])
@pytest.mark.parametrize("rule", [averaging, averaging_tangent, jax.checkpoint(averaging), closing_over])
def test_a_collective_in_a_backward_rule_is_refused(rule, over):
    def loss(w, x):
        return jnp.sin(x @ (rule(w, x) if rule is closing_over else rule(w))).sum()

    summed = pergrad.grad(loss, pergrad.clip(1.0))
    with pytest.raises(ValueError, match="over the axis 'devices'.*in the derivative of .*test_opaque.py"):
        over(partial(summed, W), axis_name="devices")(X.reshape(2, 3, 2, 8))


def test_a_refused_shard_map_is_named_by_the_users_line():
    layer = mapped(lambda z: z.sum(0), P("data"), P(), check_vma=False)
    with pytest.raises(ValueError, match=r"the shard_map at \S*test_opaque.py"):
        pergrad.grad_norms(lambda w, x: layer(x @ w).sum())(W, X)


@pytest.mark.parametrize("user_first", [False, True])
def test_pergrad_and_the_user_share_no_trace(user_first):
    layer = jax.jit(mapped(jnp.matmul, (P(), P(None, "model")), P(None, None, "model")))
    w, x = weight(0, 8, 64), jnp.ones((1, 2, 8))
    if user_first:
        jax.make_jaxpr(layer)(x, w)
    assert reference.methods(lambda w, x: layer(x, w).sum(), w, X) == {"": "gram"}
    assert "shard_map" in str(jax.make_jaxpr(layer)(x, w))


def test_two_threads_leave_the_warnings_as_they_were():
    both_inside, before = threading.Barrier(2, timeout=60), list(warnings.filters)
    first_is_out = threading.Event()

    def run(is_first):
        def loss(w, x):
            if len(x) > 1:  # The trace that looks for mixing.
                both_inside.wait()
                assert is_first or first_is_out.wait(60)
            return (x @ w).sum()

        pergrad.explain(loss)(W, X)
        first_is_out.set()

    threads = [threading.Thread(target=run, args=(is_first,)) for is_first in (True, False)]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert not both_inside.broken and warnings.filters == before


@pytest.mark.parametrize(
    ("name", "blind", "message"),
    [
        ("is_write", lambda _: False, "a write"),
        ("axis_names", lambda _: set(), "a collective"),
        ("is_rbg", lambda _: False, "rbg key"),
        ("FORWARD_RULE", "renamed", "symbolic_zeros"),
        ("is_shard_map", lambda _: False, "a shard_map"),
    ],
)
def test_a_guard_that_jax_has_blinded_warns(name, blind, message, monkeypatch):
    monkeypatch.setattr(canary, "_blind_guards", canary._blind_guards.__wrapped__)
    monkeypatch.setattr(compat, name, blind)
    with pytest.warns(UserWarning, match=f"cannot recognise .*{message}"):
        pergrad.explain(lambda w, x: (x @ w).sum())(W, X)


def test_a_weighted_sum_of_a_step_that_jax_lowers_late():
    def loss(w, x):
        return jnp.sin(x @ jnp.ldexp(w, 2)).sum()

    grads, _ = pergrad.per_example_grads(loss)(W, X)
    expected = reference.weighted(reference.example_grads(loss, W, X), np.ones(6))
    assert_close(jax.jit(pergrad.weighted_sum)(grads, jnp.ones(6)), expected)
