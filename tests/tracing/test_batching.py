"""Primitives whose own rule for `vmap` mixes examples."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax._src.cudnn import fused_attention_stablehlo as cudnn
from jax._src.interpreters import mlir
from jax.experimental import io_callback

import pergrad
from tests.reference import check, normal, weight


def dropped(h, key):
    return h * jax.random.bernoulli(jax.random.fold_in(key, 1), 0.5, h.shape)


def hidden(h, key):
    wrapped = jax.custom_jvp(dropped)
    wrapped.defjvp(lambda primals, tangents: (dropped(*primals), dropped(tangents[0], primals[1])))
    return wrapped(h, key)


DRAWS = {
    "plain": dropped,
    "in a scan": lambda h, key: lax.scan(lambda h, k: (dropped(h, k), None), h, jax.random.split(key))[0],
    "in a custom rule": hidden,
    "raw": lambda h, key: h * (lax.rng_bit_generator(jax.random.key_data(key), h.shape)[1] % 2),
}


@pytest.mark.parametrize(("draw", "impl"), [(draw, "rbg") for draw in DRAWS] + [("in a scan", "unsafe_rbg")])
def test_each_example_draws_from_its_own_rbg_key(draw, impl):
    def loss(w, x, data):
        return jnp.sin(DRAWS[draw](x @ w, jax.random.wrap_key_data(data, impl=impl))).sum()

    keys = jax.random.key_data(jax.random.split(jax.random.key(0, impl=impl), 3))
    check(loss, weight(0, 16, 16), normal(1, 3, 16), keys, expect="outer", keep_batch_dim=False)


def attend(q, k, v, bias, scale):
    return jax.nn.dot_product_attention(q, k, v, bias if bias.size else None, scale=scale)


def forward_kernel(q, k, v, bias, *_, scale, is_training, **__):
    statistics = jnp.zeros((len(q), q.shape[2], q.shape[1]), jnp.float32)
    return [attend(q, k, v, bias, scale), *[statistics] * is_training]


def backward_kernel(q, k, v, bias, *others, scale, variadic_args, **_):
    gradients = jax.vjp(lambda *operands: attend(*operands, scale), q, k, v, bias)[1](others[8])
    return gradients[: 3 + variadic_args[1]]


@pytest.fixture
def plain_kernels(monkeypatch):
    """JAX's own cuDNN primitives with their own rules, and plain kernels in place of cuDNN's."""
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91000)
    monkeypatch.setattr(cudnn, "check_is_flash_attention", lambda *_, **__: None)
    monkeypatch.setattr(cudnn, "check_layout", lambda *_, **__: None)
    monkeypatch.setattr(cudnn, "get_large_negative_number", lambda dtype: jnp.asarray(-1e9, dtype))
    for name, kernel in ("fwd", forward_kernel), ("bwd", backward_kernel):
        primitive = getattr(cudnn, f"_dot_product_attention_{name}_p_wrapper")
        mlir.register_lowering(primitive, mlir.lower_fun(kernel), platform="cpu")


def attention_loss(sequences, bias):
    def loss(p, x):
        h = (x[0, :sequences] @ p["w"]).reshape(sequences, 4, 2, 8)
        return jnp.sin(jax.nn.dot_product_attention(h, h, h, bias(p), implementation="cudnn")).sum()

    return loss, {"w": weight(0, 16, 16), "bias": normal(1, 1, 2, 4, 4)}, normal(2, 3, 2, 4, 16)


@pytest.mark.parametrize("sequences", [1, 2])
def test_a_learned_bias_of_cudnn_attention(plain_kernels, sequences):
    check(*attention_loss(sequences, lambda p: p["bias"]), expect={"bias": "direct"})


@pytest.mark.parametrize("bias", [lambda p: None, lambda p: jnp.ones((1, 2, 4, 4))])
def test_plain_cudnn_attention_still_takes_the_whole_batch(plain_kernels, bias):
    loss, params, x = attention_loss(1, bias)
    check(loss, params, x, expect={"w": "gram"})
    assert "scan[" not in str(jax.make_jaxpr(pergrad.grad_norms(loss))(params, x))


MASKS = {
    "causal": lambda keep: dict(mask=jnp.tri(4, dtype=bool)),
    "padding": lambda keep: dict(mask=jnp.broadcast_to(keep[:, None, None], (len(keep), 1, 4, 4))),
    "additive": lambda keep: dict(bias=jnp.where(keep[:, None, None] & jnp.tri(4, dtype=bool), 0.0, -9.0)),
    "one for an example": lambda keep: dict(mask=jnp.broadcast_to(keep[0], (4, 4))),
    "for each head": lambda keep: dict(mask=jnp.broadcast_to(keep[:, None, None], (len(keep), 2, 4, 4))),
}


@pytest.mark.parametrize("sequences", [1, 2])
@pytest.mark.parametrize("mask", MASKS)
def test_cudnn_attention_with_a_mask_takes_the_whole_batch(plain_kernels, mask, sequences):
    def loss(p, x, keep):
        h, queries = (x @ p["w"]).reshape(sequences, 4, 2, 8), jnp.tile(p["queries"], (sequences, 1, 1, 1))
        attend = partial(jax.nn.dot_product_attention, **MASKS[mask](keep), implementation="cudnn")
        return jnp.sin(attend(h, h, h) + attend(queries, h, h)).sum()

    params, x = {"w": weight(0, 16, 16), "queries": normal(1, 1, 4, 2, 8)}, normal(2, 3, sequences, 4, 16)
    keep = jnp.arange(4) < jnp.array([[1, 4], [2, 3], [4, 1]])[:, :sequences, None]
    options = dict(keep_batch_dim=False)
    check(loss, params, x, keep, expect={"w": "gram" if sequences == 1 else "direct"}, **options)
    assert "scan[" not in str(jax.make_jaxpr(pergrad.grad_norms(loss, **options))(params, x, keep))
    assert not pergrad.explain(loss, **options)(params, x, keep).notes


def on_the_host(vmap_method):
    return lambda x: jax.pure_callback(lambda x: x, x, x, vmap_method=vmap_method)


def with_an_effect(x):
    return io_callback(lambda x: x, x, x, ordered=True)


@pytest.mark.parametrize(
    ("function", "note"),
    [
        (on_the_host(None), "The pure_callback at"),
        (on_the_host("sequential"), "The pure_callback at"),
        (jax.custom_batching.sequential_vmap(jnp.sin), "The custom_vmap_call at"),
        (with_an_effect, "The whole loss runs in a loop over the examples, because of io_callback at"),
        (lambda x: dropped(x, jax.random.key(x[0, 0].astype(int), impl="rbg")), "The random_"),
        (on_the_host("expand_dims"), None),
        (jax.nn.relu, None),
    ],
)
def test_explain_names_every_loop_over_the_examples(function, note):
    report = pergrad.explain(lambda w, x: (function(x) @ w).sum())(weight(0, 4, 4), normal(1, 3, 4))
    assert bool(report.notes) == bool(note)
    for line in report.notes:
        assert line.startswith(note) and "test_batching.py" in line and line in repr(report)


def test_fp8_attention_takes_one_example_at_a_time(plain_kernels, monkeypatch):
    """Its kernel reports the largest value of its whole batch."""
    monkeypatch.setattr(cudnn, "check_is_flash_attention_fp8", lambda *_, **__: None)
    scales = {name: jnp.ones((1, 1, 1, 1)) for name in cudnn.fp8_params_keys}

    def loss(w, x):
        h = (x @ w).reshape(1, 4, 2, 8).astype(jnp.float8_e4m3fn)
        output, _, largest = cudnn.dot_product_attention(h, h, h, fp8_params=scales, use_fp8=True)
        return (output.astype(jnp.float32) / largest.astype(jnp.float32)).sum()

    text = str(jax.make_jaxpr(pergrad.grad_norms(loss))(weight(0, 16, 16), normal(1, 3, 4, 16)))
    assert "fp8_fwd" in text[text.index("scan[") :]
    assert "fp8_fwd" not in text[: text.index("scan[")]
