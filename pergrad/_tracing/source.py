"""The line of the user's code that made a step."""

import os
import sysconfig

from pergrad._tracing.program import Step

_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = sysconfig.get_path("stdlib") + os.sep
_FRAMEWORKS = ("jax", "jaxlib", "jaxtyping", "flax", "optax", "equinox", "haiku", "keras", "chex", "einops")


def user_line(step: Step) -> str:
    """`file:line` of the innermost frame outside JAX, its frameworks and the standard library."""
    for eqn in (step.eqn, *step.callers):
        for frame in getattr(eqn.source_info.traceback, "frames", ()):
            if not _is_library(frame.file_name):
                return f"{frame.file_name}:{frame.line_num}"
    return "an unknown line"


def _is_library(path: str) -> bool:
    _, installed, inside = path.rpartition("-packages" + os.sep)
    if installed and inside.split(os.sep)[0] in _FRAMEWORKS:
        return True
    return path.startswith((_OURS, "<frozen")) or (path.startswith(_STANDARD) and not installed)
