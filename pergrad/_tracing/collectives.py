"""Collectives in a loss that runs under `shard_map` or `pmap`."""

from collections.abc import Iterable
from typing import Any

from jax import lax

from pergrad._devices.sharding import varying_axes
from pergrad._tracing.program import Body
from pergrad._tracing.source import user_line


def check_collectives(program: Body, effects: Iterable[Any], leaves: Any, columns: Any, caller: str) -> None:
    """Refuse a collective that could carry one example's cotangent into another's gradient."""
    outside = {effect.name for effect in effects if hasattr(effect, "name")}
    if not outside:
        return
    loss_axes = program.outputs[0].aval.manual_axis_type.varying
    unsafe = outside - (varying_axes(leaves) - varying_axes(columns) - loss_axes)
    for step in program.walk():
        names = unsafe & {getattr(effect, "name", None) for effect in step.eqn.effects}
        if names and not step.bodies and step.primitive is not lax.axis_index_p:
            raise ValueError(
                f"{caller}: the loss calls {step.primitive.name} over the axis {names.pop()!r} at "
                f"{user_line(step)}, which may mix the gradients of different examples. Move it out of "
                "the loss: gather parameters before the call, and psum the summed gradient after it. "
                "Collectives over an axis that shards only parameters need shard_map's check_vma=True."
            )
