"""The choice between tapping a weight and plain backpropagation. Memory is that of compiled programs."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pergrad
from benchmarks import with_pergrad
from benchmarks.models import shared_work
from benchmarks.peers import in_jax
from tests import reference
from tests.architectures import architecture, recurrence
from tests.reference import assert_close, check, memory, normal, weight

MIB = 2**20
pytestmark = pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")


def as_shapes(make):
    losses = []

    def arrays():
        loss, *args = make()
        losses.append(loss)
        return args

    args = jax.eval_shape(arrays)
    return losses[0], *args


def compiled_bytes(loss, *args):
    """Those of pergrad, `jax.grad` and `vmap(grad)`."""
    return [memory(make(loss), *args) for make in (with_pergrad.clipped, jax.grad, in_jax.by_vmap)]


@pytest.mark.parametrize("tied", [False, True])
def test_a_chunked_head_keeps_what_its_checkpoint_saves(tied):
    loss, *args = as_shapes(partial(shared_work.chunked_head, tied=tied))
    ours, plain, by_vmap = compiled_bytes(loss, *args)
    assert ours <= 1.05 * by_vmap
    assert 0.5 < pergrad.explain(loss)(*args).bytes / (ours - plain) < 2


@pytest.mark.slow
def test_a_chunked_head_is_exact_and_keeps_the_bound():
    loss, params, (tokens, labels) = shared_work.chunked_head(3, 512, 16, 200, tied=True)
    batch = tokens.at[1].set(7), labels
    check(loss, params, batch, expect="direct")
    assert pergrad.explain(loss)(params, batch).rows[1].positions is None  # No tap has counted them.
    assert pergrad.check(loss, pergrad.clip(1e-3), recompute=True)(params, batch).bound_share <= 1.002


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("s4d", 3), ("generator", 6)])
def test_memory_stays_near_that_of_grad(name, limit):
    loss, *args = as_shapes(shared_work.ALL[name])
    ours, plain = (memory(make(loss), *args) for make in (with_pergrad.clipped, jax.grad))
    assert ours <= limit * plain
    assert 0.5 < pergrad.explain(loss)(*args).bytes / (ours - plain) < 2


@pytest.mark.slow
def test_a_state_space_layer_is_exact():
    check(*shared_work.s4d(3, 128, 16, 8), expect={"c": "direct", "head": "outer"}, rtol=1e-4)


@pytest.mark.parametrize("devices", [1, 4])
def test_a_long_recurrence_goes_in_parts_on_one_cpu_and_is_otherwise_left_to_backpropagation(
    devices, monkeypatch
):
    def loss(w, x):
        return recurrence(x, w).sum()

    monkeypatch.setattr(jax, "device_count", lambda: devices)
    w, x = weight(0, 32, 32) / 2, normal(1, 8, 600, 32).at[1].set(0)
    report = pergrad.explain(loss)(w, x)
    assert (report.rows[0].positions, report.examples < 8) == ((600, True) if devices == 1 else (None, False))
    summed, _ = jax.jit(pergrad.grad(loss, pergrad.clip(1.0)))(w, x)
    assert_close(summed, reference.clipped(reference.example_grads(loss, w, x), 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [12, 39, 68, *range(int(os.environ.get("PERGRAD_ARCHITECTURES", "6")))])
def test_no_model_needs_much_more_memory_than_vmap(seed):
    description, loss, *args = architecture(seed)
    ours, by_vmap = (memory(make(loss), *args) for make in (with_pergrad.clipped, in_jax.by_vmap))
    assert ours <= 1.25 * by_vmap + 4 * MIB, description


def test_weights_that_are_drawn_for_each_example_warn_by_their_total():
    def loss(params, x, key):
        for mean, scale in params:
            x = jnp.tanh(x @ (mean + scale * jax.random.normal(key, mean.shape)))
        return x.sum()

    w, x = jax.ShapeDtypeStruct((1024, 1024), "float32"), jax.ShapeDtypeStruct((64, 1024), "float32")
    with pytest.warns(UserWarning, match=r"params\[0\]\[0\].*params\[1\]\[1\].*microbatch_size.*shared key"):
        pergrad.explain(loss)([(w, w)] * 2, x, jax.random.key(0))
    shared = pergrad.explain(loss, in_axes=(0, None))([(w, w)] * 2, x, jax.random.key(0))
    assert shared.bytes < 32 * MIB


@pytest.mark.parametrize(
    ("stride", "padding"), [((2, 2), "SAME"), ((3, 2), "VALID"), ((2, 1), ((0, 3), (1, 0)))]
)
def test_a_transposed_convolution_has_a_position_for_each_pixel_of_its_input(stride, padding):
    def loss(w, x):
        return jnp.sin(lax.conv_transpose(x, w, stride, padding)).sum()

    w, x = weight(0, 3, 2, 24, 16), normal(1, 3, 2, 3, 24).at[1].set(1)
    check(loss, w, x, expect="gram")
    assert pergrad.explain(loss)(w, x).rows[0].positions == 6


@pytest.mark.slow
def test_many_small_leaves_share_one_exit():
    def loss(params, x):
        return sum(jnp.diff(jnp.sin(x @ w + b), axis=1).sum() for w, b in params)

    params = [(np.float32(np.cos(np.arange(64) * i)).reshape(8, 8), np.full(8, i, "f")) for i in range(65)]
    x = normal(0, 4, 2, 8).at[1].set(1).at[2].set(np.nan)
    clipped = jax.jit(pergrad.grad(loss, pergrad.clip(1.0))).lower(params, x)
    assert clipped.as_text().count("stablehlo.while") == 2
    summed, stats = clipped.compile()(params, x)
    truth = reference.example_grads(loss, params, x[::3])
    assert_close(jax.tree.map(lambda s: np.asarray(s)[::3], stats.squared), reference.squared(truth), 1e-4)
    assert_close(summed, reference.clipped(truth, 1.0), 1e-4)
    assert stats.norm[1] < 1e-5
