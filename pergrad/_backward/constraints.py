"""Sharding constraints that were written for a batch, and now meet one example."""

from typing import Any

from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from pergrad._tracing.program import Step


def for_one_example(step: Step) -> dict[str, Any]:
    """A step's parameters, without any constraint on an axis that has shrunk to size 1.

    That leaves its devices to the example axis, which `vmap` adds unconstrained.
    """
    sharding = step.params.get("sharding")
    if step.primitive is not lax.sharding_constraint_p or not isinstance(sharding, NamedSharding):
        return step.params
    sizes = step.inputs[0].shape
    spec = (None if size == 1 else axes for size, axes in zip(sizes, sharding.spec, strict=False))
    return step.params | {"sharding": sharding.update(spec=PartitionSpec(*spec))}
