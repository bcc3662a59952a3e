"""Sharding constraints on the batch, which on a batch of one belong on the example axis that `vmap` adds.

They may be anywhere, in a custom backward rule too. So `_core/intercept` wraps JAX's rule for batching a
constraint, and under a `vmap` whose axis is named by an `ExampleAxis` it calls the rule here.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import jax

from pergrad._devices import sharding


@dataclass(frozen=True)
class ExampleAxis:
    """`batch_axes` are the mesh axes over which the loss shards its batch, or an axis that holds it."""

    batch_axes: frozenset[Any]

    def pergrad_batch_constraint(
        self, of_jax: Any, axis: Any, operands: Any, dims: Any, **params: Any
    ) -> Any:
        constraint = params["sharding"]
        if dims[0] is None or not isinstance(constraint, jax.NamedSharding):
            return of_jax(axis, operands, dims, **params)
        shape = list(operands[0].shape)
        del shape[dims[0]]
        kept, moved = list(constraint.spec), []
        for dim, names in enumerate(sharding.axes_by_dim(constraint.spec)):
            if of_batch := [name for name in names if shape[dim] == 1 or name in self.batch_axes]:
                kept[dim] = tuple(name for name in names if name not in of_batch) or None
                moved += of_batch
        if moved and axis.size % prod(constraint.mesh.shape[name] for name in moved) == 0:
            axis = replace(axis, spmd_name=tuple(moved))
        return of_jax(axis, operands, dims, **params | {"sharding": constraint.update(spec=jax.P(*kept))})
