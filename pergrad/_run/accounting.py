"""ε of the Poisson-sampled Gaussian mechanism, from dp-accounting, and the noise that gives an ε."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from types import ModuleType
from typing import NamedTuple

_LEAST_NOISE, _MOST_NOISE = 0.01, 1e5
"""The multipliers that are accounted for. Below the least, ε is taken to be infinite."""
_FINEST_GRID, _COARSEST_GRID, _MOST_POINTS = 1e-4, 10, 4e5
_ROUNDING_PER_STEP = 4e-16
"""The PLD accountant's Fourier transforms were seen to move δ by up to a quarter of this for each step."""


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
    """The accountant's `value_discretization_interval`: its default, unless that takes too many points.

    Any grid gives an upper bound on ε, so the widths here only keep the time to seconds. They are ten
    deviations of the privacy loss on either side, for one step and for all.
    """
    shift = 1 / max(multiplier, _LEAST_NOISE)
    one_step = shift**2 / 2 + 10 * shift
    variance_if_small = rate**2 * math.expm1(min(shift**2, 100))
    variance_if_large = rate * (shift**2 / 2 + shift) ** 2
    all_steps = 20 * math.sqrt(steps * min(variance_if_small, variance_if_large))
    least_interval = max(one_step, all_steps) / _MOST_POINTS
    return 10.0 ** math.ceil(math.log10(max(least_interval, _FINEST_GRID)))


@lru_cache(maxsize=256)
def bound(rate: float, multiplier: float, steps: int, delta: float, interval: float) -> Bound:
    """For adding or removing one record. The PLD accountant uses a grid of that `interval`."""
    by_pld = f"its PLD accountant with a discretisation interval of {interval:g}"
    if steps == 0 or multiplier < _LEAST_NOISE:
        return Bound(math.inf if steps else 0.0, by_pld)
    dp = library()
    step = dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(min(multiplier, _MOST_NOISE)))
    rounding = _ROUNDING_PER_STEP * (steps + 10)
    if rounding > delta / 2 or interval > _COARSEST_GRID:
        return Bound(
            float(dp.rdp.RdpAccountant().compose(step, steps).get_epsilon(delta)), "its RDP accountant"
        )
    accountant = dp.pld.PLDAccountant(dp.NeighboringRelation.ADD_OR_REMOVE_ONE, interval)
    epsilon = float(accountant.compose(step, steps).get_epsilon(delta - rounding))
    return Bound(epsilon, f"{by_pld}, at δ less {rounding:.3g} for rounding")


def calibrate(rate: float, steps: int, delta: float, target: float) -> float:
    """A multiplier of five digits whose ε is at most `target`. It has about 0.3% to spare, or less."""

    def share_spent(multiplier: float, coarser: int) -> float:
        interval = coarser * grid(rate, multiplier, steps)
        return bound(rate, multiplier, steps, delta, interval).epsilon / target

    found = 1.0
    # Coarse grids are fast, and leave the true one little or nothing to do.
    for coarser, tolerance in (100, 3e-4), (10, 3e-4), (1, 3e-3):
        found = _search(partial(share_spent, coarser=coarser), found, tolerance)
    if target < _FINEST_GRID or not share_spent(found, 1) <= 1:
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
    near = far = guess
    factor = 1.01 if excess(guess) > 0 else 1 / 1.01
    while excess(far) * excess(guess) > 0:
        if rounded(far * factor) == far:
            return far
        near, far, factor = far, rounded(far * factor), factor**2
    found = far if excess(far) == 0 else rounded(optimize.brentq(excess, near, far, rtol=tolerance / 3))
    while share_spent(found) > 1 and found < _MOST_NOISE:
        found = rounded(found * (1 + tolerance / 3))
    return found
