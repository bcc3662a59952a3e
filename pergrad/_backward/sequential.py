"""One step that takes the examples in turn, inside a pass that takes them together."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.custom_batching import sequential_vmap

from pergrad._backward.attention import masked_attention
from pergrad._core import compat
from pergrad._core.operands import ByPlace, forward, pull_back, with_own_passes
from pergrad._devices import profile
from pergrad._tracing import batching, experts, obstacles
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Step


def evaluator_of(step: Step, traced: Traced) -> Callable[[Step, Sequence[Any]], list[Any]]:
    """For a step that JAX's own rule for `vmap` cannot take. Two kinds can be batched in another way."""
    if batching.is_masked_attention(step, traced.dependence.moving):
        return masked_attention
    is_ragged = compat.is_ragged_dot(step.primitive) and experts.ragged(step, 1) is not None
    if is_ragged and not profile.current().has_ragged_products:
        return experts.ragged_as_dense
    return one_at_a_time


def looped_steps(traced: Traced) -> list[Step]:
    """The steps that take the examples in turn, here or by their own rule for `vmap`."""

    def is_looped(step: Step) -> bool:
        if step in traced.alone:
            return evaluator_of(step, traced) is one_at_a_time
        return obstacles.is_unusual(step) and obstacles.has_a_loop_under_vmap(step, traced.dependence)

    batched = traced.dependence.on_example | traced.dependence.moving
    return [step for step in traced.program.walk() if step in batched and is_looped(step)]


def one_at_a_time(step: Step, operands: Sequence[Any]) -> list[Any]:
    """Evaluate `step` so that `vmap` loops over it, and over its derivative."""

    def results(values: list[Any], places: list[int]) -> list[Any]:
        return sequential_vmap(lambda *values: forward(step.bind, values, places))(*values)

    def cotangents(values: list[Any], places: list[int], given: ByPlace) -> ByPlace:
        return sequential_vmap(lambda values, given: pull_back(step.bind, values, places, given))(
            values, given
        )

    return with_own_passes(results, cotangents, operands)
