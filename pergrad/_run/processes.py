"""Several processes compare all that shapes a step, before they take one.

Each comparison is one exchange of a fixed size. A process takes part even if it has failed, so none hangs.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from pergrad._core.messages import warn

_FAILED, _RECORDS = "an error", "records"
_MOST_FACTS = 16


@contextmanager
def comparing(is_wanted: bool) -> Iterator[dict[str, Any]]:
    """Gives a dict to fill with facts, in the same order on every process, and compares them at the end."""
    facts: dict[str, Any] = {_FAILED: False}
    if not is_wanted or jax.process_count() == 1:
        yield facts
        return
    try:
        yield facts
    except Exception:
        _differing({_FAILED: True})
        raise
    different = _differing(facts)
    if _FAILED in different:
        raise RuntimeError("PrivateRun.grad: another process raised an error, which its own log has.")
    if named := [name for name in different if name != _RECORDS]:
        raise ValueError(
            f"PrivateRun.grad: the processes differ in their {', and in their '.join(named)}. Give each the "
            "whole data and the same arguments, and call set_state on all of them."
        )
    if different:
        warn(
            "PrivateRun.grad: the processes have different records under the same numbers. If their order "
            "differs, one record can count twice in a sum, and ε does not hold. If each has a share of the "
            "data, part of it is never read, or they add the same noise to different sums. Give each the "
            "whole data in one order, and do any random augmentation in the loss."
        )


def _differing(facts: dict[str, Any]) -> list[str]:
    own = np.zeros((_MOST_FACTS, 8), np.uint32)
    own[: len(facts)] = [np.frombuffer(_digest(fact), np.uint32) for fact in facts.values()]
    differs = (multihost_utils.process_allgather(own) != own).any((0, 2))
    return [name for name, flag in zip(facts, differs, strict=False) if flag]


def _digest(fact: Any) -> bytes:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(fact):
        digest.update(leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf).encode())
    return digest.digest()


def least(number: int) -> int:
    return (
        int(multihost_utils.process_allgather(np.int32(number)).min()) if jax.process_count() > 1 else number
    )


def describe(tree: Any) -> list[Any]:
    """The types of its arrays and the values of its plain leaves, but no address or device."""

    def of_leaf(x: Any) -> Any:
        if isinstance(x, jax.sharding.Sharding):
            return (x.spec, dict(x.mesh.shape)) if isinstance(x, jax.NamedSharding) else len(x.device_set)
        if isinstance(x, jax.Array | np.ndarray | np.generic):
            sharding = getattr(x, "sharding", None)
            return (
                x.shape,
                str(x.dtype),
                of_leaf(sharding) if isinstance(sharding, jax.NamedSharding) else None,
            )
        return x if isinstance(x, bool | int | float | str) else type(x).__name__

    return list(map(of_leaf, jax.tree.leaves(tree)))
