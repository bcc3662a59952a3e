"""What was spent before a run, as dp-accounting's events, and those as JSON data."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np


def library() -> ModuleType:
    try:
        import dp_accounting
    except ImportError as error:
        raise ImportError(
            "PrivateRun needs dp-accounting, which is the extra pergrad[private]. Run "
            'pip install dp-accounting, or in a clone of pergrad, pip install ".[private]".'
        ) from error
    return dp_accounting


def of_steps(rate: float, multiplier: float, steps: int) -> Any:
    dp = library()
    return dp.SelfComposedDpEvent(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(multiplier)), steps)


@dataclass(frozen=True)
class Earlier:
    """Events, held as JSON text so that they can be hashed and cannot change.

    An event is stored as a dict of its fields, with its class's name under "class".
    """

    text: str = "[]"

    @staticmethod
    def of(events: Sequence[Any]) -> "Earlier":
        return Earlier(json.dumps([_to_json(event.to_named_tuple()) for event in events]))

    @cached_property
    def events(self) -> list[Any]:
        return list(from_json(json.loads(self.text)))

    @property
    def mechanisms(self) -> list[tuple[Any, int]]:
        """The events that are no compositions, and how often each ran."""
        return [pair for event in self.events for pair in _mechanisms(event, 1)]

    @property
    def count(self) -> int:
        return sum(count for _, count in self.mechanisms)

    def followed_by(self, event: Any) -> Any:
        dp, mechanisms = library(), Earlier(self.text).mechanisms  # New objects, which a user may be given.
        return (
            dp.ComposedDpEvent([*(dp.SelfComposedDpEvent(*x) for x in mechanisms), event])
            if mechanisms
            else event
        )


def _mechanisms(event: Any, count: int) -> Iterator[tuple[Any, int]]:
    dp = library()
    if isinstance(event, dp.ComposedDpEvent):
        for part in event.events:
            yield from _mechanisms(part, count)
    elif isinstance(event, dp.SelfComposedDpEvent):
        yield from _mechanisms(event.event, count * event.count)
    elif count < 0:
        raise ValueError(
            f"PrivateRun: after repeats {event} a negative number of times. Pass a count of 0 or more."
        )
    elif count and not isinstance(event, dp.NoOpDpEvent):
        yield event, count


def _to_json(x: Any) -> Any:
    if hasattr(x, "_asdict"):
        fields = {name: _to_json(value) for name, value in x._asdict().items() if name != "module_name"}
        return {"class": fields.pop("class_name"), **fields}
    return list(map(_to_json, x)) if isinstance(x, list | tuple) else np.asarray(x).tolist()


def from_json(x: Any) -> Any:
    if not isinstance(x, dict):
        return list(map(from_json, x)) if isinstance(x, list | tuple) else x
    kind = getattr(library().dp_event, str(x.get("class")), None)
    if not (isinstance(kind, type) and issubclass(kind, library().DpEvent)):
        raise ValueError(
            f"PrivateRun: this dp-accounting has no event {x.get('class')!r}. Use its own events, and for a "
            "stored state, the version of it that wrote them."
        )
    return kind(**{name: from_json(value) for name, value in x.items() if name != "class"})
