"""Effects through which one example could reach another."""

from collections.abc import Iterable
from typing import Any

from jax import lax

from pergrad._core import compat
from pergrad._devices.sharding import varying_axes
from pergrad._tracing.program import Body, user_line


def check(program: Body, effects: Iterable[Any], leaves: Any, columns: Any, caller: str) -> None:
    """Refuse a write to a reference from outside the loss, and a collective that could mix cotangents."""
    if any(map(compat.is_write, effects)):
        step = next(s for s in program.walk() if not s.bodies and any(map(compat.is_write, s.eqn.effects)))
        raise ValueError(
            f"{caller}: the loss writes to a jax.Ref at {user_line(step)}, which would carry one example "
            "into the next. Return the value in aux, with has_aux=True, and write it after the call."
        )
    outside = compat.axis_names(effects)
    if not outside:
        return
    loss_axes = program.outputs[0].aval.manual_axis_type.varying
    unsafe = outside - (varying_axes(leaves) - varying_axes(columns) - loss_axes)
    for step in program.walk():
        names = unsafe & compat.axis_names(step.eqn.effects)
        if names and not step.bodies and step.primitive is not lax.axis_index_p:
            raise ValueError(
                f"{caller}: the loss calls {step.primitive.name} over the axis {names.pop()!r} at "
                f"{user_line(step)}, which may mix the gradients of different examples. Move it out of "
                "the loss: gather parameters before the call, and psum the summed gradient after it. "
                "Collectives over an axis that shards only parameters need shard_map's check_vma=True."
            )
