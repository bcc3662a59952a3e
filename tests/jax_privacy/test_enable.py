"""JAX Privacy's own code under `enable()`."""

from contextlib import nullcontext

import jax
import jax_privacy
import numpy as np
import pytest
from jax_privacy.experimental import execution_plan

import pergrad.jax_privacy
from benchmarks.runners import keras_fit
from pergrad.jax_privacy import _clipped
from tests.jax_privacy.common import PARAMS, X, loss_fn
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")


@pytest.fixture
def calls(monkeypatch):
    """One entry for each time that pergrad's own transform is made."""
    made, grad = [], _clipped.grad
    monkeypatch.setattr(_clipped, "grad", lambda *args, **options: made.append(1) or grad(*args, **options))
    return made


def test_it_acts_at_once_and_a_context_undoes_it():
    theirs = jax_privacy.clipped_grad
    outer = pergrad.jax_privacy.enable()
    with outer:
        with pergrad.jax_privacy.enable():
            pass
        assert (
            jax_privacy.clipped_grad is jax_privacy.clipping.clipped_grad is pergrad.jax_privacy.clipped_grad
        )
    assert jax_privacy.clipped_grad is jax_privacy.clipping.clipped_grad is theirs


def test_it_lasts_until_its_last_user_leaves():
    theirs, first, second = (
        jax_privacy.clipped_grad,
        pergrad.jax_privacy.enable(),
        pergrad.jax_privacy.enable(),
    )
    with second:
        first.close()
        assert jax_privacy.clipped_grad is pergrad.jax_privacy.clipped_grad
    assert jax_privacy.clipped_grad is theirs


def test_an_execution_plan(calls):
    def noisy_gradient():
        options = dict(
            iterations=2, num_bands=2, epsilon=None, delta=None, noise_multiplier=0.1, noise_seed=0
        )
        plan = execution_plan.BandMFExecutionPlanConfig.default(**options).plan
        noise = plan.noise_addition_transform
        return noise.update(jax.jit(plan.clipped_grad(loss_fn))(PARAMS, X), noise.init(PARAMS))[0]

    theirs = noisy_gradient()
    assert not calls
    with pergrad.jax_privacy.enable():
        assert_close(noisy_gradient(), theirs)
    assert calls


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [("table", {}), pytest.param("mlp", {"poisson_sampling_in_fit": True}, marks=pytest.mark.slow)],
)
def test_keras_fit_ends_with_the_same_weights(calls, name, options):
    weights = []
    for engine in nullcontext, pergrad.jax_privacy.enable:
        assert not calls
        with engine():
            model, fit = keras_fit.private_model(name, size=16, batch=8, steps=3, **options)
            before = model.get_weights()[0]
            fit()
        weights.append([np.asarray(x) for x in model.trainable_variables])
    assert calls
    assert not np.array_equal(before, weights[1][0])
    assert_close(*weights)
