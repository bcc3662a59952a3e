"""One step that takes the examples in turn, inside a pass that takes them together."""

from collections.abc import Sequence
from typing import Any

from jax.custom_batching import sequential_vmap

from pergrad._core.operands import ByPlace, forward, pull_back, with_own_passes
from pergrad._tracing.program import Step


def one_at_a_time(step: Step, operands: Sequence[Any]) -> list[Any]:
    """Evaluate `step` so that `vmap` loops over it, and over its derivative."""

    def results(values: list[Any], places: list[int]) -> list[Any]:
        return sequential_vmap(lambda *values: forward(step.bind, values, places))(*values)

    def cotangents(values: list[Any], places: list[int], given: ByPlace) -> ByPlace:
        return sequential_vmap(lambda values, given: pull_back(step.bind, values, places, given))(
            values, given
        )

    return with_own_passes(results, cotangents, operands)
