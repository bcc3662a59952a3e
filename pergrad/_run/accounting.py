"""ε of a run, from dp-accounting, and the noise that gives an ε.

It is the lesser of two upper bounds: that of the PLD accountant, and that of the RDP accountant. Each has an
allowance for its own rounding.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_LEAST_NOISE, _MOST_NOISE = 0.01, 1e5
"""The multipliers that are accounted for. Below the least, ε is taken to be infinite."""
_LEAST_EPSILON = 1e-4
_USUAL_GRID, _FINEST_GRID, _COARSEST_GRID, _MOST_POINTS = 1e-4, 1e-9, 10, 4e5
_QUICK_POINTS = 2e4
_ROUNDING_PER_STEP = 4e-16
"""The PLD accountant's Fourier transforms were seen to move δ by up to a quarter of this for each step."""
_LOWEST_ORDER, _HIGHEST_ORDER = -4, 12
"""The RDP accountant's orders are 1 + 2**k, for k between these. An order takes time in proportion to it."""


class Bound(NamedTuple):
    """An upper bound on ε, and the words that say how to compute it again."""

    epsilon: float
    accountant: str


def library() -> ModuleType:
    try:
        import dp_accounting
    except ImportError as error:
        raise ImportError(
            "PrivateRun needs dp-accounting, which is the extra pergrad[private]. Run "
            'pip install dp-accounting, or in a clone of pergrad, pip install ".[private]".'
        ) from error
    return dp_accounting


def grid(rate: float, multiplier: float, steps: int) -> float:
    """The PLD accountant's `value_discretization_interval`. Any grid gives an upper bound on ε.

    Half the deviation of one step's privacy loss adds about 2% to ε. The grid is coarser only where that
    takes too many points, to cover ten deviations on either side for one step and for all.
    """
    shift = 1 / min(max(multiplier, _LEAST_NOISE), _MOST_NOISE)
    variance_if_small = rate**2 * math.expm1(min(shift**2, 100))
    variance_if_large = rate * (shift**2 / 2 + shift) ** 2
    deviation = max(math.sqrt(min(variance_if_small, variance_if_large)), 2 * _FINEST_GRID)
    wanted = min(10.0 ** math.floor(math.log10(deviation / 2)), _USUAL_GRID)

    all_steps = 20 * math.sqrt(steps) * deviation
    widest = max(_largest_loss(rate, multiplier), all_steps)
    return max(wanted, 10.0 ** math.ceil(math.log10(widest / _MOST_POINTS)))


def _largest_loss(rate: float, multiplier: float) -> float:
    """One step's privacy loss, where the noise is ten deviations out."""
    shift = 1 / min(max(multiplier, _LEAST_NOISE), _MOST_NOISE)
    unsampled = shift**2 / 2 + 10 * shift
    return math.log1p(rate * math.expm1(unsampled)) if unsampled < 100 else unsampled


def pld_is_swamped(steps: int, delta: float) -> bool:
    """Whether the PLD accountant's rounding is too large beside δ."""
    return _pld_rounding(steps) > delta / 2


def _pld_rounding(steps: int) -> float:
    return _ROUNDING_PER_STEP * (steps + 10)


@lru_cache(maxsize=256)
def bound(rate: float, multiplier: float, steps: int, delta: float, interval: float) -> Bound:
    """For adding or removing one record. The PLD accountant uses a grid of that `interval`."""
    if steps == 0 or multiplier < _LEAST_NOISE:
        return Bound(math.inf if steps else 0.0, _name_of_pld(interval))
    event = _event(rate, multiplier, steps)
    if pld_is_swamped(steps, delta) or interval > _COARSEST_GRID:
        return _by_rdp(event, steps, delta, _LOWEST_ORDER)
    # Where the lowest orders are best, ε is large and the PLD accountant far ahead. They are also slow.
    return min(_by_pld(event, steps, delta, interval), _by_rdp(event, steps, delta, lowest=3))


def _event(rate: float, multiplier: float, steps: int) -> Any:
    dp = library()
    step = dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(min(multiplier, _MOST_NOISE)))
    return dp.SelfComposedDpEvent(step, steps)


def _name_of_pld(interval: float) -> str:
    return f"its PLD accountant with a discretisation interval of {interval:g}"


def _by_pld(event: Any, steps: int, delta: float, interval: float) -> Bound:
    """What `PLDAccountant` gives for the event."""
    pld, rounding, step = library().pld, _pld_rounding(steps), event.event
    one_step = pld.privacy_loss_distribution.from_gaussian_mechanism(
        step.event.noise_multiplier,
        value_discretization_interval=interval,
        sampling_prob=step.sampling_probability,
    )
    # A small distribution is held as a dict, and composing that starts with the integer `size**steps`, which
    # takes seconds. Composed with a dense certainty of no loss, it is dense.
    no_loss = pld.pld_pmf.DensePLDPmf(interval, 0, np.ones(1), infinity_mass=0, pessimistic_estimate=True)
    dense = one_step.compose(pld.privacy_loss_distribution.PrivacyLossDistribution(no_loss), 0)
    epsilon = float(dense.self_compose(steps).get_epsilon_for_delta(delta - rounding))
    name = f"{_name_of_pld(interval)}, at δ less {rounding:.3g} for rounding"
    return Bound(math.inf if math.isnan(epsilon) else epsilon, name)


def _by_rdp(event: Any, steps: int, delta: float, lowest: int) -> Bound:
    """Every order gives a bound. Walk towards the best, in ever smaller strides."""
    dp = library()

    @cache
    def at(power: float) -> Bound:
        order = 1 + 2**power if power < 3 else 1 + round(2**power)
        (divergence,) = dp.rdp.RdpAccountant([order]).compose(event).rdp
        # A divergence that rounding has made negative, or too small, would give ε = 0.
        rounding = steps * (1e-12 + 1e-15 * order * math.log(order)) / (order - 1)
        epsilon, _ = dp.rdp.compute_epsilon([order], [max(divergence, 0) + rounding], delta)
        name = f"its RDP accountant at the order {order:g}, with {rounding:.3g} added for rounding"
        return Bound(math.inf if math.isnan(divergence) else float(epsilon), name)

    best, stride = 4.0, 1.0
    while stride >= 1 / 32:
        near = [k for k in (best, best - stride, best + stride) if lowest <= k <= _HIGHEST_ORDER]
        better = min(near, key=lambda k: at(k).epsilon)
        best, stride = better, stride / 2 if better == best else stride
    return at(best)


def calibrate(rate: float, steps: int, delta: float, target: float) -> float:
    """A multiplier of five digits whose ε is at most `target`. It has at most 1% to spare."""

    def by_rdp(multiplier: float) -> float:
        return _by_rdp(_event(rate, multiplier, steps), steps, delta, lowest=3).epsilon / target

    def share_spent(multiplier: float, coarser: int = 1) -> float:
        """A coarser grid is taken only where the true one is slow, for its many points."""
        interval = grid(rate, multiplier, steps)
        if _largest_loss(rate, multiplier) / interval > _QUICK_POINTS:
            interval *= coarser
        return bound(rate, multiplier, steps, delta, interval).epsilon / target

    # Each search starts from a quicker one's result. The RDP accountant asks for about 7% more noise.
    found = 0.93 * _search(by_rdp, 1.0, tolerance=3e-2)
    found = _search(partial(share_spent, coarser=10), found, tolerance=3e-3)
    found = _search(share_spent, found, tolerance=1e-2)
    if target < _LEAST_EPSILON or not share_spent(found) <= 1:
        raise ValueError(
            f"PrivateRun: no noise reaches epsilon={target} at delta={delta} in {steps} steps, as far as the "
            "accountant can show. Pass a larger epsilon or delta, fewer steps, or a smaller batch_size."
        )
    return found


def _search(share_spent: Callable[[float], float], guess: float, tolerance: float) -> float:
    """The multiplier that spends just under the whole budget, or else the least or the most noise."""
    from scipy import optimize

    def rounded(multiplier: float) -> float:
        return float(f"{min(max(multiplier, _LEAST_NOISE), _MOST_NOISE):.5g}")

    def excess(multiplier: float) -> float:
        """Finite, and 0 for every multiplier that will do, so that the search ends at the first."""
        share = share_spent(rounded(multiplier))
        return 0.0 if 1 - tolerance <= share <= 1 else min(share, 10) - (1 - tolerance / 2)

    # Step away from the guess, further each time, until the root is bracketed.
    near = far = guess = rounded(guess)
    factor = 1.04 if excess(guess) > 0 else 1 / 1.04
    while excess(far) * excess(guess) > 0:
        if rounded(far * factor) == far:
            return far
        near, far, factor = far, rounded(far * factor), factor**2
    found = far if excess(far) == 0 else rounded(optimize.brentq(excess, near, far, rtol=tolerance / 3))
    while share_spent(found) > 1 and found < _MOST_NOISE:
        found = rounded(found * (1 + tolerance / 3))
    return found
