"""The compiled programs that calls with one loss share. They live as long as the loss does.

`jit` would not notice that a global or an attribute which the loss reads has changed, as it may between the
runs of a sweep. So the programs are dropped if anything that Python can reach from the loss has.
"""

import hashlib
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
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
            waiting += _parts_of(x)
        if len(reached.values) + len(waiting) > _MOST_OBJECTS or hashed > _MOST_BYTES:
            return None
    return reached


def _parts_of(x: Any) -> Iterable[Any]:
    if isinstance(x, FunctionType):
        cells = [trial(getattr, cell, "cell_contents") for cell in x.__closure__ or ()]
        return *cells, x.__defaults__, x.__kwdefaults__, *_globals_of(x)
    if isinstance(x, MethodType):
        return x.__self__, x.__func__
    if isinstance(x, partial):
        return x.func, x.args, x.keywords
    if isinstance(x, dict | list | tuple):
        return [*x, *x.values()] if isinstance(x, dict) else x
    if isinstance(x, ModuleType) or (
        isinstance(x, type) and not _is_the_users(vars(sys.modules.get(x.__module__, sys)))
    ):
        return ()
    slots = [
        getattr(x, name, None) for name in getattr(type(x), "__slots__", ()) if not name.startswith("__")
    ]
    bases = x.__bases__ if isinstance(x, type) else [type(x)]
    return *getattr(x, "__dict__", {}).values(), *slots, *bases


def _globals_of(function: FunctionType) -> list[Any]:
    """Those that a function of the user's names, and what it names in the user's other modules."""

    def names_in(code: CodeType) -> list[str]:
        return [*code.co_names, *(x for c in code.co_consts if isinstance(c, CodeType) for x in names_in(c))]

    if not _is_the_users(function.__globals__):
        return []
    names = names_in(function.__code__)
    named = [function.__globals__.get(name) for name in names]
    modules = [x for x in named if isinstance(x, ModuleType)]
    return named + [vars(x).get(name) for x in modules if _is_the_users(vars(x)) for name in names]


def _is_the_users(module: dict[str, Any]) -> bool:
    """From a module's globals: whether it is neither Python's own nor installed."""
    is_pythons = module.get("__name__", "").partition(".")[0] in sys.stdlib_module_names
    return not is_pythons and "-packages" not in str(module.get("__file__"))
