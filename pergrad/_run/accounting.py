"""ε of the Poisson-sampled Gaussian mechanism, from dp-accounting's PLD accountant, and its inverse."""

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

_LEAST_NOISE, _MOST_NOISE = 0.01, 1e5
"""The multipliers that are accounted for. Below the least, ε is taken to be infinite."""
_LEAST_DELTA = 1e-14
"""Below this, δ is lost in the rounding of the accountant's Fourier transforms."""
_FINEST_GRID, _MOST_POINTS = 1e-4, 4e5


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

    Any grid gives an upper bound on ε. The widths here are rough, and only keep the time to seconds.
    """
    shift = 1 / max(multiplier, _LEAST_NOISE)
    one_step = shift**2 / 2 + 10 * shift
    variance = min(rate**2 * math.expm1(min(shift**2, 100)), rate * (shift**2 / 2 + shift) ** 2)
    width = max(one_step, 20 * math.sqrt(steps * variance), _FINEST_GRID)
    return max(10.0 ** math.ceil(math.log10(width / _MOST_POINTS)), _FINEST_GRID)


@lru_cache(maxsize=256)
def epsilon(rate: float, multiplier: float, steps: int, delta: float, interval: float) -> float:
    """An upper bound for adding or removing one record, on a grid of that `interval`."""
    if steps == 0:
        return 0.0
    if multiplier < _LEAST_NOISE or delta < _LEAST_DELTA or interval > 10:
        return math.inf
    dp = library()
    step = dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(min(multiplier, _MOST_NOISE)))
    accountant = dp.pld.PLDAccountant(dp.NeighboringRelation.ADD_OR_REMOVE_ONE, interval)
    return float(accountant.compose(step, steps).get_epsilon(delta))


def calibrate(rate: float, steps: int, delta: float, target: float) -> float:
    """A multiplier of five digits whose ε is at most `target`. It has about 0.3% to spare, or less."""
    multiplier = 1.0
    # Coarse grids are fast, and leave the true one little or nothing to do.
    for coarser, tolerance in (100, 3e-4), (10, 3e-4), (1, 3e-3):

        def spent(multiplier: float, coarser: int = coarser) -> float:
            return epsilon(rate, multiplier, steps, delta, coarser * grid(rate, multiplier, steps)) / target

        multiplier = _search(spent, multiplier, tolerance)
    if target < _FINEST_GRID or not spent(multiplier) <= 1:
        raise ValueError(
            f"PrivateRun: no noise reaches epsilon={target} at delta={delta} in {steps} steps, as far as the "
            "accountant can show. Pass a larger epsilon or delta, fewer steps, or a smaller batch_size."
        )
    return multiplier


def _search(spent: Callable[[float], float], guess: float, tolerance: float) -> float:
    """The multiplier at which the share of the budget that is `spent` is just under 1, or else a limit."""
    from scipy import optimize

    def rounded(multiplier: float) -> float:
        return float(f"{min(max(multiplier, _LEAST_NOISE), _MOST_NOISE):.5g}")

    def excess(multiplier: float) -> float:
        share = spent(rounded(multiplier))
        return 0.0 if 1 - tolerance <= share <= 1 else min(share, 10) - (1 - tolerance / 2)

    near = far = guess
    factor = 1.01 if excess(guess) > 0 else 1 / 1.01
    while excess(far) * excess(guess) > 0:
        if rounded(far * factor) == far:
            return far
        near, far, factor = far, rounded(far * factor), factor**2
    found = far if excess(far) == 0 else rounded(optimize.brentq(excess, near, far, rtol=tolerance / 3))
    while spent(found) > 1 and found < _MOST_NOISE:
        found = rounded(found * (1 + tolerance / 3))
    return found
