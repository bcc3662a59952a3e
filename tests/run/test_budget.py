"""ε, the count of steps, the stored state, and bad input."""

import copy
import decimal
import json
import math
import pickle
import re
import sys

import dp_accounting
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import pergrad
from pergrad._privacy import keys
from tests.run.common import KEY, Source, counts, make_run

W = jnp.zeros(40)


def pld(rate, multiplier, steps, delta, interval=1e-4):
    event = dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(multiplier))
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=interval)
    return accountant.compose(event, steps).get_epsilon(delta)


def after(steps, run):
    run.set_state(run.get_state() | {"steps_taken": steps})
    return run


@pytest.mark.parametrize(("batch_size", "steps", "target"), [(1, 1000, 3.0), (10, 5, 0.1)])
def test_calibration_spends_the_budget_and_no_more(batch_size, steps, target):
    run = make_run(batch_size=batch_size, steps=steps, epsilon=target)
    assert run.epsilon() == 0
    assert 1 <= after(2, run).epsilon() / pld(batch_size / 40, run.noise_multiplier, 2, 1e-5) < 1 + 1e-8
    assert 0.99 * target < after(steps, run).epsilon() <= target


@pytest.mark.parametrize(
    ("multiplier", "steps", "delta", "slack"),
    [
        *[(multiplier, 5, 1e-5, 1.001) for multiplier in (0.03, 0.5, 30.0)],
        # Here the accountant's own rounding would give an ε that is too low.
        *[(300.0, 10**5, delta, 1.05) for delta in (1e-10, 1e-12, 1e-14)],
        (30.0, 1000, 1e-11, 1.001),
    ],
)
def test_epsilon_bounds_the_exact_one_of_full_batches(multiplier, steps, delta, slack):
    """Balle and Wang (2018) give δ(ε) of one Gaussian, and several compose to one."""
    mu = math.sqrt(steps) / multiplier

    def excess(e):
        return stats.norm.cdf(mu / 2 - e / mu) - math.exp(e + stats.norm.logcdf(-mu / 2 - e / mu)) - delta

    exact, run = (
        optimize.brentq(excess, 0, 1e4),
        make_run(batch_size=40, noise_multiplier=multiplier, steps=steps, delta=delta),
    )
    assert exact <= after(steps, run).epsilon() < slack * exact
    assert ("RDP" in run.statement()) == (delta < 1e-11)


@pytest.mark.parametrize("multiplier", [0, 1e-9])
def test_no_noise_gives_no_guarantee(multiplier):
    run = after(1, make_run(noise_multiplier=multiplier))
    assert run.epsilon() == math.inf and "no guarantee" in run.statement()


def test_the_statement_reproduces_its_epsilon():
    text = " ".join(after(3, make_run(noise_multiplier=1.25)).statement().split())
    patterns = (
        r"rate (\S+)\)",
        r"multiplier (\S+)\.",
        r"(\d+) of 5 steps",
        r"δ = (\S+)\.",
        r"interval of (\S+),",
    )
    again = pld(*(json.loads(re.search(pattern, text)[1]) for pattern in patterns))
    assert again <= float(re.search(r"ε = (\S+)", text)[1]) < 1.001 * again
    assert "one over" in make_run(delta=0.1).statement() and "one over" not in text


def test_the_budget_ends():
    run = make_run(steps=1)
    run.grad(W)
    with pytest.raises(RuntimeError, match="all 1 steps are taken"):
        run.grad(W)
    for name in "steps", "steps_taken", "noise_multiplier":
        with pytest.raises(AttributeError):
            setattr(run, name, 0)
    for duplicate in copy.copy, copy.deepcopy, pickle.dumps:
        with pytest.raises(TypeError, match="get_state"):
            duplicate(run)


def test_a_resumed_run_goes_on_and_gets_no_budget_back():
    run = make_run(noise_multiplier=1.0)
    start, first = run.get_state(), run.grad(W)
    resumed = make_run(noise_multiplier=1.0, key=keys.from_words(KEY), part_size=3)
    resumed.set_state(json.loads(json.dumps(run.get_state())))
    resumed.set_state(start)
    assert resumed.steps_taken == 1 and resumed.epsilon() == run.epsilon() > 0
    second = run.grad(W)
    np.testing.assert_allclose(resumed.grad(W), second, atol=1e-6)
    assert (first != second).all()


FORMAT_1 = """{"version": 1, "steps_taken": 2, "settings": {"records": 40, "batch_size": 10.0, "steps": 5,
    "delta": 1e-05, "noise_multiplier": 1.2901, "epsilon": 3.0}}"""


def test_the_state_of_format_1_opens_and_is_written_the_same():
    stored = json.loads(FORMAT_1)
    for run in make_run(noise_multiplier=1.2901), make_run(epsilon=3):
        run.set_state(stored)
        assert run.steps_taken == 2
    assert run.get_state() == stored


@pytest.mark.parametrize(("multiplier", "taken"), [(1.27, 0), (1.2901, 1)])
def test_a_stored_multiplier_is_kept_only_if_it_is_in_budget_and_the_first(multiplier, taken):
    stored = json.loads(FORMAT_1.replace("1.2901", str(multiplier)))
    with pytest.raises(ValueError, match=f"noise_multiplier was {multiplier}"):
        after(taken, make_run(epsilon=3)).set_state(stored)


def large_run(records, **settings):
    return make_run(data=np.broadcast_to(np.int32(0), records), **settings)


@pytest.mark.parametrize(
    ("records", "steps", "delta", "target", "best"),
    [(60_000, 14_000, 1e-5, 0.01, 123), (10**6, 200_000, 1e-6, 0.1, 4.22)],
)
def test_a_small_epsilon_gets_no_needless_noise(records, steps, delta, target, best):
    run = large_run(records, batch_size=256, steps=steps, delta=delta, epsilon=target)
    assert best <= run.noise_multiplier < 1.03 * best
    assert (
        pld(256 / records, run.noise_multiplier, steps, delta, 2e-6) <= after(steps, run).epsilon() <= target
    )


def test_a_million_steps_beat_the_rdp_accountant():
    run = after(10**6, large_run(10**7, batch_size=256, steps=10**6, delta=1e-8, noise_multiplier=5))
    step = dp_accounting.PoissonSampledDpEvent(2.56e-5, dp_accounting.GaussianDpEvent(5))
    assert 0.02 < run.epsilon() < dp_accounting.rdp.RdpAccountant().compose(step, 10**6).get_epsilon(1e-8)


TINY_RATE = dict(batch_size=1000, steps=10**4, delta=1e-12, epsilon=0.01)


def test_rounding_gives_no_epsilon_of_zero():
    """The divergence is recomputed here with 60 digits."""
    run = after(10**4, large_run(10**10, **TINY_RATE))
    order = int(re.search(r"order (\d+)", " ".join(run.statement().split()))[1])
    with decimal.localcontext(prec=60):
        q, variance = decimal.Decimal("1e-7"), decimal.Decimal(run.noise_multiplier) ** 2
        weights = (math.comb(order, i) * q**i * (1 - q) ** (order - i) for i in range(order + 1))
        moment = sum(weight * ((i * i - i) / (2 * variance)).exp() for i, weight in enumerate(weights))
        divergence = float(10**4 * moment.ln() / (order - 1))
    exact = divergence + math.log1p(-1 / order) - math.log(1e-12 * order) / (order - 1)
    assert 0.0098 < exact <= run.epsilon() <= 0.01


def test_a_state_keeps_the_noise_that_an_earlier_accountant_gave_it():
    run = large_run(60_000, batch_size=256, steps=14_000, epsilon=0.01)
    settings = run.get_state()["settings"] | {"noise_multiplier": 284.0}
    run.set_state({"version": 1, "steps_taken": 7, "settings": settings})
    assert (run.noise_multiplier, run.steps_taken) == (284, 7)

    run = large_run(10**10, **TINY_RATE)
    settings = run.get_state()["settings"] | {"noise_multiplier": 4.0}
    with pytest.warns(UserWarning, match="keeps its stored noise_multiplier of 4.0, but that gives ε = 0.03"):
        run.set_state({"version": 1, "steps_taken": 7, "settings": settings})
    assert run.noise_multiplier == 4


@pytest.mark.parametrize("others", [3, 5])
def test_the_steps_of_two_runs_both_count(others):
    run, states = make_run(noise_multiplier=1.0), []
    for _ in range(2):
        states.append(run.get_state())
        run.grad(W), run.grad(W)
    for state in states:
        run.set_state(state)
    assert run.steps_taken == 4
    foreign = after(others, make_run(noise_multiplier=1.0)).get_state()
    with pytest.warns(UserWarning, match=f"{4 + others} are now counted"):
        run.set_state(foreign)
    run.set_state(foreign)
    assert run.epsilon() == pytest.approx(pld(0.25, 1.0, 4 + others, 1e-5), rel=1e-6)
    # Older releases refuse version 2, where they would take so many steps for a broken state.
    resumed, stored = make_run(noise_multiplier=1.0), json.loads(json.dumps(run.get_state()))
    resumed.set_state(stored)
    assert (stored["version"], resumed.steps_taken) == (2, 4 + others)


def test_a_key_gives_the_same_run_in_every_release():
    assert np.flatnonzero(counts(make_run())).tolist() == [4, 11, 15, 25, 27, 29, 30, 33, 35, 38]
    np.testing.assert_allclose(
        make_run(noise_multiplier=1.0).grad(W)[:3], [0.11054, 0.00111, -0.04655], atol=1e-5
    )


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: make_run(batch_size=5, steps=6).get_state(), "batch_size was 5.0, and is 10.0; steps was 6"),
        (lambda: make_run(data=np.arange(41)).get_state(), "records was 41"),
        (lambda: make_run(delta=1e-6).get_state(), "delta was"),
        (lambda: json.loads(FORMAT_1), "noise_multiplier was 1.2901.*epsilon was 3.0"),
        (lambda: {"version": 3}, "version 3.*Upgrade"),
        (lambda: FORMAT_1, "json.loads"),
        (lambda: {"version": 1, "settings": {}}, "settings lack"),
        *[
            (lambda n=n: make_run().get_state() | {"steps_taken": n}, "steps_taken is")
            for n in (-1, 6, 1.5, None)
        ],
    ],
)
def test_a_state_that_does_not_fit_is_refused(state, message):
    run = make_run()
    with pytest.raises(ValueError, match=message):
        run.set_state(state())
    assert run.steps_taken == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"delta": x}, "delta is") for x in (0, 1, math.nan, "1e-5")],
        *[({"epsilon": x}, "epsilon is") for x in (0, -1, math.inf, math.nan)],
        *[({"batch_size": x}, "batch_size is") for x in (0, 41, math.inf)],
        *[({"steps": x}, "steps is") for x in (0, 2.5, True)],
        *[({"noise_multiplier": x}, "noise_multiplier is") for x in (-1, math.inf, math.nan)],
        ({"epsilon": 1e-9}, "no noise reaches"),
        ({"epsilon": 0.01, "delta": 1e-30}, "no noise reaches"),
        ({"epsilon": 1.0, "noise_multiplier": 1.0}, "exactly one"),
        ({"noise_multiplier": None}, "exactly one"),
        ({"rule": lambda squared: 1.0}, "PrivateRun: the rule has no sensitivity"),
        ({"rule": pergrad.clip(math.inf), "epsilon": 1.0}, "infinite"),
        ({"key": jax.random.key(0)}, "secret_key"),
        ({"key": 0}, "secret_key"),
        ({"part_size": 0}, "part_size is 0"),
        ({"in_axes": 1}, "in_axes is not one of its options"),
        ({"microbatch_size": 0}, "microbatch_size is 0"),
        ({"sharding": jax.P("data")}, "NamedSharding"),
        (
            {"part_size": 6, "sharding": jax.NamedSharding(jax.make_mesh((4,), "a"), jax.P("a"))},
            "multiple of 4",
        ),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_run(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: jax.jit(run.grad)(W), "under jit"),
        (lambda run: jax.jit(lambda: run.grad(W))(), "under jit"),
        (lambda run: jax.lax.scan(lambda *_: (0, run.grad(W)), 0, length=2), "under jit"),
        (lambda run: jax.vmap(lambda _: run.grad(W))(W), "under jit"),
        (lambda run: jax.grad(lambda w: run.grad(w).sum())(W), "under jit"),
        (lambda run: run.grad(W, example_weights=W), "example_weights"),
        (lambda run: run.grad(W, {1}), "cannot be hashed"),
        (lambda run: run.grad(W, 1), "positional argument"),
        (lambda run: run.grad(jnp.zeros(40, int)), "no floating-point array"),
    ],
)
def test_a_bad_call_spends_no_step(call, message):
    run = make_run()
    with pytest.raises((TypeError, RuntimeError), match=message):
        call(run)
    assert run.steps_taken == 0


def test_two_steps_cannot_run_at_once():
    run = make_run(data=Source(40, lambda i: run.grad(W)))
    with pytest.raises(RuntimeError, match="already under way"):
        run.grad(W)


def test_the_missing_accountant_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dp_accounting", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[private\]"'):
        make_run()
