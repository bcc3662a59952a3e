"""Stock layers of real frameworks."""

import equinox as eqx
import flax.linen as nn
import haiku as hk
import jax
import jax.numpy as jnp
import keras
import numpy as np
import optax
import pytest
from flax import nnx

import pergrad
from tests import reference
from tests.reference import assert_close, assert_factored, check, ids, methods, normal

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
TOKENS = ids(0, 5, 4, 3)


def assert_matrices_factored(loss, params, *args, **options):
    rows = pergrad.explain(loss, **options)(params, *args).rows
    matrices = [row for row in rows if np.prod(row.shape) >= 256]
    assert matrices
    assert [row for row in matrices if row.method in ("direct", "none")] == []


class Block(nn.Module):
    @nn.compact
    def __call__(self, h, _):
        return h + nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h)), None


class Linen(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        embed = nn.Embed(50, 32)
        h = nn.GroupNorm(2)(nn.Conv(32, (3,), feature_group_count=2)(embed(tokens)))
        h = nn.ConvTranspose(32, (2,), padding="SAME")(h)
        h, _ = nn.scan(nn.remat(Block), variable_axes={"params": 0}, split_rngs={"params": True}, length=2)()(
            h, None
        )
        h = nn.RNN(nn.GRUCell(32))(nn.RNN(nn.OptimizedLSTMCell(32))(h))
        return embed.attend(nn.Dense(32)(nn.RMSNorm()(h)))


def test_linen():
    model = Linen()
    params = jax.jit(model.init)(KEY, TOKENS)

    def loss(params, tokens):
        return optax.softmax_cross_entropy_with_integer_labels(model.apply(params, tokens), tokens).mean()

    assert_matrices_factored(loss, params, TOKENS)
    check(loss, params, TOKENS, expect={"params.Embed_0.embedding": "gram"})


def test_linen_dropout_differs_between_examples():
    model = nn.Sequential([nn.Dense(64), nn.Dropout(0.5, deterministic=False), nn.Dense(1)])
    params, x = model.init(KEY, jnp.ones((1, 3))), jnp.ones((4, 3))
    stats = pergrad.grad_norms(lambda p, x, rngs: model.apply(p, x, rngs=rngs))(
        params, x, rngs={"dropout": KEY}
    )
    assert len(set(stats.norm.tolist())) == 4
    assert len(stats.dense) == 2


class Nnx(nnx.Module):
    def __init__(self, rngs):
        self.embed = nnx.Embed(50, 32, rngs=rngs)
        self.conv = nnx.Conv(32, 32, (3,), rngs=rngs)
        self.norm = nnx.BatchNorm(32, use_running_average=True, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(2, 32, decode=False, rngs=rngs)
        self.first, self.second = nnx.Linear(32, 32, rngs=rngs), nnx.Linear(32, 32, rngs=rngs)
        self.second.kernel = self.first.kernel
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        self.head = nnx.Linear(32, 8, rngs=rngs)

    def __call__(self, tokens):
        h = self.attention(self.norm(self.conv(self.embed(tokens))))
        return self.head(self.dropout(self.second(jnp.tanh(self.first(h)))).mean(1))


def nnx_loss(model, tokens):
    return jnp.sin(model(tokens)).sum()


@pytest.mark.parametrize("factored", [False, True])
def test_a_whole_nnx_module_trains_with_its_optimizer(factored):
    model, rule = Nnx(nnx.Rngs(0)), pergrad.clip(0.1)
    assert_matrices_factored(nnx_loss, model, TOKENS)
    assert methods(nnx_loss, model, TOKENS)["head.kernel.value"] == "outer"
    graph, before, rest = nnx.split(nnx.clone(model), nnx.Param, ...)
    truth = reference.example_grads(lambda p, t: nnx_loss(nnx.merge(graph, p, rest), t), before, TOKENS)

    first = pergrad.scale_by_example_norm(rule) if factored else optax.scale(1 / 4)
    optimizer = nnx.Optimizer(model, optax.chain(first, optax.sgd(4.0)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        transform = pergrad.per_example_grads(nnx_loss) if factored else pergrad.grad(nnx_loss, rule)
        grads, stats = transform(model, TOKENS)
        optimizer.update(model, grads)
        return stats

    stats = step(model, optimizer)
    assert_close(stats.squared, reference.squared(truth), 2e-5)
    expected = jax.tree.map(np.subtract, before, reference.clipped(truth, 0.1))
    assert_close(nnx.state(model, nnx.Param), expected, 1e-6)


def test_batch_statistics_in_an_nnx_state_are_not_differentiated():
    model = nnx.BatchNorm(3, use_running_average=True, rngs=nnx.Rngs(0))
    graph, state = nnx.split(model)
    assert set(methods(lambda s, x: nnx.merge(graph, s)(x).sum(), state, normal(0, 2, 3))) == {
        "bias.value",
        "scale.value",
    }


def test_nnx_dropout_needs_a_key():
    model, same = Nnx(nnx.Rngs(params=0, dropout=1)), jnp.ones((4, 3), int)
    model.dropout.deterministic = False
    with pytest.raises(ValueError, match=r"nnx.reseed\(model, dropout=key\)"):
        pergrad.grad_norms(nnx_loss)(model, same)

    def loss(model, tokens, key):
        nnx.reseed(model, dropout=key)
        return nnx_loss(model, tokens)

    norms = nnx.jit(lambda model, key: pergrad.grad_norms(loss)(model, same, key).norm)
    assert len({*norms(model, KEY).tolist(), *norms(model, jax.random.key(1)).tolist()}) == 8


@pytest.mark.parametrize("wrap", [lambda f: f, nnx.jit])
def test_nnx_keys_are_refused_in_a_state_and_in_a_shared_module(wrap):
    model, w, x = nnx.Dropout(0.5, rngs=nnx.Rngs(0)), jnp.ones((3, 64)), jnp.ones((4, 3))
    graph, state = nnx.split(model)
    in_state = pergrad.grad_norms(lambda p, x: nnx.merge(graph, p[1], copy=True)(x @ p[0]).sum())
    shared = pergrad.grad_norms(lambda w, x, model: model(x @ w).sum(), in_axes=(0, None))
    for norms, args in ((in_state, ((w, state), x)), (shared, (w, x, model))):
        with pytest.raises(ValueError, match="same dropout mask"):
            wrap(norms)(*args)


def test_an_rngs_argument_advances_at_each_call():
    norms = pergrad.grad_norms(lambda w, x, rngs: nnx.Dropout(0.5)(x @ w, rngs=rngs).sum())
    rngs, w, x = nnx.Rngs(0), normal(0, 3, 64), jnp.ones((4, 3))
    assert len({loss for _ in range(2) for loss in norms(w, x, rngs=rngs).loss.tolist()}) == 8


class Equinox(eqx.Module):
    layers: list

    def __init__(self):
        self.layers = [
            eqx.nn.Embedding(50, 32, key=KEY),
            eqx.nn.Conv1d(32, 32, 3, padding=1, key=KEY),
            eqx.nn.MultiheadAttention(2, 32, key=KEY),
            eqx.nn.LSTMCell(32, 32, key=KEY),
            eqx.nn.MLP(32, 16, 32, 1, key=KEY),
        ]

    def __call__(self, tokens):
        embed, conv, attention, cell, mlp = self.layers
        h = conv(jax.vmap(embed)(tokens).T).T
        state = (jnp.zeros(32), jnp.zeros(32))
        return mlp(jax.lax.scan(lambda s, x: (cell(x, s), None), state, attention(h, h, h))[0][0])


def test_a_whole_equinox_module():
    def loss(model, tokens):
        return jnp.sin(jax.vmap(model)(tokens)).mean()

    model = Equinox()
    assert_matrices_factored(loss, model, TOKENS)
    arrays, static = eqx.partition(model, eqx.is_inexact_array)
    truth = reference.example_grads(lambda p, t: loss(eqx.combine(p, static), t), arrays, TOKENS)
    summed, stats = eqx.filter_jit(pergrad.grad(loss, pergrad.clip(0.1)))(model, TOKENS)
    assert jax.tree.structure(summed) == jax.tree.structure(arrays)
    assert_close(summed, reference.clipped(truth, 0.1))
    assert_close(stats.squared, reference.squared(truth), 2e-5)


def test_haiku():
    @hk.without_apply_rng
    @hk.transform
    def model(tokens):
        h = hk.Conv1D(32, 3)(hk.Embed(50, 32)(tokens))
        h += hk.MultiHeadAttention(2, 16, w_init=hk.initializers.VarianceScaling())(h, h, h)
        core = hk.LSTM(32)
        h, _ = hk.dynamic_unroll(core, h, core.initial_state(len(h)), time_major=False)
        return jnp.sin(hk.Linear(8)(hk.LayerNorm(-1, True, True)(h[:, -1]))).mean()

    params = jax.jit(model.init)(KEY, TOKENS)
    assert_matrices_factored(model.apply, params, TOKENS)
    check(model.apply, params, TOKENS, expect={"embed.embeddings": "embedding", "linear.w": "outer"})


def test_keras():
    keras.utils.set_random_seed(0)
    layers, tokens = keras.layers, keras.Input((3,), dtype="int32")
    h = layers.Conv1D(32, 3, padding="same")(layers.Embedding(50, 32)(tokens))
    h = layers.LayerNormalization()(h + layers.MultiHeadAttention(2, 16)(h, h))
    model = keras.Model(tokens, layers.Dense(8)(layers.LSTM(32)(h)))
    state = [v.value for v in model.non_trainable_variables]

    def loss(params, tokens):
        return jnp.sin(model.stateless_call(params, state, tokens)[0]).mean()

    params = [v.value for v in model.trainable_variables]
    assert_matrices_factored(loss, params, TOKENS)
    check(loss, params, TOKENS, expect={"0": "embedding", str(len(params) - 2): "outer"})


def test_keras_variables_are_params_under_their_paths():
    layers = [
        keras.layers.Dense(8, name="first", kernel_regularizer="l2"),
        keras.layers.Dense(2, name="last"),
    ]
    model, x = keras.Sequential([keras.Input((16,)), *layers], name="net"), normal(0, 4, 16)

    def loss(params, x):
        z, _, penalties = model.stateless_call(params, [], x, return_losses=True)
        return jnp.sin(z).sum() + sum(penalties)

    rows = pergrad.explain(loss)(model.trainable_variables, x).rows
    assert [(row.path, row.method) for row in rows[::2]] == [
        ("net/first/kernel", "gram"),
        ("net/last/kernel", "outer"),
    ]
    summed, _ = pergrad.grad(loss, pergrad.clip(0.1))(model.trainable_variables, x)
    truth = reference.example_grads(loss, [v.value for v in model.trainable_variables], x)
    tx = pergrad.add_dp_noise(pergrad.clip(0.1), noise_multiplier=0.0, expected_batch_size=1, key=KEY)
    assert_close(tx.update(summed, tx.init(model.trainable_variables))[0], reference.clipped(truth, 0.1))


def wide_layers():
    linen, haiku = nn.Dense(256), hk.without_apply_rng(hk.transform(lambda x: hk.Linear(256)(x)))
    x, dense = jnp.ones((1, 256)), keras.layers.Dense(256)
    dense.build(x.shape)
    return {
        "linen": (linen.apply, linen.init(KEY, x)),
        "nnx": (lambda m, x: m(x), nnx.Linear(256, 256, rngs=nnx.Rngs(0))),
        "equinox": (lambda m, x: jax.vmap(jax.vmap(m))(x), eqx.nn.Linear(256, 256, key=KEY)),
        "haiku": (haiku.apply, haiku.init(KEY, x)),
        "keras": (lambda p, x: dense.stateless_call(p, [], x)[0], [v.value for v in dense.weights]),
    }


@pytest.mark.parametrize("name", ["linen", "nnx", "equinox", "haiku", "keras"])
def test_no_gradient_is_formed_for_each_example(name):
    apply, params = wide_layers()[name]
    assert_factored(lambda p, x: jnp.sin(apply(p, x)).sum(), params, normal(0, 32, 2, 256), m=32)


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_keras_optimiser_that_is_given_factored_gradients_names_the_fix(wrap):
    variable, optimizer = keras.Variable(np.ones((4, 2), np.float32)), keras.optimizers.SGD()
    optimizer.build([variable])
    grads, _ = pergrad.per_example_grads(lambda p, x: (x @ p[0]).sum())([variable.value], jnp.ones((3, 4)))
    with pytest.raises((TypeError, AttributeError), match="the sum from pergrad.grad"):
        wrap(optimizer.stateless_apply)([v.value for v in optimizer.variables], grads, [variable.value])
