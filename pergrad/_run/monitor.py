"""Noisy means of a few numbers for each example, within the run's ε.

Each of the k numbers is scaled to [0, 1], so one record moves their sums by at most √k. Those sums and the
gradient's are one Gaussian mechanism: the metrics take `share` of `1 / noise_multiplier²`, and the gradient
the rest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import leading, safe_sqrt
from pergrad._core.trial import trial
from pergrad._privacy.coefficients import coefficients
from pergrad._privacy.rules import Rule, check_scalar
from pergrad._run import randomness
from pergrad._summing.stats import Stats

_ALWAYS = "clipped", "nonfinite"
_STEPS_IN_A_SUM = 256
"""A float32 sum on the device takes so many steps, and then a new one starts."""


class Metric(NamedTuple):
    """A mean over the records, as `PrivateRun.metrics` estimates it.

    Attributes:
      mean: an unbiased estimate. Noise can take it outside of the metric's range.
      error: the standard deviation of that noise. The sample adds the error of any minibatch's mean.
    """

    mean: float
    error: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ranges:
    """What is monitored. The limits `[k]` are traced, so new ones compile nothing."""

    low: Any
    high: Any
    names: tuple[str, ...] = jax.tree.static()

    def sums(self, stats: Stats, rule: Rule, weights: jax.Array) -> jax.Array:
        """`[k]`: the scaled numbers, added up over the examples of one part."""
        values = jnp.stack([_of_examples(name, stats, rule, weights) for name in self.names], 1)
        scaled = (values - self.low[None]) / (self.high - self.low)[None]
        counts = (weights != 0)[:, None] & ~jnp.isnan(scaled)
        return jnp.where(counts, jnp.clip(scaled, 0, 1), 0).sum(0)


def _of_examples(name: str, stats: Stats, rule: Rule, weights: jax.Array) -> jax.Array:
    if name == "nonfinite":
        values = ~jnp.isfinite(stats.norm)
    elif name == "clipped":
        factors = coefficients(rule, jax.tree.map(safe_sqrt, stats.squared), weights)
        shrinks = [leading(c < 1, 2).any(1) for c in {id(c): c for c in factors}.values()]
        values = reduce(jnp.logical_or, shrinks) & jnp.isfinite(stats.norm)
    else:
        values = getattr(stats, name) if name in ("loss", "norm") else _from_aux(name, stats.aux)
    return values.reshape(len(weights)).astype(float)


def _from_aux(name: str, aux: Any) -> jax.Array:
    if not isinstance(aux, Mapping) or name not in aux:
        found = f"has the keys {list(aux)}" if isinstance(aux, Mapping) else "is no dict"
        raise ValueError(
            f"PrivateRun.grad: monitor names {name!r}, but the loss's aux {found}. Return "
            f"(loss, {{{name!r}: ...}}) from the loss."
        )
    values = aux[name]
    if not isinstance(values, jax.Array) or math.prod(values.shape[1:]) != 1 or jnp.iscomplexobj(values):
        raise ValueError(
            f"PrivateRun.grad: monitor names {name!r}, but aux[{name!r}] is not one real number for each "
            "example. Take its mean in the loss."
        )
    return values


class Monitor:
    """The steps' sums since the last reading. They stay on the device, and their noise on the host."""

    def __init__(self, ranges: Any, share: Any, has_aux: bool) -> None:
        self.share = float(check_scalar(share, "PrivateRun: monitor_share", positive=True))
        if self.share >= 1:
            raise ValueError(f"PrivateRun: monitor_share is {share}. Pass a number between 0 and 1.")
        self.ranges = _checked(ranges, has_aux)
        self._sums: list[jax.Array] = []
        self._steps, self._draws = 0, np.zeros(len(self.ranges.names))

    def add_step(self, of_parts: Sequence[jax.Array], key: np.ndarray) -> None:
        """For a step that has been counted. Each has noise of its own, whenever the metrics are read."""
        self._draws = self._draws + randomness.normal(key, len(self._draws))
        if self._steps % _STEPS_IN_A_SUM == 0:
            self._sums.append(reduce(jnp.add, of_parts))
        else:
            self._sums[-1] = reduce(jnp.add, of_parts, self._sums[-1])
        self._steps += 1

    def read(self, noise_multiplier: float, batch_size: float) -> dict[str, Metric]:
        if not self._steps:
            return {}
        deviation = noise_multiplier / math.sqrt(self.share) * math.sqrt(len(self._draws))
        noisy = np.sum(jax.device_get(self._sums), 0, np.float64) + deviation * self._draws
        low, high = self.ranges.low.astype(np.float64), self.ranges.high.astype(np.float64)
        scale = (high - low) / (batch_size * self._steps)
        means, errors = low + scale * noisy, scale * deviation * math.sqrt(self._steps)
        self._sums, self._steps, self._draws = [], 0, np.zeros_like(self._draws)
        return dict(zip(self.ranges.names, map(Metric, means.tolist(), errors.tolist()), strict=True))


def _checked(ranges: Any, has_aux: bool) -> Ranges:
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise TypeError(
            f"PrivateRun: monitor is {ranges!r}. Pass a dict from names to ranges, as in {{'loss': (0, 5)}}."
        )
    limits = {}
    for name, given in ranges.items():
        if name in _ALWAYS:
            raise ValueError(
                f"PrivateRun: monitor names {name!r}, which comes with any monitor. Leave it out."
            )
        if name not in ("loss", "norm") and not has_aux:
            raise ValueError(
                f"PrivateRun: monitor names {name!r}, which is neither 'loss' nor 'norm'. Return it from the "
                "loss in a dict, and pass has_aux=True."
            )
        pair = trial(np.asarray, given, jax.dtypes.canonicalize_dtype(float))
        if pair is None or pair.shape != (2,) or not 0 < float(pair[1]) - float(pair[0]) < 1e38:
            raise ValueError(
                f"PrivateRun: monitor[{name!r}] is {given!r}. Pass a finite range (low, high), with low "
                "below high. Choose it without looking at the records."
            )
        limits[name] = pair
    limits |= dict.fromkeys(_ALWAYS, np.array([0, 1]))
    low, high = np.array(list(limits.values()), jax.dtypes.canonicalize_dtype(float)).T
    return Ranges(low, high, tuple(limits))
