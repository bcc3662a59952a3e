"""The settings that fix a run's ε: checking them, storing them, and stating them."""

import math
import numbers
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from decimal import ROUND_CEILING, Context
from importlib import metadata
from typing import Any

import numpy as np

from pergrad._core.messages import warn
from pergrad._privacy.rules import check_scalar
from pergrad._run import accounting

VERSION = 2
"""The newest format of the stored state. Every later release must read all of them.

A state is written as version 1 where that says everything. Version 2 may have more steps taken than planned.
"""
_ACCOUNTANTS_DIFFER = 0.001
_NOT_A_STATE = "PrivateRun.set_state: this is not a state from get_state()"


@dataclass(frozen=True)
class Settings:
    """The field names are part of the stored state. `epsilon` is the target, if one was given."""

    records: int
    batch_size: float
    steps: int
    delta: float
    noise_multiplier: float
    epsilon: float | None

    @property
    def rate(self) -> float:
        return self.batch_size / self.records

    @property
    def grid(self) -> float:
        return accounting.grid(self.rate, self.noise_multiplier, self.steps)

    def spent(self, steps: int) -> accounting.Bound:
        return accounting.bound(self.rate, self.noise_multiplier, steps, self.delta, self.grid)


def settle(records: int, batch_size: Any, steps: Any, delta: Any, epsilon: Any, multiplier: Any) -> Settings:
    """Check the user's numbers, and find the multiplier if ε was given."""
    accounting.library()
    batch_size = _positive(batch_size, "batch_size")
    if batch_size > records:
        raise ValueError(
            f"PrivateRun: batch_size is {batch_size:g}, but data has {records} records. Pass at most that. "
            "A list counts as a source of records, so pass several arguments of the loss as a tuple."
        )
    steps, delta = count(steps, "steps"), _positive(delta, "delta")
    if delta >= 1:
        raise ValueError(f"PrivateRun: delta is {delta}. Pass a number between 0 and 1, such as 1e-5.")
    if (epsilon is None) == (multiplier is None):
        raise ValueError("PrivateRun: pass exactly one of epsilon and noise_multiplier.")
    if multiplier is None:
        epsilon = _positive(epsilon, "epsilon")
        if math.isinf(epsilon):
            raise ValueError("PrivateRun: epsilon is inf. For a run without noise, pass noise_multiplier=0.")
        multiplier = accounting.calibrate(batch_size / records, steps, delta, epsilon)
    return Settings(records, batch_size, steps, delta, float(multiplier), epsilon)


def count(value: Any, name: str) -> int:
    if not _is_whole(value) or value < 1:
        raise ValueError(f"PrivateRun: {name} is {value!r}. Pass a positive integer.")
    return int(value)


def _is_whole(value: Any) -> bool:
    return np.ndim(value) == 0 and np.issubdtype(np.asarray(value).dtype, np.integer)


def _positive(value: Any, name: str) -> float:
    return float(check_scalar(value, f"PrivateRun: {name}", positive=True))


def to_state(settings: Settings, steps_taken: int) -> dict[str, Any]:
    return {
        "version": 1 if steps_taken <= settings.steps else 2,
        "steps_taken": steps_taken,
        "settings": asdict(settings),
    }


def resume(state: Any, settings: Settings, steps_taken: int) -> tuple[Settings, int]:
    """The settings for a run that goes on from a stored state, and the steps that the state has taken."""
    stored, stored_steps = _read(state, settings)
    if steps_taken == 0:
        settings = _with_stored_multiplier(settings, stored)
    own = asdict(settings)
    different = [name for name in own if not _same(stored[name], own[name])]
    # The target only chose the multiplier, so a run may resume with either.
    if set(different) - {"epsilon"}:
        listed = "; ".join(f"{name} was {stored[name]!r}, and is {own[name]!r}" for name in different)
        raise ValueError(
            f"PrivateRun.set_state: the state is from a run with other settings: {listed}. Build the run "
            "with the stored settings. Store the state as JSON, since float32 arrays would round them."
        )
    most = settings.steps if state["version"] == 1 else math.inf
    if not _is_whole(stored_steps) or not 0 <= stored_steps <= most:
        raise ValueError(
            f"{_NOT_A_STATE}: steps_taken is {stored_steps!r}, in a run of {settings.steps} steps."
        )
    return settings, int(stored_steps)


def _with_stored_multiplier(settings: Settings, stored: Mapping[str, Any]) -> Settings:
    """Another version of the accountant may calibrate differently. The run keeps the noise it had."""
    if settings.epsilon is None or not _same(stored["epsilon"], settings.epsilon):
        return settings
    multiplier = stored["noise_multiplier"]
    if not _is_number(multiplier) or not 0 <= multiplier < math.inf:
        return settings
    as_stored = replace(settings, noise_multiplier=float(multiplier))
    epsilon = as_stored.spent(settings.steps).epsilon
    if epsilon <= settings.epsilon * (1 + _ACCOUNTANTS_DIFFER):
        return as_stored
    if not accounting.pld_is_swamped(settings.steps, settings.delta):
        return settings
    # At such a δ, earlier releases calibrated to an ε that rounding had made too small.
    warn(
        f"PrivateRun.set_state: the run keeps its stored noise_multiplier of {multiplier}, but that gives "
        f"ε = {epsilon:.4g} and not {settings.epsilon}. Publish run.epsilon(), or stop early, or start anew."
    )
    return as_stored


def _read(state: Any, settings: Settings) -> tuple[Mapping[str, Any], Any]:
    if not isinstance(state, Mapping) or not _is_whole(state.get("version")) or state["version"] < 1:
        raise ValueError(
            f"{_NOT_A_STATE}: it has no format version. If it is JSON text, json.loads it first."
        )
    if state["version"] > VERSION:
        raise ValueError(
            f"PrivateRun.set_state: the state has format version {state['version']}, and this pergrad reads "
            f"up to version {VERSION}. Upgrade to the newer pergrad that wrote it."
        )
    stored, names = state.get("settings"), asdict(settings).keys()
    if not isinstance(stored, Mapping) or not names <= stored.keys():
        raise ValueError(f"{_NOT_A_STATE}: its settings lack some of {', '.join(names)}.")
    return stored, state.get("steps_taken")


def _is_number(stored: Any) -> bool:
    return np.ndim(stored) == 0 and isinstance(np.asarray(stored).item(), numbers.Real)


def _same(stored: Any, own: float | None) -> bool:
    return stored is None if own is None else _is_number(stored) and float(stored) == own


class Count:
    """The steps that a run has spent: those that it took, and those of the states that it was given."""

    def __init__(self) -> None:
        self.own = 0
        self._restored = 0
        self._given_out: set[int] = set()

    @property
    def total(self) -> int:
        return self._restored + self.own

    def remember(self) -> None:
        """A state of this count has been given out."""
        self._given_out.add(self.total)

    def restore(self, steps: int) -> None:
        """A state does not name its run. It is this run's own if the run gave out one with that count."""
        if steps <= self._restored or steps in self._given_out:
            return
        self._restored = steps
        if self.own:
            warn(
                f"PrivateRun.set_state: this run has taken {self.own} steps itself, and the state, with "
                f"{steps}, is not one that it gave. Both may have been spent on the same records, so "
                f"{self.total} are now counted. To resume, call set_state on a new run, before its first "
                "step."
            )


def statement(settings: Settings, steps_taken: int, record: str) -> str:
    """`record` gives the shapes and types of one."""
    s, (epsilon, accountant) = settings, settings.spent(steps_taken)
    if math.isinf(epsilon):
        claim = f"This training has no guarantee of differential privacy: ε = inf at δ = {s.delta}."
    else:
        rounded_up = Context(4, ROUND_CEILING).create_decimal(repr(epsilon))
        claim = f"This training is (ε, δ)-differentially private with ε = {rounded_up:f} and δ = {s.delta}."
    if s.delta * s.records >= 1:
        claim += " δ is at least one over the number of records, so it does not rule out a record's release."
    paragraphs = [
        claim,
        f"Unit: adding or removing one record, which is {record}. A person with several records has a weaker "
        "guarantee.",
        f"Method: DP-SGD with Poisson sampling. {steps_taken} of {s.steps} steps were taken on {s.records} "
        f"records, at an expected batch size of {s.batch_size:.15g} (sampling rate {s.rate}), with Gaussian "
        f"noise of multiplier {s.noise_multiplier}.",
        f"Accounting: dp-accounting {metadata.version('dp-accounting')}, by {accountant}.",
        "Not covered: the number of records; any other use of them, such as preprocessing, tuning, "
        "evaluation, per-example statistics, other runs, or steps lost in a crash; the time that steps took; "
        "and attacks on floating-point noise.",
    ]
    return "\n".join(
        textwrap.fill(text, 110, subsequent_indent="  ", break_on_hyphens=False) for text in paragraphs
    )
