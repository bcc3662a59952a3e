"""The one place that learns something from an exception."""

from collections.abc import Callable
from typing import Any, TypeVar

from pergrad._core.messages import muted

T = TypeVar("T")


def trial(trace: Callable[..., T], *args: Any) -> T | None:
    """What `trace` gives, or None if it fails. pergrad gives no warning meanwhile.

    Only tracing tells whether JAX can do a thing with a user's code. No fault of that code is lost: the
    run that follows meets it again.
    """
    try:
        with muted():
            return trace(*args)
    except Exception:
        return None
