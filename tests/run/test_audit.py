"""An attack on the released gradients, whose success gives a lower bound on ε.

Each canary has a coordinate of its own, and a gradient far over the bound. As many coordinates have none.
A threshold on a coordinate's total over the steps guesses which it is. (ε, δ)-privacy implies
`TPR ≤ exp(ε) · FPR + δ`, and Clopper-Pearson intervals bound both rates.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pergrad._run import poisson, randomness, release
from tests.run.common import KEY, make_run

CANARIES, DELTA, STATED = 40_000, 1e-3, 2.0


def lower_bound_on_epsilon():
    settings = dict(batch_size=0.9 * CANARIES, steps=2, epsilon=STATED, delta=DELTA, part_size=4096)
    run = make_run(lambda w, ids: 100 * w[ids].sum(), np.arange(CANARIES), **settings)
    totals = sum(np.asarray(run.grad(jnp.zeros(2 * CANARIES))) for _ in range(run.steps))
    assert 0.99 * STATED < run.epsilon() <= STATED
    return from_scores(*totals.reshape(2, -1))


def from_scores(present, absent):
    thresholds = absent.mean() + np.array([1.5, 2, 2.5, 3]) * absent.std()
    true, false = ((x > thresholds[:, None]).sum(1) for x in (present, absent))
    risk = 0.01 / (2 * len(thresholds))
    least_tpr = stats.beta.ppf(risk, true, len(present) - true + 1)
    most_fpr = stats.beta.ppf(1 - risk, false + 1, len(absent) - false)
    return np.log((least_tpr - DELTA) / most_fpr).max()


def test_the_attack_has_power_and_stays_under_the_stated_epsilon():
    assert 0.7 * STATED < lower_bound_on_epsilon() < STATED


def lower_bound_from_all_releases(steps=4000):
    """One step's ε, from each step's gradient and metrics together. A blank record stands for an absent one.

    The canary moves the gradient and three of the four metrics as far as it can.
    """

    def loss(w, x):
        return (100 * w * x + 100 * x).sum()

    def scores(canary):
        monitored = dict(monitor={"loss": (0, 1), "norm": (0, 1)}, monitor_share=0.5)
        settings = dict(batch_size=1, steps=steps, noise_multiplier=multiplier, key=KEY + int(canary))
        run = make_run(loss, np.float32([canary]), **settings, **monitored)
        for _ in range(steps):
            gradient, metrics = float(run.grad(w)), run.metrics()
            yield gradient, sum(metrics[name].mean for name in ("loss", "norm", "clipped")) / 3

    w, multiplier = (
        jnp.zeros(()),
        make_run(batch_size=40, steps=1, epsilon=STATED, delta=DELTA).noise_multiplier,
    )
    present, absent = np.array([*scores(1)]), np.array([*scores(0)])
    return from_scores(present @ (1 / absent.var(0)), absent @ (1 / absent.var(0)))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1, 0.3])
def test_an_attack_on_the_metrics_too_succeeds_only_if_their_noise_is_too_small(noise, monkeypatch):
    monkeypatch.setattr(randomness, "normal", lambda *args, normal=randomness.normal: noise * normal(*args))
    found = lower_bound_from_all_releases()
    assert 0.4 * STATED < found < STATED if noise == 1 else found > STATED


def too_little_noise(monkeypatch):
    def weaker(rule, *, noise_multiplier, add_dp_noise=release.add_dp_noise, **options):
        return add_dp_noise(rule, noise_multiplier=0.7 * noise_multiplier, **options)

    monkeypatch.setattr(release, "add_dp_noise", weaker)


def records_counted_twice(monkeypatch):
    monkeypatch.setattr(poisson, "sample", lambda *args, sample=poisson.sample: np.repeat(sample(*args), 2))


@pytest.mark.slow
@pytest.mark.parametrize("plant", [too_little_noise, records_counted_twice])
def test_the_attack_finds_a_planted_fault(plant, monkeypatch):
    plant(monkeypatch)
    assert lower_bound_on_epsilon() > STATED
