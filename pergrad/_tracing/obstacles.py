"""Steps that cannot be replayed under `vmap` as they are, though the loss itself can be differentiated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import compat, operands
from pergrad._core.trial import trial
from pergrad._tracing import batching, flow, opaque
from pergrad._tracing.program import Body, Step


class Obstacles(NamedTuple):
    """What the derivatives of a loss's closed steps show.

    Attributes:
      alone: the steps that take one example at a time. They have no rule for `vmap`, or one that would mix
        the examples.
      obstacle: a step that makes the whole loss do so, or None. It has effects as well, or a custom
        derivative that closes over a value of the loss: JAX traces that only when it differentiates, and by
        then the value is gone.
      derivatives: the jaxpr of each closed step's forward and backward pass, up to the obstacle.
    """

    alone: set[Step]
    obstacle: Step | None
    derivatives: dict[Step, Any]


def find(program: Body, dependence: flow.Dependence, trace: Any) -> Obstacles:
    """`trace` is that of the loss."""
    unusual = [step for step in program.walk() if is_unusual(step)]
    moving, varying = dependence.moving, dependence.on_example
    batched = varying | moving
    alone, derivatives, of_steps = set(), {}, dict[Step, Any]()
    for step in unusual:
        key = id(step.eqn), *((value in moving, value in varying) for value in step.inputs + step.outputs)
        if key not in derivatives:
            derivatives[key] = trial(_derivative, step, moving, varying, True)
        derivative = derivatives[key]
        if derivative is None or (step in batched and batching.mixes_examples(derivative)):
            alone.add(step)
            derivative = (
                None if step.eqn.effects else derivative or trial(_derivative, step, moving, varying, False)
            )
        if derivative is None or any(compat.belongs_to(x, trace) for x in compat.open_jaxpr(derivative)[1]):
            return Obstacles(alone, step, of_steps)
        of_steps[step] = derivative
    return Obstacles(alone, None, of_steps)


def is_unusual(step: Step) -> bool:
    if step.bodies or not all(value.is_array for value in step.inputs + step.outputs):
        return False
    return batching.draws_by_batch(step) or opaque.is_closed(step)


def has_a_loop_under_vmap(step: Step, dependence: flow.Dependence) -> bool:
    """Whether the step's own rule for `vmap` adds a loop, as that of `sequential_vmap` does."""

    def loops(batched: bool) -> int:
        derivative = trial(_derivative, step, dependence.moving, dependence.on_example, batched)
        return sum(x.primitive is lax.scan_p for x in opaque.all_steps(derivative)) if derivative else 0

    return loops(batched=True) > loops(batched=False)


def _derivative(step: Step, moving: set[flow.Node], varying: set[flow.Node], batched: bool) -> Any:
    def one(inputs: Sequence[Any], seed: jax.Array) -> Any:
        def moving_results(inputs: Sequence[Any]) -> list[Any]:
            return [x for x, value in zip(step.bind(inputs), step.outputs, strict=True) if value in moving]

        places = [i for i, value in enumerate(step.inputs) if value in moving and step in moving]
        outputs, pull_back = operands.vjp(moving_results, inputs, places)
        return pull_back([x * seed.astype(x.dtype) for x in outputs])

    def two(*inputs: Any) -> Any:
        axes = [0 if value in varying else None for value in step.inputs]
        both = [x if a is None else lax.broadcast(x, (2,)) for x, a in zip(inputs, axes, strict=True)]
        return jax.vmap(one, (axes, 0))(both, jnp.ones(2)) if batched else one(inputs, jnp.ones(()))

    with step.eqn.ctx.manager:
        return jax.make_jaxpr(two)(*(value.aval for value in step.inputs))
