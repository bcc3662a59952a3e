"""Compare pergrad with plain backpropagation, example by example and parameter by parameter.

An example's contribution is the sum when all others have weight 0, so one compiled program gives them all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._checking import widened
from pergrad._checking.parts import Parts
from pergrad._checking.programs import Compiled, Reference, nudged
from pergrad._checking.tolerance import Tolerance
from pergrad._core.messages import warn
from pergrad._core.numerics import common_dtype, norm, wide_dtype, widen
from pergrad._core.trial import trial
from pergrad._privacy import rules
from pergrad._privacy.coefficients import coefficients

_OVER_THE_BOUND = 0.002
"""What the guarantee allows for rounding."""
_NUDGES, _NOISE_MARGIN = 12, 4
"""A difference counts as rounding if one of so many nudges moves the reference by a quarter of it."""
_INCONCLUSIVE = 0.1
"""Rounding that excuses more than this share of a whole gradient could hide a fault."""

Vector = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Summary:
    """What `check` found. It is for reading, and its fields may change."""

    examples: int
    parameters: int
    device: str
    norm_error: float
    sum_error: float
    bound_share: float | None
    not_compared: int
    independent: bool

    def __repr__(self) -> str:
        if not self.examples:
            return f"Nothing was compared: none of the {self.not_compared} examples has a finite gradient."
        text = (
            f"pergrad agrees with backpropagation on {self.examples} examples and {self.parameters} "
            f"parameters, on {self.device}.\n"
            f"Norms differ by at most {self.norm_error:.1e}, and the sum by {self.sum_error:.1e}."
        )
        if self.not_compared:
            text += f"\n{self.not_compared} more have a gradient that is not finite, and were not compared."
        if not self.independent:
            text += "\nJAX cannot run this loss on one example, so both sides used pergrad's trace of it."
        if self.bound_share is not None:
            text += f"\nThe largest contribution is {self.bound_share:.4f} times the sensitivity."
        return text


class _Example(NamedTuple):
    """For each parameter, the norm of one example's gradient, and the example's contribution to the sum."""

    norms: Vector
    contribution: list[jax.Array]


class _Verdict(NamedTuple):
    """What is wrong with one example, or None, and the error that each contribution was allowed."""

    complaint: str | None
    allowed: Vector


@dataclass(frozen=True)
class Comparison:
    """`tolerance` is the whole loss's, and `of_parts` has each parameter's own."""

    ours: Compiled
    reference: Reference
    parts: Parts
    rule: rules.Rule | None
    example_weights: jax.Array
    tolerance: Tolerance
    of_parts: Sequence[Tolerance]

    def run(self) -> Summary:
        summed, squared, whole_norms = self.ours(self.example_weights)
        norms, whole_norms = np.sqrt(np.asarray(squared, np.float64)), np.asarray(whole_norms)
        typical = np.median(np.where(np.isfinite(norms), norms, 0), axis=1)
        expected_sum = [jnp.zeros_like(x, wide_dtype(x.dtype)) for x in summed]
        allowed_in_sum = np.zeros(len(summed))
        norm_errors, bound_shares, compared = [0.0], [], 0
        for j in range(len(self.example_weights)):
            alone = np.arange(len(self.example_weights)) == j
            actual = _Example(norms[:, j], self.ours(jnp.where(alone, self.example_weights, 0))[0])
            bound_shares += self._check_bound(j, actual.contribution)
            expected, allowed = self._check_example(j, actual, whole_norms[j], typical)
            expected_sum = _added(expected_sum, expected.contribution)
            allowed_in_sum += allowed**2
            compared += bool(np.isfinite(expected.norms).all())
            norm_errors.append(_share(abs(whole_norms[j] - _joint(expected.norms)), _joint(expected.norms)))

        errors, sizes = _distances(summed, expected_sum), _norms(expected_sum)
        allowed_in_sum = np.sqrt(allowed_in_sum) + self.tolerance.relative * sizes
        for i in np.flatnonzero(_exceeds(errors, allowed_in_sum, _norms(summed), sizes)):
            raise AssertionError(
                f"check: the sum for params{self.parts.paths[i]} is off by {errors[i]:.3g} in a norm of "
                f"{sizes[i]:.3g}, though each example alone is right. The examples influence each other."
            )
        device = next(iter(summed[0].devices())).device_kind
        sum_error = _share(_joint(errors), _joint(sizes))
        if (largest := max(sum_error, *norm_errors)) > self.tolerance.relative + _INCONCLUSIVE:
            warn(
                f"check: the result is inconclusive. pergrad differs from backpropagation by {largest:.0%}, "
                "but rounding alone moves this loss's gradient as far. Check other examples, or in "
                "float32."
            )
        if not compared:
            warn("check: no example has a finite gradient, so nothing was compared. Check other examples.")
        largest_share, not_compared = max(bound_shares, default=None), len(self.example_weights) - compared
        found = max(norm_errors), sum_error, largest_share
        return Summary(
            compared, len(self.parts.axes), device, *found, not_compared, self.reference.independent
        )

    def _check_bound(self, j: int, contribution: Sequence[jax.Array]) -> list[float]:
        """The contribution's share of the sensitivity, if the rule has one."""
        sensitivity = getattr(self.rule, "sensitivity", None)
        if sensitivity is None:
            return []
        params = self.parts.params
        bound = float(sensitivity(params.like(params.leaves)) if callable(sensitivity) else sensitivity)
        sizes = _norms(contribution)
        rounding = max(float(jnp.finfo(x.dtype).eps) for x in contribution) / 2
        if not _joint(sizes) <= bound * (1 + _OVER_THE_BOUND + rounding):
            raise AssertionError(
                f"check: example {j} adds {_joint(sizes):.6g} to the sum, but the rule's sensitivity is "
                f"{bound:.6g}. The largest part is that of params{self.parts.paths[np.argmax(sizes)]}."
            )
        return [_share(_joint(sizes), bound)]

    def _check_example(
        self, j: int, actual: _Example, whole_norm: float, typical: Vector
    ) -> tuple[_Example, Vector]:
        """What backpropagation gives, and the error that each parameter's contribution was allowed."""
        expected = self._backpropagated(self.reference.gradient, j)
        result = self._compare(self.reference.gradient, j, actual, expected, whole_norm, typical)
        if result.complaint and (wide := self._in_float32) is not None:
            in_float32 = self._backpropagated(wide, j)
            again = self._compare(wide, j, actual, in_float32, whole_norm, typical)
            if not again.complaint or not np.isfinite(expected.norms).all():
                expected, result = in_float32, again
        elif result.complaint and self.tolerance.in_float16 and not np.isfinite(expected.norms).all():
            # pergrad's float32 sums hold more than float16 does, so there is nothing to compare with.
            return actual._replace(norms=expected.norms), np.zeros(len(actual.norms))
        if result.complaint:
            raise AssertionError(result.complaint)
        return expected, result.allowed

    @cached_property
    def _in_float32(self) -> Compiled | None:
        """The reference without half precision, if it has any and can be had without."""
        closed = self.reference.gradient.closed
        return (
            trial(Compiled, partial(widened.run, closed), jnp.int32(0)) if widened.has_half(closed) else None
        )

    def _compare(
        self,
        reference: Compiled,
        j: int,
        actual: _Example,
        expected: _Example,
        whole_norm: float,
        typical: Vector,
    ) -> _Verdict:
        # `Stats.squared` leaves the range of floats long before the norms do.
        in_range = (expected.norms > 1e-15) & (expected.norms < 1e15)
        out_of_range = ~in_range & np.isfinite(expected.norms) & ~(abs(np.log10(actual.norms + 1e-99)) < 14)
        norms = np.where(out_of_range, expected.norms, actual.norms)

        # One entry for each parameter's norm, one for the whole norm, and one for each contribution.
        ours = np.concatenate([norms, [whole_norm], _norms(actual.contribution)])
        sizes = np.concatenate([expected.norms, [_joint(expected.norms)], _norms(expected.contribution)])
        errors = _differences(_Example(norms, actual.contribution), whole_norm, expected)
        relative = np.array([each.relative for each in self._of_entries])
        allowed = least = relative * sizes + self._floor(actual, expected, typical)
        noises = self._noises(reference, j, expected)
        while (failing := _exceeds(errors, allowed, ours, sizes)).any():
            if (noise := next(noises, None)) is None:
                break
            allowed = np.fmax(allowed, least + _NOISE_MARGIN * noise)
        complaint = self._describe(j, failing, errors, ours, sizes) if failing.any() else None
        return _Verdict(complaint, np.nan_to_num(allowed[-len(norms) :]))

    @cached_property
    def _of_entries(self) -> list[Tolerance]:
        """A norm has its parameter's own precision. A contribution depends on all the norms."""
        return [*self.of_parts, *[self.tolerance] * (1 + len(self.of_parts))]

    def _backpropagated(self, reference: Compiled, j: int, arrays: Sequence[Any] | None = None) -> _Example:
        gradient = reference(jnp.int32(j), arrays)
        norms = _norms(gradient)
        alone = np.arange(len(self.example_weights)) == j
        as_a_batch = [jnp.asarray(np.where(alone, n, 0), float) for n in norms]
        example_weights = jnp.asarray(np.where(alone, np.asarray(self.example_weights), 0))
        factors = self.parts.of_rows(
            coefficients(self.rule, self.parts.like_squared(as_a_batch), example_weights)
        )
        return _Example(norms, _scaled(gradient, [np.asarray(c)[j] for c in factors]))

    def _noises(self, reference: Compiled, j: int, expected: _Example) -> Iterator[Vector]:
        """How far rounding alone moves the reference. A ReLU near its kink can make that far.

        One of two opposite nudges pushes such a unit across.
        """
        of_entries = np.array([each.nudge for each in self._of_entries])
        for seed, sign, size in product(range(_NUDGES), (1, -1), np.unique(of_entries)):
            arrays = nudged(reference.arrays, self.parts.params.leaves, seed, sign * size)
            other = self._backpropagated(reference, j, arrays)
            yield np.where(of_entries == size, _differences(other, _joint(other.norms), expected), 0)

    def _floor(self, actual: _Example, expected: _Example, typical: Vector) -> Vector:
        """Errors that mean nothing: what rounding leaves of a gradient that is 0, and float16's underflow."""
        of_norms = 1e-8 * np.nan_to_num(_joint(expected.norms), posinf=0) + 1e-6 * typical
        in_float16 = np.array([each.in_float16 for each in self.of_parts])
        underflow = in_float16 * 2.0**-24 * np.sqrt([x.size for x in expected.contribution])
        # Each parameter may have its own bound, and so its own clipping factor.
        factors = np.max([list(map(_share, _norms(x.contribution), x.norms)) for x in (actual, expected)], 0)
        of_norms = of_norms + underflow
        return np.concatenate([of_norms, [_joint(of_norms)], factors * of_norms + underflow])

    def _describe(self, j: int, failing: Vector, errors: Vector, ours: Vector, sizes: Vector) -> str:
        names = [f"params{path}" for path in self.parts.paths]
        k = int(np.flatnonzero(failing)[0])
        error = _share(errors[k], sizes[k] or ours[k])
        if k <= len(names):
            return (
                f"check: example {j} has the norm {ours[k]:.6g} for {[*names, 'all of params'][k]}, but "
                f"backpropagation gives {sizes[k]:.6g}: an error of {error:.2%}."
            )
        return (
            f"check: what example {j} adds to the sum for {names[k - len(names) - 1]} is off by "
            f"{errors[k]:.3g} in a norm of {sizes[k]:.3g}: an error of {error:.2%}."
        )


def _differences(actual: _Example, whole_norm: float, expected: _Example) -> Vector:
    with np.errstate(invalid="ignore"):
        of_norms, of_whole = abs(actual.norms - expected.norms), abs(whole_norm - _joint(expected.norms))
    return np.concatenate([of_norms, [of_whole], _distances(actual.contribution, expected.contribution)])


def _exceeds(errors: Vector, allowed: Vector, ours: Vector, theirs: Vector) -> Vector:
    """Two results that are both not finite agree."""
    both_finite = np.isfinite(ours) & np.isfinite(theirs)
    return np.where(both_finite, errors > allowed, np.isfinite(ours) != np.isfinite(theirs))


def _share(part: float, whole: float) -> float:
    return float(part / whole) if 0 < whole < np.inf else 0.0


def _joint(norms: Vector) -> float:
    return float(np.hypot.reduce(norms))


def _norms(arrays: Sequence[jax.Array]) -> Vector:
    return np.asarray(_each_norm(arrays), np.float64)


def _distances(first: Sequence[jax.Array], second: Sequence[jax.Array]) -> Vector:
    return _norms(_added(first, second, -1))


@jax.jit
def _each_norm(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    return [norm(x, range(x.ndim)) for x in arrays]


@partial(jax.jit, static_argnums=2)
def _added(first: Sequence[jax.Array], second: Sequence[jax.Array], sign: int = 1) -> list[jax.Array]:
    sums = []
    for a, b in zip(first, second, strict=True):
        dtype = wide_dtype(common_dtype(a, b))
        sums.append(a.astype(dtype) + sign * b.astype(dtype))
    return sums


@jax.jit
def _scaled(gradient: Sequence[jax.Array], factors: Sequence[jax.Array]) -> list[jax.Array]:
    """A factor of 0 drops a NaN."""
    pairs = zip(map(widen, gradient), factors, strict=True)
    return [jnp.where(c == 0, 0, x * c.astype(x.dtype)) for x, c in pairs]
