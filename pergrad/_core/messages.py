"""Warnings that point to the user's line."""

import os
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = sysconfig.get_path("stdlib") + os.sep
_is_muted = ContextVar("is_muted", default=False)


def is_library(path: str) -> bool:
    """Whether a file belongs to pergrad, an installed package or the standard library."""
    return path.startswith((_OURS, _STANDARD, "<frozen")) or "-packages" + os.sep in path


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread. `warnings.catch_warnings` would change the filters of all threads."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if _is_muted.get():
        return
    warnings.warn(message, category, stacklevel=_users_frame()[1] - 1)


def current_line() -> str:
    """`file:line` of the innermost call of the user's that is under way."""
    frame, _ = _users_frame()
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "an unknown line"


def _users_frame() -> tuple[FrameType | None, int]:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and is_library(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    return frame, level
