"""Effects through which one example could reach another."""

from collections.abc import Iterable
from typing import Any

from jax import lax

from pergrad._core import compat
from pergrad._devices.sharding import varying_axes
from pergrad._tracing import opaque
from pergrad._tracing.program import Body, Step, Value, user_line


def refuse_writes(program: Body, effects: Iterable[Any], caller: str) -> None:
    """`effects` are the whole loss's, so a reference of its own does not count."""
    if any(map(compat.is_write, effects)):
        step = next(s for s in program.walk() if not s.bodies and any(map(compat.is_write, s.eqn.effects)))
        raise ValueError(
            f"{caller}: the loss writes to a jax.Ref at {user_line(step)}, which would carry one example "
            "into the next. Return the value in aux, with has_aux=True, and write it after the call."
        )


def safe_axes(loss: Value, leaves: Any, columns: Any) -> frozenset[Any]:
    """The named axes whose devices hold parts of the parameters, and the same examples and loss."""
    return varying_axes(leaves) - varying_axes(columns) - loss.aval.manual_axis_type.varying


def refuse_collectives(jaxpr: Any, safe: frozenset[Any], caller: str, rule_of: Step | None = None) -> None:
    """Refuse one over any other axis from outside the loss. `jaxpr` is the loss, or a step's derivative."""
    if not (unsafe := compat.axis_names(jaxpr.effects) - safe):
        return
    for step in opaque.all_steps(jaxpr):
        names = unsafe & compat.axis_names(step.eqn.effects)
        if names and not (step.bodies or opaque.hidden_in(step)) and step.primitive is not lax.axis_index_p:
            place = f"at {user_line(step)}" + (
                f", in the derivative of {user_line(rule_of)}" if rule_of else ""
            )
            raise ValueError(
                f"{caller}: the loss calls {step.primitive.name} over the axis {names.pop()!r} {place}, "
                "which may mix the gradients of different examples. Move it out of the loss: gather "
                "parameters before the call, and psum the summed gradient after it. Collectives over an "
                "axis that shards only parameters need shard_map's check_vma=True."
            )
