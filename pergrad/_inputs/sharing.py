"""The compiled programs that calls with one loss share. They live as long as the loss does.

`jit` would not notice that a global or an attribute which the loss reads has changed, as it may between the
runs of a sweep. So the programs are dropped if any object has changed that the loss can reach: through
references, and through the globals that its code names. That does not see the globals of other installed
packages, a name that is computed, or a file.
"""

import dis
import gc
import hashlib
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from pergrad._core.trial import trial

_MOST_OBJECTS, _MOST_BYTES = 100_000, 2**28
"""A loss that reaches more is not looked through, and shares nothing."""


@dataclass
class OfLoss:
    """`loss()` gives the loss, for as long as a caller holds it."""

    loss: Callable[[], Any]
    programs: dict[Hashable, Any] = field(default_factory=dict)
    _reached: "_Reached | None" = None

    def compiled(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.programs:
            self.programs[key] = make()
        return self.programs[key]

    def was_traced(self) -> None:
        """Tracing may itself change what the loss reaches, so later calls compare with what it left."""
        self._reached = _reached_from(self.loss())


_OF_LOSSES: dict[Hashable, OfLoss] = {}


def of(loss_fn: Any) -> OfLoss:
    # A method is a new object at each mention.
    owner, method = (
        (loss_fn.__self__, loss_fn.__func__) if isinstance(loss_fn, MethodType) else (loss_fn, None)
    )
    if (reference := trial(weakref.ref, owner)) is None:
        return OfLoss(lambda: loss_fn)
    if (known := _OF_LOSSES.get(key := (id(owner), method))) is None:
        weakref.finalize(owner, _OF_LOSSES.pop, key)
    if known is None or known._reached is None or known._reached != _reached_from(loss_fn):
        if known is not None:  # While a program lives, JAX remembers the values of its NumPy constants.
            known.programs.clear()
        _OF_LOSSES[key] = OfLoss(reference if method is None else lambda: MethodType(method, reference()))
    return _OF_LOSSES[key]


@dataclass
class _Reached:
    """JAX's arrays are told apart by `id`, so they are kept alive."""

    values: list[Any]
    arrays: list[jax.Array] = field(compare=False)


def _reached_from(loss_fn: Any) -> _Reached | None:
    reached, waiting, hashed = _Reached([], []), [loss_fn], 0
    seen: dict[int, Any] = {}
    package = str(getattr(getattr(loss_fn, "func", loss_fn), "__module__", None)).partition(".")[0]
    while waiting:
        x = waiting.pop()
        if isinstance(x, bool | int | float | complex | str | bytes | np.generic | None):
            reached.values.append(repr(x))
        elif isinstance(x, jax.Array):
            reached.values.append(id(x))
            reached.arrays.append(x)
        elif isinstance(x, np.ndarray) and (hashed := hashed + x.nbytes) <= _MOST_BYTES:
            reached.values.append((x.shape, x.dtype, hashlib.sha256(x.tobytes()).digest()))
        elif not isinstance(x, MethodType | list):
            reached.values.append(id(x))
        if id(x) not in seen and not isinstance(x, jax.Array):
            seen[id(x)] = x
            waiting += _parts_of(x, package)
        if len(reached.values) + len(waiting) > _MOST_OBJECTS or hashed > _MOST_BYTES:
            return None
    return reached


def _parts_of(x: Any, package: str) -> Iterable[Any]:
    """`package` is that of the loss."""
    if isinstance(x, FunctionType):
        cells = [trial(getattr, cell, "cell_contents") for cell in x.__closure__ or ()]
        named = _globals_of(x, package) if _is_the_users(x.__module__, package) else ()
        return *cells, x.__defaults__, x.__kwdefaults__, *named
    if isinstance(x, dict):
        return *x, *x.values()
    if isinstance(x, type):
        return (*vars(x).values(), *x.__bases__) if _is_the_users(x.__module__, package) else ()
    if isinstance(x, ModuleType | CodeType):
        return ()
    attributes = getattr(x, "__dict__", {})
    if callable(x) and "__wrapped__" in attributes:  # A jitted function also refers to its caches.
        return attributes.values()
    return gc.get_referents(x)


def _globals_of(function: FunctionType, package: str) -> list[Any]:
    """Those that its code names, and what it names in modules. Of a library, only data like `os.environ`."""
    codes = [function.__code__]
    for code in codes:
        codes += [x for x in code.co_consts if isinstance(x, CodeType)]
    loaded = [x.argval for code in codes for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"]
    named = [function.__globals__.get(name) for name in loaded]
    modules = list(dict.fromkeys(x for x in named if isinstance(x, ModuleType)))
    for module in modules:
        found = [vars(module).get(name) for code in codes for name in code.co_names]
        modules += [x for x in found if isinstance(x, ModuleType) and x not in modules]
        named += [x for x in found if _is_the_users(module.__name__, package) or not callable(x)]
    return named


def _is_the_users(module: Any, package: str) -> bool:
    """Whether the module of that name is in the loss's package, or is neither Python's own nor installed."""
    root = str(module).partition(".")[0]
    is_installed = "-packages" in str(getattr(sys.modules.get(root), "__file__", None))
    return root == package or not (root in sys.stdlib_module_names or is_installed)
