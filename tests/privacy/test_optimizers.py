import pickle
import subprocess
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import jax_privacy
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState

import pergrad
from tests import reference
from tests.reference import assert_close, normal, weight

PARAMS, X = {"w": weight(0, 8, 8), "b": normal(1, 8)}, normal(2, 8, 8)
KEY, RULE = jax.random.key(0), pergrad.clip(0.5)


def loss(p, x):
    return jnp.sin(x @ p["w"] + p["b"]).mean()


TRUTH = reference.example_grads(loss, PARAMS, X)
MEAN = jax.tree.map(lambda g: g / 8, reference.clipped(TRUTH, 0.5))


def factored(x=X):
    return pergrad.per_example_grads(loss)(PARAMS, x)[0]


def private(make=pergrad.dp_aggregate, rule=RULE, **options):
    return make(rule, **{"noise_multiplier": 3.0, "expected_batch_size": 8, "key": KEY} | options)


def once(tx, grads, params=PARAMS):
    return tx.update(grads, tx.init(params), params)[0]


def test_train_state():
    tx = optax.chain(pergrad.scale_by_example_norm(RULE), optax.sgd(1.0))
    step = jax.jit(lambda s: s.apply_gradients(grads=pergrad.per_example_grads(loss)(s.params, X)[0]))
    state = step(TrainState.create(apply_fn=None, params=PARAMS, tx=tx))
    assert_close(state.params, jax.tree.map(np.subtract, PARAMS, MEAN), 1e-6)


def test_factored_gradients_pass_between_jits_with_their_weights():
    weights = np.arange(8.0) - 2
    grads, _ = jax.jit(pergrad.per_example_grads(loss))(PARAMS, X, example_weights=weights)
    tx = pergrad.scale_by_example_norm(RULE)
    updates, _ = jax.jit(tx.update)(grads, tx.init(PARAMS), value=1.0)
    scaled = jax.tree.map(lambda g: np.einsum("m,m...->m...", weights, g), TRUTH)
    assert_close(jax.tree.map(lambda g: 8 * g, updates), reference.clipped(scaled, 0.5))


def test_before_multi_steps():
    tx = optax.chain(pergrad.scale_by_example_norm(RULE), optax.MultiSteps(optax.identity(), 2))
    _, state = tx.update(factored(X[:4]), tx.init(PARAMS))
    assert_close(tx.update(factored(X[4:]), state)[0], MEAN)


@pytest.mark.parametrize(
    "make", [pergrad.scale_by_example_norm, lambda rule: private(rule=rule, noise_multiplier=0.0)]
)
def test_a_scheduled_bound(make):
    tx = optax.inject_hyperparams(lambda bound: make(pergrad.clip(bound)))(
        bound=lambda step: 0.25 * (1 + step)
    )
    update, state = jax.jit(tx.update), tx.init(PARAMS)
    for bound in (0.25, 0.5):
        updates, state = update(factored(), state, PARAMS)
        assert_close(updates, jax.tree.map(lambda g: g / 8, reference.clipped(TRUTH, bound)))


def test_frozen_parts():
    def partly_frozen(p, x):
        return loss({**p, "b": jax.lax.stop_gradient(p["b"])}, x)

    tx = optax.chain(private(noise_multiplier=1e-7), optax.transforms.freeze({"w": False, "b": True}))
    updates = once(tx, pergrad.per_example_grads(partly_frozen)(PARAMS, X)[0])
    assert_close(updates["w"], reference.clipped(TRUTH["w"], 0.5) / 8)
    assert not updates["b"].any()
    masked = optax.masked(pergrad.scale_by_example_norm(RULE), {"w": True, "b": False})
    assert_close(once(masked, factored())["w"], updates["w"])


@pytest.mark.parametrize("params", [PARAMS, None])
@pytest.mark.parametrize("tx", [pergrad.scale_by_example_norm(RULE), private()])
def test_summed_gradients_are_refused_even_if_their_first_axes_agree(tx, params):
    with pytest.raises(ValueError, match="per_example_grads"):
        tx.update(jax.grad(loss)(PARAMS, X), tx.init(PARAMS), params)


def test_arithmetic_on_factors_is_never_silently_wrong():
    ours = pergrad.scale_by_example_norm(RULE)
    with pytest.raises(TypeError):
        once(optax.chain(optax.scale(2.0), ours), factored())
    with pytest.raises(TypeError):
        jax.vmap(lambda x: jax.lax.pmean(factored(x), "i"), axis_name="i")(X.reshape(2, 4, 8))

    def floats(function):
        return jax.tree.map(lambda x: function(x) if x.dtype == jnp.float32 else x, factored())

    assert all(np.isnan(x).all() for x in once(ours, floats(lambda x: 2 * x)).values())
    with pytest.raises(TypeError, match="changed by a map"):
        once(ours, floats(lambda x: x.astype(jnp.bfloat16)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    "wrapper",
    [
        lambda tx: optax.MultiSteps(tx, 2),
        lambda tx: optax.apply_if_finite(tx, 2),
        lambda tx: optax.multi_transform({"w": tx, "b": optax.set_to_zero()}, {"w": "w", "b": "b"}),
        lambda tx: optax.adam(0.1),
    ],
)
def test_a_wrapper_that_cannot_take_factors_names_the_fix(wrapper, wrap):
    tx = wrapper(pergrad.scale_by_example_norm(RULE))
    with pytest.raises((TypeError, ValueError), match=r"factored gradients.*optax.chain\(pergrad"):
        wrap(lambda grads: optax.apply_updates(PARAMS, once(tx, grads)))(factored())


def test_selecting_and_joining_examples_is_right():
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a[:3], b]), factored(), factored(X[3:]))
    assert_close(pergrad.materialize(joined), TRUTH)


@pytest.mark.filterwarnings("ignore:add_dp_noise. the sum was rounded")
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.complex64])
def test_the_noise_has_its_deviation_and_is_fresh(dtype):
    zeros = {"a": jnp.zeros(40_000, dtype), "b": jnp.zeros(40_000, dtype)}
    tx = private(pergrad.add_dp_noise, pergrad.clip_per_layer({"a": 3.0, "b": 4.0}))
    first, state = tx.update(zeros, tx.init(zeros))
    second, _ = tx.update(zeros, state)
    assert first["a"].dtype == dtype
    draws = np.array([reference.wide(x) for x in (*first.values(), *second.values())])
    draws = np.concatenate([draws.real, draws.imag]) if dtype == jnp.complex64 else draws
    np.testing.assert_allclose(np.cov(draws) / (3 * 5 / 8) ** 2, np.eye(len(draws)), atol=0.03)
    # Normals drawn in bfloat16 stop short of 3 deviations.
    assert abs(draws).max() > 3.8 * 3 * 5 / 8


def test_an_empty_batch_gets_the_same_noise():
    noise = once(private(), factored(X[:0]))
    assert_close(once(private(), factored()), jax.tree.map(np.add, noise, MEAN), 1e-6)
    assert np.std(noise["w"]) == pytest.approx(3 * 0.5 / 8, rel=0.3)
    assert reference.total_norm(once(pergrad.scale_by_example_norm(RULE), factored(X[:0]))) == 0


def test_a_batch_in_uneven_parts_gets_noise_once():
    tx = optax.MultiSteps(private(pergrad.add_dp_noise), 3, use_grad_mean=False)
    state = tx.init(PARAMS)
    for part in (X[:1], X[1:5], X[5:]):
        updates, state = tx.update(pergrad.grad(loss, RULE)(PARAMS, part)[0], state, PARAMS)
    assert_close(updates, once(private(), factored()), 1e-6)


def through_flax(state, template, path):
    return flax.serialization.from_bytes(template, flax.serialization.to_bytes(state))


def through_orbax(state, template, path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(path / "state", template)


@pytest.mark.parametrize("round_trip", [through_flax, through_orbax])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_resumed_run_continues_the_noise(round_trip, impl, tmp_path):
    def make(seed):
        return optax.chain(private(key=jax.random.key(seed, impl=impl)), optax.sgd(1.0, momentum=0.5))

    tx, resumed = make(0), make(1)
    _, state = tx.update(factored(), tx.init(PARAMS))
    restored = round_trip(state, resumed.init(PARAMS), tmp_path)
    jax.tree.map(
        np.testing.assert_array_equal, resumed.update(factored(), restored), tx.update(factored(), state)
    )


def test_the_stored_state_of_format_1_opens():
    stored = bytes.fromhex("81a36b6579c71401939102a675696e743332c4080000000007000000")
    state = flax.serialization.from_bytes(private().init(PARAMS), stored)
    assert_close(private().update(factored(), state)[0], once(private(key=jax.random.key(7)), factored()), 0)
    assert pergrad.scale_by_example_norm(RULE).init(PARAMS) == optax.EmptyState()


def test_a_pickled_state_of_format_1_opens_and_is_written_the_same():
    stored = b"cpergrad._optax\nNoiseState\n((I0\nI7\nltR."
    code = f"import pickle; print(pickle.loads({stored!r}))"
    fresh = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert fresh.stdout == "NoiseState(key=[0, 7])\n"
    state = private(key=jax.random.key(7)).init(PARAMS)
    assert b"pergrad._optax" in pickle.dumps(state)
    assert_close(pickle.loads(pickle.dumps(state)), state, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: private(rule=lambda squared: 1.0), "no sensitivity"),
        (lambda: private(noise_multiplier=-1), "noise_multiplier is -1"),
        (lambda: private(expected_batch_size=0), "expected_batch_size is 0"),
        (lambda: private(key=0), "PRNG key"),
        (lambda: once(private(pergrad.add_dp_noise), factored()), "dp_aggregate"),
        (lambda: once(private(pergrad.add_dp_noise), TRUTH), "dp_aggregate"),
        (lambda: pergrad.weighted_sum(factored(), np.ones(3)), "8 examples"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
def test_agreement_with_other_libraries():
    ours, _ = pergrad.grad(loss, RULE)(PARAMS, X)
    plain = jax.vmap(jax.grad(loss), (None, 0))(PARAMS, X[:, None])
    assert_close(ours, jax_privacy.clipped_grad(loss, l2_clip_norm=0.5)(PARAMS, X))
    assert_close(ours, optax.per_example_global_norm_clip(jax.tree.leaves(plain), 0.5)[0])
    theirs = optax.contrib.differentially_private_aggregate(0.5, 0.0, KEY)
    assert_close(once(private(noise_multiplier=0.0), factored()), once(theirs, plain))
