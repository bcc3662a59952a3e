"""The one place that learns something from an exception."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def trial(trace: Callable[..., T], *args: Any) -> T | None:
    """What `trace` gives, or None if it fails.

    Only tracing tells whether JAX can do a thing with a user's code. No fault of that code is lost: the
    run that follows meets it again.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trace(*args)
    except Exception:
        return None
