"""Any two of steps, ε and noise, and one ε over stages."""

import json

import dp_accounting as dp
import jax.numpy as jnp
import numpy as np
import pytest

from tests.run.common import make_run

W = jnp.zeros(40)


def steps_of(rate, multiplier, count):
    return dp.SelfComposedDpEvent(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(multiplier)), count)


def epsilon_of(*events):
    return dp.pld.PLDAccountant().compose(dp.ComposedDpEvent(list(events))).get_epsilon(1e-5)


def finish(run):
    return [run.grad(W) for _ in range(run.steps - run.steps_taken)]


@pytest.mark.parametrize("before", [[], [dp.GaussianDpEvent(5.0)]])
def test_the_steps_are_the_most_that_the_budget_allows(before):
    run = make_run(batch_size=2, steps=None, epsilon=2.0, noise_multiplier=2.0, after=before)
    within, beyond = (epsilon_of(*before, steps_of(0.05, 2.0, n)) for n in (run.steps, run.steps + 1))
    assert within <= 2.0 < beyond * 1.0001


@pytest.mark.parametrize("form", ["run", "state", "event"])
def test_two_stages_share_one_epsilon(form):
    first = make_run(noise_multiplier=3.0, after=dp.LaplaceDpEvent(10.0))
    first.grad(W)
    before = [dp.LaplaceDpEvent(10.0), steps_of(0.25, 3.0, 1 if form == "event" else 5)]
    after = {"run": first, "state": json.loads(json.dumps(first.get_state())), "event": [first.dp_event()]}
    second = make_run(batch_size=20, steps=3, epsilon=2.0, after=after[form])
    assert second.epsilon() == pytest.approx(epsilon_of(*before), rel=1e-3)
    finish(second)
    expected = epsilon_of(*before, steps_of(0.5, second.noise_multiplier, 3))
    assert 1.97 < second.epsilon() <= 2.0 and second.epsilon() == pytest.approx(expected, rel=1e-3)
    assert epsilon_of(second.dp_event()) == pytest.approx(expected, rel=1e-6)
    assert "LaplaceDpEvent(noise_multiplier=10.0)" in second.statement()


def test_an_event_that_only_the_rdp_accountant_takes():
    run = make_run(noise_multiplier=3.0, after=dp.ZCDpEvent(0.1))
    finish(run)
    assert run.epsilon() == pytest.approx(
        dp.rdp.RdpAccountant().compose(run.dp_event()).get_epsilon(1e-5), rel=0.01
    )


def test_a_stage_without_noise_leaves_no_guarantee():
    assert make_run(noise_multiplier=3.0, after=make_run()).epsilon() == np.inf
    assert make_run(noise_multiplier=3.0, after=dp.LaplaceDpEvent(0)).epsilon() == np.inf
    assert make_run(epsilon=1.0, after=steps_of(0.5, 0, 0)).epsilon() == 0


def test_an_extension_with_the_same_key_has_other_noise():
    first = make_run(noise_multiplier=100.0)
    assert (abs(first.grad(W) - make_run(noise_multiplier=100.0, after=first).grad(W)) > 0.1).mean() > 0.8


def test_a_later_stage_resumes_only_with_what_came_before():
    settings = dict(steps=None, epsilon=3.0, noise_multiplier=2.0)
    first = make_run(noise_multiplier=3.0)
    run, again = (make_run(**settings, after=first) for _ in range(2))
    run.grad(W)
    state = json.loads(json.dumps(run.get_state()))
    assert (first.get_state()["version"], state["version"]) == (1, 2)
    with pytest.raises(ValueError, match="the same after"):
        make_run(steps=run.steps, noise_multiplier=2.0).set_state(state)
    again.set_state(state)
    np.testing.assert_array_equal(again.grad(W), run.grad(W))
    assert again.epsilon() == run.epsilon()


def test_a_stored_state_of_version_2_opens():
    noise = {"class": "GaussianDpEvent", "noise_multiplier": 3.0}
    step = {"class": "PoissonSampledDpEvent", "sampling_probability": 0.25, "event": noise}
    settings = dict(records=40, batch_size=10.0, steps=5, delta=1e-5, noise_multiplier=2.0, epsilon=None)
    state = {"version": 2, "steps_taken": 2, "settings": settings}
    state["after"] = [{"class": "SelfComposedDpEvent", "event": step, "count": 5}]
    run = make_run(noise_multiplier=2.0, after=steps_of(0.25, 3.0, 5))
    run.set_state(state)
    assert run.get_state() == state
    np.testing.assert_allclose(run.grad(W)[:3], [0.04778473, 0.2905881, 0.3283872], rtol=1e-5)


def a_negative_count():
    """Only versions of dp-accounting before 0.7 let one be built."""
    event = dp.SelfComposedDpEvent(dp.GaussianDpEvent(1.0), 1)
    object.__setattr__(event, "count", -3)
    return event


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(epsilon=1.0, noise_multiplier=1.0), "exactly two"),
        (dict(steps=None), "exactly two"),
        (dict(steps=None, epsilon=0.1, noise_multiplier=0.5), "one step .* spends more"),
        (dict(steps=None, epsilon=1.0, noise_multiplier=0), "one step .* spends more"),
        (dict(epsilon=1.0, after=dp.GaussianDpEvent(1.0)), "nothing is left"),
        (dict(after=dp.GaussianDpEvent(np.inf)), "finite noise_multiplier"),
        (dict(after=0.5), "after holds a float"),
        (dict(after={"steps": 3}), "no format version"),
        (dict(after=dp.UnsupportedDpEvent()), "neither the PLD nor the RDP"),
        (dict(after=a_negative_count()), "negative"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_run(**settings)
