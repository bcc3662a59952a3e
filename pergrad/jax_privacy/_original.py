"""JAX Privacy's own `clipped_grad`, and putting another function in its place."""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from jax_privacy import clipping


class _Replacement:
    """It is the whole process's, since JAX Privacy's modules are. It ends when its last user leaves."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack[Any]()
        self._theirs = clipping.clipped_grad

    def original(self) -> Callable[..., Any]:
        with self._lock:
            return self._theirs if self._users else clipping.clipped_grad

    def begin(self, function: Callable[..., Any]) -> ExitStack[Any]:
        """Versions reach it by different names, so replace it in each module that has it."""
        with self._lock:
            self._theirs = self._theirs if self._users else clipping.clipped_grad
            self._users += 1
            for name, module in list(sys.modules.items()):
                if (
                    name.partition(".")[0] == "jax_privacy"
                    and vars(module).get("clipped_grad") is self._theirs
                ):
                    vars(module)["clipped_grad"] = function
                    self._undo.callback(setattr, module, "clipped_grad", self._theirs)
        leaving = ExitStack[Any]()
        leaving.callback(self._end)
        return leaving

    def _end(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_replacement = _Replacement()
original, replace_with = _replacement.original, _replacement.begin
