"""The cipher, the keys that are made of it, and their Gaussians."""

import pickle
import re

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from jax.sharding import AxisType
from scipy import stats

import pergrad
from pergrad._devices import profile
from pergrad._privacy import chacha, gaussian, keys
from tests import hardware

WORDS = np.frombuffer(bytes(range(32)), "<u4")
KEY = keys.from_words(WORDS)


def keystream(words, counter, nonce, size):
    """By OpenSSL."""
    position = np.array([counter, *nonce], "<u4").tobytes()
    cipher = Cipher(algorithms.ChaCha20(np.asarray(words, "<u4").tobytes(), position), None)
    return np.frombuffer(cipher.encryptor().update(bytes(4 * size)), "<u4")


def unit_noise(key=KEY):
    return pergrad.add_dp_noise(pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=1, key=key)


def noise_for(zeros, key=KEY):
    tx = unit_noise(key)
    return tx.update(zeros, tx.init(zeros))[0]


@pytest.mark.parametrize(
    ("key", "counter", "nonce", "expected"),
    [
        (  # Section 2.3.2.
            bytes(range(32)),
            1,
            "000000090000004a00000000",
            "10f1e7e4d13b5915500fdd1fa32071c4c7d1f4c733c068030422aa9ac3d46c4e"
            "d2826446079faa0914c2d705d98b02a2b5129cd1de164eb9cbd083e8a2503c4e",
        ),
        (  # Appendix A.1, vector 1.
            bytes(32),
            0,
            "00" * 12,
            "76b8e0ada0f13d90405d6ae55386bd28bdd219b8a08ded1aa836efcc8b770dc7"
            "da41597c5157488d7724e03fb8d84a376a43b8f41518a11cc387b669b2ee6586",
        ),
    ],
)
def test_the_vectors_of_rfc_8439(key, counter, nonce, expected):
    key, nonce = (np.frombuffer(x, "<u4") for x in (key, bytes.fromhex(nonce)))
    block = chacha.blocks(jnp.asarray(key), jnp.uint32(counter), nonce)
    assert np.asarray(block, "<u4").tobytes().hex() == expected


@pytest.mark.parametrize("words", [WORDS, np.full(8, 2**32 - 1, np.uint32)])
def test_bits_and_derived_keys_are_openssls_keystream(words):
    key = keys.from_words(words)
    np.testing.assert_array_equal(jax.random.bits(key, (7, 9)).ravel(), keystream(words, 0, (0, 0, 0), 63))
    split = jax.random.key_data(jax.random.split(key, 3))
    np.testing.assert_array_equal(split.ravel(), keystream(words, 0, (0, 0, 1), 24))
    folded = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.array([0, 7])))
    np.testing.assert_array_equal(folded, [keystream(words, 0, (0, data, 2), 8) for data in (0, 7)])


def by_hand(words, first, count, high=0):
    """`[count, 16]` Gaussians, in float64."""
    top, low = np.split(keystream(words, first, (high, 0, 3), 16 * count).reshape(-1, 16), 2, axis=1)
    radius = np.sqrt(-2 * np.log((top + ((low >> 16) + 0.5) / 2**16) / 2**32))
    angle = 2 * np.pi * ((low << 16) | (low >> 16)) / 2**32
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1)


@pytest.mark.parametrize("devices", [1, 4])
def test_the_noise_of_a_stored_state_stays_as_it_is(devices, monkeypatch):
    """One device draws all leaves from one stream. With several, the large leaf is drawn alone."""
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    zeros = {"large": jnp.zeros((3, 512, 20)), "odd": jnp.zeros((2, 17)), "scalar": jnp.zeros(())}
    tx, state = unit_noise(pergrad.secret_key()), pickle.loads(pickle.dumps(unit_noise().init(zeros)))
    noise, state = tx.update(zeros, flax.serialization.from_bytes(state, flax.serialization.to_bytes(state)))
    expected = {
        "scalar": by_hand(WORDS, 0, 1)[0, 0],
        "odd": by_hand(WORDS, 1, 4).reshape(2, 32)[:, :17],
        "large": by_hand(WORDS, 5, 1920).reshape(3, 32, 20, 16).swapaxes(2, 3).reshape(3, 512, 20),
    }
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), noise, expected)
    np.testing.assert_array_equal(state.key, keystream(WORDS, 0, (0, 0, 4), 8))


def test_the_counter_carries_into_the_next_word():
    drawn = gaussian._gaussians(
        jnp.asarray(WORDS), gaussian._two_words(2**32 - 1), jnp.uint32([0, 1]), jnp.float32
    )
    expected = [by_hand(WORDS, 2**32 - 1, 1)[0], by_hand(WORDS, 0, 1, high=1)[0]]
    np.testing.assert_allclose(drawn.T, expected, atol=2e-5)


def test_the_distribution_and_its_tails():
    noise = np.asarray(noise_for(jnp.zeros(2**21)), np.float64)
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    for edge in (-4, -3, 3, 4):
        beyond = int((noise * np.sign(edge) > abs(edge)).sum())
        assert stats.binomtest(beyond, noise.size, stats.norm.sf(abs(edge))).pvalue > 1e-3
    # The two Gaussians of a pair share a radius, so their squares would show a dependence first.
    for power in (1, 2):
        assert abs(np.corrcoef(noise.reshape(-1, 16).T ** power) - np.eye(16)).max() < 0.012


def test_the_rarest_words_reach_eight_deviations_in_every_direction():
    angles = jnp.arange(2**16, dtype=jnp.uint32)
    for z in gaussian.box_muller(jnp.zeros_like(angles), angles, jnp.float32):
        assert z.min() < -8.2 and z.max() > 8.2
    radii = np.array([0, 1, 2**8, 2**16, 2**24, 2**32, 2**40, 2**48 - 1])
    high, low = (radii >> 16).astype(np.uint32), (radii << 16).astype(np.uint32)
    lengths = np.hypot(*gaussian.box_muller(jnp.asarray(high), jnp.asarray(low), jnp.float32))
    np.testing.assert_allclose(stats.chi(2).sf(lengths), (radii + 0.5) / 2**48, rtol=1e-4)


def test_the_commonest_words_still_give_noise():
    below_one = np.array([0, 1, 2**10, 2**20, 2**23, 2**27])
    words = 2**48 - 1 - below_one
    high, low = (words >> 16).astype(np.uint32), (words << 16).astype(np.uint32)
    lengths = np.hypot(*gaussian.box_muller(jnp.asarray(high), jnp.asarray(low), jnp.float32))
    np.testing.assert_allclose(stats.chi(2).cdf(lengths), (below_one + 0.5) / 2**48, rtol=1e-4)
    assert np.all(gaussian.box_muller(jnp.uint32(7), jnp.uint32(0), jnp.float32))


@pytest.mark.parametrize(
    "form", [list, tuple, str, lambda words: np.array(words), lambda x: np.uint32([x, x])]
)
def test_no_message_prints_a_key(form):
    with pytest.raises(TypeError, match="np.uint32") as caught:
        unit_noise(form(WORDS.tolist()))
    state = unit_noise().init(jnp.zeros(2))
    assert not any(str(word) in f"{caught.value} {state} {(state,)!r}" for word in WORDS)


def test_a_key_that_is_compiled_in_warns():
    w, state = jnp.zeros(2), unit_noise().init(jnp.zeros(2))
    options = dict(quantile=0.5, rate=1.0, count_noise=1.0, expected_batch_size=1)
    for function in (
        unit_noise().init,
        lambda w: unit_noise(WORDS).init(w),
        lambda w: unit_noise().update(w, state),
        lambda w: pergrad.adapt_bound(KEY, 1.0, w, **options),
    ):
        jax.eval_shape(function, w)
        with pytest.warns(UserWarning, match="compiled in as a constant"):
            jax.jit(function).lower(w)
    for key in KEY, WORDS:
        text = jax.jit(lambda *args, key=key: unit_noise(key).update(*args)).lower(w, state).as_text()
        assert str(WORDS[3]) not in text and WORDS.tobytes().hex().upper() not in text


def test_the_sum_cannot_set_the_scale_of_its_noise():
    def noise(summed, sensitivity):
        def rule(squared):
            return 1.0

        rule.sensitivity = sensitivity
        tx = pergrad.add_dp_noise(rule, noise_multiplier=1.0, expected_batch_size=1, key=KEY)
        return jax.jit(tx.update)(summed, tx.init(summed))[0] - summed

    drawn = noise(jnp.full(4, 8.0), lambda w: w.size - 1 + abs(w.at[0].add(1)).sum())
    np.testing.assert_allclose(drawn, 4 * noise_for(jnp.zeros(4)), atol=1e-5)
    with pytest.warns(UserWarning, match="sensitivity is 0, so no noise"):
        noise(jnp.ones(4), jnp.linalg.norm)


def test_every_type_leaf_and_step_gets_noise_of_its_own(x64):
    zeros = [jnp.zeros(20_000, dtype) for dtype in ("float32", "float32", "float64", "complex64")]
    tx = unit_noise()
    first, state = jax.jit(tx.update)([*zeros, jnp.zeros((0, 3))], tx.init([*zeros, jnp.zeros((0, 3))]))
    assert [x.dtype for x in first[:4]] == [x.dtype for x in zeros]
    second = tx.update([*zeros, first[4]], state)[0]
    draws = [part for z in (first, second) for part in (*z[:3], z[3].real, z[3].imag)]
    np.testing.assert_allclose(np.cov(np.array(draws, np.float64)), np.eye(10), atol=0.04)
    assert (first[2] != first[2].astype("float32")).mean() > 0.99


def test_a_key_is_new_each_time_and_its_data_stands_for_it():
    first, second = pergrad.secret_key(), pergrad.secret_key()
    assert (jax.random.key_data(first) != jax.random.key_data(second)).sum() >= 7
    stored = np.asarray(jax.random.key_data(first))
    np.testing.assert_array_equal(noise_for(jnp.zeros(5), first), noise_for(jnp.zeros(5), stored))
    with pytest.warns(UserWarning, match="same key at every call"):
        jax.jit(pergrad.secret_key)()


def test_a_typed_key_survives_pickle_and_orbax(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "key", {"key": KEY})
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "key", {"key": pergrad.secret_key()})["key"]
    for key in restored, pickle.loads(pickle.dumps(KEY)):
        np.testing.assert_array_equal(noise_for(jnp.zeros(5), key), noise_for(jnp.zeros(5)))


def test_an_old_key_gives_its_old_noise():
    zeros, key = [jnp.zeros(3), jnp.zeros((2, 2))], jax.random.key(7)
    expected = [
        jax.random.normal(k, x.shape) for k, x in zip(jax.random.split(key, 3)[1:], zeros, strict=True)
    ]
    jax.tree.map(np.testing.assert_array_equal, noise_for(zeros, key), expected)
    with pytest.warns(UserWarning, match="continues that key's noise"):
        resumed, _ = unit_noise().update(zeros, unit_noise(key).init(zeros))
    jax.tree.map(np.testing.assert_array_equal, resumed, expected)
    with pytest.raises(ValueError, match="kind that the run began with"):
        unit_noise().update(zeros, unit_noise(jax.random.key(7, impl="rbg")).init(zeros))


def test_the_counts_noise_is_not_the_gradients():
    options = dict(quantile=0.5, rate=1.0, count_noise=1.0, expected_batch_size=1)
    counts = -np.log(pergrad.adapt_bound(KEY, jnp.ones(4000), jnp.zeros((0, 4000)), **options))
    np.testing.assert_allclose(np.cov(counts, noise_for(jnp.zeros(4000))), np.eye(2), atol=0.08)


SHARDED = {
    "rows": jax.P("a", "b"),
    "columns": jax.P(None, ("a", "b")),
    "small": jax.P("a"),
    "copied": jax.P(),
}
ZEROS = {"rows": (1024, 96), "columns": (50, 2048), "small": (8,), "copied": (300, 100)}


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_each_device_draws_its_shard_of_the_same_noise(kind):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2)
    zeros = {name: jnp.zeros(shape) for name, shape in ZEROS.items()}
    sharded = {name: jax.device_put(x, jax.NamedSharding(mesh, SHARDED[name])) for name, x in zeros.items()}
    compiled = jax.jit(noise_for).lower(sharded, KEY).compile()
    noise, text = compiled(sharded, KEY), compiled.as_text()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), noise, noise_for(zeros))
    jax.tree.map(np.testing.assert_array_equal, noise, noise_for(sharded))
    assert all(noise[name].sharding.is_equivalent_to(x.sharding, x.ndim) for name, x in sharded.items())
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", text)
    assert "u32[4,32,48]" in text and "u32[4,64,96]" not in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, AxisType.Auto, AxisType.Explicit])
def test_a_gpus_cipher_gives_the_same_noise(kind, monkeypatch):
    specs = {"rows": jax.P("a", "b"), "few blocks": jax.P(("a", "b")), "copied": jax.P(), "scalar": jax.P()}
    shapes = {"rows": (1004, 96), "few blocks": (8,), "copied": (30, 100), "scalar": (), "empty": (0, 3)}
    placed = zeros = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    expected = noise_for(zeros)
    if kind is None:
        monkeypatch.setattr(jax, "device_count", lambda: 1)
    else:
        mesh = jax.make_mesh((2, 2), ("a", "b"), (kind,) * 2)
        placed = jax.device_put(zeros, {x: jax.NamedSharding(mesh, specs.get(x, jax.P())) for x in zeros})
    monkeypatch.setattr(profile, "GPU", profile.GPU._replace(noise_chunk=500))
    with hardware.tracing_for("gpu"):
        lowered = jax.jit(lambda *args: noise_for(*args)).lower(placed, KEY)
    assert 320 <= lowered.as_text().count("stablehlo.xor") < 640  # The rounds are written out, once.
    noise = lowered.compile()(placed, KEY)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), noise, expected)


def test_an_axis_of_awkward_length_is_not_drawn_whole():
    rows = jax.NamedSharding(jax.make_mesh((4,), ("a",), (AxisType.Auto,)), jax.P("a"))
    zeros = jnp.zeros((1004, 50))
    compiled = jax.jit(noise_for).lower(jax.device_put(zeros, rows), KEY).compile()
    np.testing.assert_allclose(compiled(jax.device_put(zeros, rows), KEY), noise_for(zeros), atol=1e-6)
    assert "u32[4,16,50]" in compiled.as_text() and "all-gather" not in compiled.as_text()


def test_shards_inside_shard_map_get_noise_of_their_own():
    mesh, specs = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2), [jax.P("a"), jax.P("b"), jax.P()]
    zeros = [jnp.zeros((2, 8000)), jnp.zeros((2, 8000)), jnp.zeros((1, 8000))]
    noise = jax.jit(jax.shard_map(noise_for, mesh=mesh, in_specs=(specs, jax.P()), out_specs=specs))(
        zeros, KEY
    )
    np.testing.assert_allclose(np.cov(np.concatenate(noise)), np.eye(5), atol=0.06)
