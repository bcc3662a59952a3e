"""Warnings that point to the user's line."""

import os
import sys
import sysconfig
import warnings
from types import FrameType

_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = sysconfig.get_path("stdlib") + os.sep


def is_library(path: str) -> bool:
    """Whether a file belongs to pergrad, an installed package or the standard library."""
    return path.startswith((_OURS, _STANDARD, "<frozen")) or "-packages" + os.sep in path


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and is_library(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
