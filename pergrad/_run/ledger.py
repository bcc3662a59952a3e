"""The settings that fix a run's ε: checking them, finding the missing one, and storing them."""

import json
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pergrad._core.messages import warn
from pergrad._privacy.rules import check_scalar
from pergrad._run import accounting, events
from pergrad._run.events import Earlier

VERSION = 2
"""The newest format of the stored state. Every later release must read all of them.

A state is written as version 1 where that says everything. Version 2 may have more steps taken than planned,
and has the events that were spent before under "after".
"""
_ACCOUNTANTS_DIFFER = 0.001
_STORED = "records", "batch_size", "steps", "delta", "noise_multiplier", "epsilon"


@dataclass(frozen=True)
class Settings:
    """`epsilon` is the target, if one was given, and `found` names the setting that came of it."""

    records: int
    batch_size: float
    steps: int
    delta: float
    noise_multiplier: float
    epsilon: float | None
    earlier: Earlier = Earlier()
    found: str | None = None

    @property
    def rate(self) -> float:
        return self.batch_size / self.records

    def spent(self, steps: int) -> accounting.Bound:
        grid = accounting.grid(self.rate, self.noise_multiplier, self.steps, self.earlier)
        return accounting.bound(self.rate, self.noise_multiplier, steps, self.delta, self.earlier, grid)

    def event(self, steps: int) -> Any:
        own = (
            events.of_steps(self.rate, self.noise_multiplier, steps)
            if steps
            else events.library().NoOpDpEvent()
        )
        return self.earlier.followed_by(own)


def settle(
    records: int, batch_size: Any, steps: Any, delta: Any, epsilon: Any, multiplier: Any, after: Sequence[Any]
) -> Settings:
    """Check the user's numbers, and find the one that is missing. `after` has states and events."""
    events.library()
    batch_size = _positive(batch_size, "batch_size")
    if batch_size > records:
        raise ValueError(
            f"PrivateRun: batch_size is {batch_size:g}, but data has {records} records. Pass at most that. "
            "A list counts as a source of records, so pass several arguments of the loss as a tuple."
        )
    if (delta := _positive(delta, "delta")) >= 1:
        raise ValueError(f"PrivateRun: delta is {delta}. Pass a number between 0 and 1, such as 1e-5.")
    if sum(x is None for x in (steps, epsilon, multiplier)) != 1:
        raise ValueError(
            "PrivateRun: pass exactly two of steps, epsilon and noise_multiplier. With steps, that is "
            "exactly one of epsilon and noise_multiplier."
        )
    earlier = Earlier.of([event for x in after for event in _events_of(x)])
    accounting.check(earlier)
    # Until it is found, 1 stands in for the missing setting.
    steps = 1 if (finds_steps := steps is None) else count(steps, "steps")
    given = Settings(
        records, batch_size, steps, delta, 1.0 if multiplier is None else float(multiplier), None, earlier
    )
    if epsilon is None:
        return given
    if math.isinf(epsilon := _positive(epsilon, "epsilon")):
        raise ValueError(
            "PrivateRun: epsilon is inf. For a run without noise, pass steps and noise_multiplier=0."
        )
    if (before := given.spent(0).epsilon) >= epsilon:
        raise ValueError(
            f"PrivateRun: after has spent ε = {before:.4g} at delta={delta}, so nothing is left of "
            f"epsilon={epsilon}. That is the budget for everything: pass a larger one."
        )
    if finds_steps:
        steps = accounting.most_steps(given.rate, given.noise_multiplier, delta, earlier, epsilon)
        return replace(given, epsilon=epsilon, steps=steps, found="steps")
    multiplier = accounting.calibrate(given.rate, steps, delta, earlier, epsilon)
    return replace(given, epsilon=epsilon, noise_multiplier=multiplier, found="noise_multiplier")


def _events_of(earlier: Any) -> list[Any]:
    """A run counts with all its planned steps, since it may still take them."""
    if isinstance(earlier, events.library().DpEvent):
        return [earlier]
    if not isinstance(earlier, Mapping):
        raise TypeError(
            f"PrivateRun: after holds a {type(earlier).__name__}. Pass a PrivateRun, its get_state(), a "
            "DpEvent of dp-accounting, or a list of those."
        )
    stored, taken, before = _read(earlier, "PrivateRun: after")
    numbers = [stored[name] for name in ("records", "batch_size", "steps", "noise_multiplier")]
    records, batch_size, steps, multiplier = (float(x) if _is_number(x) else math.nan for x in numbers)
    if not (0 < batch_size <= records and 1 <= steps < math.inf and 0 <= multiplier < math.inf):
        raise ValueError(
            f"PrivateRun: after: this is not a state from get_state(): its settings are {stored}."
        )
    return [*before, events.of_steps(batch_size / records, multiplier, max(math.ceil(steps), taken))]


def count(value: Any, name: str) -> int:
    if not _is_whole(value) or value < 1:
        raise ValueError(f"PrivateRun: {name} is {value!r}. Pass a positive integer.")
    return int(value)


def _is_whole(value: Any) -> bool:
    return np.ndim(value) == 0 and np.issubdtype(np.asarray(value).dtype, np.integer)


def _positive(value: Any, name: str) -> float:
    return float(check_scalar(value, f"PrivateRun: {name}", positive=True))


def to_state(settings: Settings, steps_taken: int) -> dict[str, Any]:
    after = json.loads(settings.earlier.text)
    return {
        "version": 2 if after or steps_taken > settings.steps else 1,
        "steps_taken": steps_taken,
        "settings": {name: getattr(settings, name) for name in _STORED},
    } | ({"after": after} if after else {})


def resume(state: Any, settings: Settings, steps_taken: int) -> tuple[Settings, int]:
    """The settings for a run that goes on from a stored state, and the steps that the state has taken."""
    stored, stored_steps, after = _read(state, "PrivateRun.set_state")
    if Earlier.of(after).mechanisms != settings.earlier.mechanisms:
        raise ValueError(
            f"PrivateRun.set_state: the state is from a run with other settings: after was {after}, and is "
            f"{settings.earlier.events}. Build the run with the same after."
        )
    if steps_taken == 0:
        settings = _as_it_was_found(settings, stored)
    different = [name for name in _STORED if not _same(stored[name], getattr(settings, name))]
    # The target only chose another setting, so a run may resume with either.
    if set(different) - {"epsilon"}:
        listed = "; ".join(f"{x} was {stored[x]!r}, and is {getattr(settings, x)!r}" for x in different)
        raise ValueError(
            f"PrivateRun.set_state: the state is from a run with other settings: {listed}. Build the run "
            "with the stored settings. Store the state as JSON, since float32 arrays would round them. To go "
            "on with other settings, pass the state as after."
        )
    return settings, stored_steps


def _as_it_was_found(settings: Settings, stored: Mapping[str, Any]) -> Settings:
    """Another version of the accountant may find other noise or other steps. The run keeps its own."""
    if settings.found is None or settings.epsilon is None or not _same(stored["epsilon"], settings.epsilon):
        return settings
    if not _is_number(found := stored[settings.found]) or not 0 <= found < math.inf:
        return settings
    if settings.found == "steps":
        as_stored = replace(settings, steps=max(int(found), 1))
    else:
        as_stored = replace(settings, noise_multiplier=float(found))
    epsilon = as_stored.spent(as_stored.steps).epsilon
    if epsilon <= settings.epsilon * (1 + _ACCOUNTANTS_DIFFER):
        return as_stored
    if settings.found == "steps" or not accounting.pld_is_swamped(settings.steps, settings.delta):
        return settings
    # At such a δ, earlier releases calibrated to an ε that rounding had made too small.
    warn(
        f"PrivateRun.set_state: the run keeps its stored noise_multiplier of {found}, but that gives "
        f"ε = {epsilon:.4g} and not {settings.epsilon}. Publish run.epsilon(), or stop early, or start anew."
    )
    return as_stored


def _read(state: Any, caller: str) -> tuple[Mapping[str, Any], int, list[Any]]:
    """A state's settings, its steps taken, and the events before it."""
    not_a_state = f"{caller}: this is not a state from get_state()"
    if not isinstance(state, Mapping) or not _is_whole(state.get("version")) or state["version"] < 1:
        raise ValueError(f"{not_a_state}: it has no format version. If it is JSON text, json.loads it first.")
    if state["version"] > VERSION:
        raise ValueError(
            f"{caller}: the state has format version {state['version']}, and this pergrad reads "
            f"up to version {VERSION}. Upgrade to the newer pergrad that wrote it."
        )
    stored, taken = state.get("settings"), state.get("steps_taken", "missing")
    if not isinstance(stored, Mapping) or not {*_STORED} <= stored.keys() or not _is_number(stored["steps"]):
        raise ValueError(f"{not_a_state}: its settings lack some of {', '.join(_STORED)}.")
    if not _is_whole(taken) or not 0 <= taken <= (stored["steps"] if state["version"] == 1 else math.inf):
        raise ValueError(f"{not_a_state}: steps_taken is {taken!r}, in a run of {stored['steps']} steps.")
    return stored, int(taken), events.from_json(state.get("after", []))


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
