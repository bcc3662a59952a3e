"""An attack on the released gradients, whose success gives a lower bound on ε.

Each canary has a coordinate of its own, and a gradient far over the bound. As many coordinates have none.
A threshold on a coordinate's total over the steps guesses which it is. (ε, δ)-privacy implies
`TPR ≤ exp(ε) · FPR + δ`, and Clopper-Pearson intervals bound both rates.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pergrad._run import poisson, release
from tests.run.common import make_run

CANARIES, DELTA, STATED = 40_000, 1e-3, 2.0


def lower_bound_on_epsilon():
    settings = dict(batch_size=0.9 * CANARIES, steps=2, epsilon=STATED, delta=DELTA, part_size=4096)
    run = make_run(lambda w, ids: 100 * w[ids].sum(), np.arange(CANARIES), **settings)
    totals = sum(np.asarray(run.grad(jnp.zeros(2 * CANARIES))) for _ in range(run.steps))
    assert 0.99 * STATED < run.epsilon() <= STATED
    present, absent = totals.reshape(2, -1)
    thresholds = np.array([1.5, 2, 2.5, 3]) * absent.std()
    true, false = ((x > thresholds[:, None]).sum(1) for x in (present, absent))
    risk = 0.01 / (2 * len(thresholds))
    least_tpr = stats.beta.ppf(risk, true, CANARIES - true + 1)
    most_fpr = stats.beta.ppf(1 - risk, false + 1, CANARIES - false)
    return np.log((least_tpr - DELTA) / most_fpr).max()


def test_the_attack_has_power_and_stays_under_the_stated_epsilon():
    assert 0.7 * STATED < lower_bound_on_epsilon() < STATED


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
