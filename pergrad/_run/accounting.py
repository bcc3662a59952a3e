"""ε of a run, from dp-accounting, and the noise or the number of steps that gives an ε.

It is the lesser of two upper bounds: that of the PLD accountant, and that of the RDP accountant. Each has an
allowance for its own rounding.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from pergrad._run.events import Earlier, library, of_steps

_LEAST_NOISE, _MOST_NOISE = 0.01, 1e5
"""The multipliers that are accounted for. Below the least, ε is taken to be infinite."""
_LEAST_EPSILON, _MOST_STEPS = 1e-4, 10**9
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


def check(earlier: Earlier) -> None:
    for mechanism, _ in earlier.mechanisms:
        if not 0 <= _noise_of(mechanism) < math.inf:
            raise ValueError(
                f"PrivateRun: after holds {mechanism}. Pass a finite noise_multiplier of 0 or more."
            )
    dp, event = library(), earlier.followed_by(library().NoOpDpEvent())
    if earlier.count and not (
        dp.pld.PLDAccountant().supports(event) or dp.rdp.RdpAccountant().supports(event)
    ):
        raise ValueError(
            f"PrivateRun: after is {earlier.events}, which neither the PLD nor the RDP accountant of "
            "dp-accounting can compose for adding or removing a record. Describe it by events that one of "
            "them takes, such as GaussianDpEvent, LaplaceDpEvent and PoissonSampledDpEvent."
        )


def _noise_of(event: Any) -> float:
    """Its multiplier, or 1 if it has none."""
    return _noise_of(event.event) if hasattr(event, "event") else float(getattr(event, "noise_multiplier", 1))


def grid(rate: float, multiplier: float, steps: int, earlier: Earlier) -> float:
    """The PLD accountant's `value_discretization_interval`. Any grid gives an upper bound on ε.

    It is as fine as any of the mechanisms wants, and coarser only where that takes too many points.
    """
    gaussians = [_as_gaussian(event, count) for event, count in earlier.mechanisms]
    wanted, widths = zip(
        *(_resolution(*x) for x in [(rate, multiplier, steps), *gaussians] if x), strict=True
    )
    finest = _USUAL_GRID if None in gaussians else min(wanted)
    return float(max(finest, 10.0 ** math.ceil(math.log10(math.hypot(*widths) / _MOST_POINTS))))


def _as_gaussian(event: Any, count: int) -> tuple[float, float, int] | None:
    """Its rate, multiplier and steps, if it is a Gaussian mechanism on all the records or on a sample."""
    dp = library()
    rate, event = (
        (event.sampling_probability, event.event)
        if isinstance(event, dp.PoissonSampledDpEvent)
        else (1, event)
    )
    return (rate, event.noise_multiplier, count) if isinstance(event, dp.GaussianDpEvent) else None


def _resolution(rate: float, multiplier: float, steps: int) -> tuple[float, float]:
    """The interval that a mechanism wants, and the width of the losses to cover.

    Half the deviation of one step's privacy loss adds about 2% to ε. The width is ten deviations on either
    side, for one step and for all.
    """
    shift = 1 / min(max(multiplier, _LEAST_NOISE), _MOST_NOISE)
    variance_if_small = rate**2 * math.expm1(min(shift**2, 100))
    variance_if_large = rate * (shift**2 / 2 + shift) ** 2
    deviation = max(math.sqrt(min(variance_if_small, variance_if_large)), 2 * _FINEST_GRID)
    wanted = min(10.0 ** math.floor(math.log10(deviation / 2)), _USUAL_GRID)
    return wanted, max(_largest_loss(rate, multiplier), 20 * math.sqrt(steps) * deviation)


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
def bound(
    rate: float, multiplier: float, steps: int, delta: float, earlier: Earlier, interval: float
) -> Bound:
    """For adding or removing one record. The PLD accountant uses a grid of that `interval`."""
    multipliers = [*([multiplier] if steps else []), *(_noise_of(event) for event, _ in earlier.mechanisms)]
    has_no_noise = any(x < _LEAST_NOISE for x in multipliers)
    if has_no_noise or not (count := steps + earlier.count):
        return Bound(math.inf if has_no_noise else 0.0, _name_of_pld(interval))
    event = _event(rate, multiplier, steps, earlier)
    if (
        pld_is_swamped(count, delta)
        or interval > _COARSEST_GRID
        or not library().pld.PLDAccountant().supports(event)
    ):
        return _by_rdp(event, count, delta, _LOWEST_ORDER)
    # Where the lowest orders are best, ε is large and the PLD accountant far ahead. They are also slow.
    return min(_by_pld(event, count, delta, interval), _by_rdp(event, count, delta, lowest=3))


def _event(rate: float, multiplier: float, steps: int, earlier: Earlier) -> Any:
    own = of_steps(rate, min(multiplier, _MOST_NOISE), steps) if steps else library().NoOpDpEvent()
    return earlier.followed_by(own)


def _name_of_pld(interval: float) -> str:
    return f"its PLD accountant with a discretisation interval of {interval:g}"


def _by_pld(event: Any, steps: int, delta: float, interval: float) -> Bound:
    """What `PLDAccountant` gives for the event."""
    dp, rounding = library(), _pld_rounding(steps)
    if isinstance(event, dp.SelfComposedDpEvent):
        epsilon = _one_step(event.event, interval).self_compose(steps).get_epsilon_for_delta(delta - rounding)
    else:
        accountant = dp.pld.PLDAccountant(value_discretization_interval=interval)
        epsilon = accountant.compose(event).get_epsilon(delta - rounding)
    name = f"{_name_of_pld(interval)}, at δ less {rounding:.3g} for rounding"
    return Bound(math.inf if math.isnan(epsilon) else float(epsilon), name)


def _one_step(step: Any, interval: float) -> Any:
    """Its privacy loss distribution, in the dense form."""
    pld = library().pld
    distribution = pld.privacy_loss_distribution.from_gaussian_mechanism(
        step.event.noise_multiplier,
        value_discretization_interval=interval,
        sampling_prob=step.sampling_probability,
    )
    # A small distribution is held as a dict, and composing that starts with the integer `size**steps`, which
    # takes seconds. Composed with a dense certainty of no loss, it is dense.
    no_loss = pld.pld_pmf.DensePLDPmf(interval, 0, np.ones(1), infinity_mass=0, pessimistic_estimate=True)
    return distribution.compose(pld.privacy_loss_distribution.PrivacyLossDistribution(no_loss), 0)


def _by_rdp(event: Any, steps: int, delta: float, lowest: int) -> Bound:
    """Every order gives a bound. Walk towards the best, in ever smaller strides."""
    dp = library()
    if not dp.rdp.RdpAccountant().supports(event):
        return Bound(math.inf, "its RDP accountant, which cannot compose these events")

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


def calibrate(rate: float, steps: int, delta: float, earlier: Earlier, target: float) -> float:
    """A multiplier of five digits whose ε is at most `target`. It has at most 1% to spare."""

    def by_rdp(multiplier: float) -> float:
        return _by_rdp(_event(rate, multiplier, steps, Earlier()), steps, delta, lowest=3).epsilon / target

    def share_spent(multiplier: float, coarser: int = 1) -> float:
        """A coarser grid is taken only where the true one is slow, for its many points."""
        interval = grid(rate, multiplier, steps, earlier)
        if _largest_loss(rate, multiplier) / interval > _QUICK_POINTS:
            interval *= coarser
        return bound(rate, multiplier, steps, delta, earlier, interval).epsilon / target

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


def most_steps(rate: float, multiplier: float, delta: float, earlier: Earlier, target: float) -> int:
    """The most whose ε is at most `target`."""
    from scipy import optimize

    allowed, too_many = 0, _MOST_STEPS + 1

    def excess(count: float) -> float:
        nonlocal allowed, too_many
        steps = round(count)
        spent = bound(rate, multiplier, steps, delta, earlier, grid(rate, multiplier, steps, earlier)).epsilon
        if allowed < steps < too_many:
            allowed, too_many = (steps, too_many) if spent <= target else (allowed, steps)
        return min(spent / target, 10) ** 2 - 1  # Nearly linear in the steps.

    if excess(1) > 0:
        raise ValueError(
            f"PrivateRun: one step with noise_multiplier={multiplier} spends more than epsilon={target} at "
            f"delta={delta}. Pass more noise, a larger epsilon or delta, or a smaller batch_size."
        )
    while allowed < _MOST_STEPS < too_many:
        excess(min(16 * allowed, _MOST_STEPS))
    if too_many > allowed + 1:
        optimize.brentq(excess, allowed, too_many, xtol=0.5)
    while too_many > allowed + 1:
        excess((allowed + too_many) // 2)
    return allowed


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
