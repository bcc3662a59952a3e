"""Run a loss that was written for a batch on an explicit mesh.

There, an array's type says how it is sharded. A loss that asks for its batch axis to be split eight
ways cannot take a batch of one, and `vmap` cannot add an axis that a parameter is sharded over too.
Such a loss runs on a stand-in mesh with the same devices. Each axis that shards the examples has size
1 in it, next to an automatic axis of the old size, over which the compiler shards them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType

from pergrad._devices import sharding


@contextmanager
def stand_in(mesh: AbstractMesh, examples: jax.P) -> Iterator[None]:
    axes: list[tuple[int, Any, AxisType]] = []
    for size, name, kind in zip(mesh.axis_sizes, mesh.axis_names, mesh.axis_types, strict=True):
        if name in sharding.mesh_axes(examples):
            axes += [(size, f"pergrad_{name}", AxisType.Auto), (1, name, kind)]
        else:
            axes.append((size, name, kind))
    sizes, names, kinds = zip(*axes, strict=True)
    other = AbstractMesh(sizes, names, kinds, abstract_device=mesh.abstract_device)
    with jax.sharding.use_abstract_mesh(other), jax.remove_size_one_mesh_axis_from_type(True):
        yield


def move(x: Any) -> Any:
    """Bring an array onto the current mesh, under the same names."""
    return jax.reshard(x, sharding.spec_of(x)) if isinstance(x, jax.Array) else x


@dataclass(frozen=True)
class Home:
    """The caller's mesh, parameters and example sharding, in which results are handed back."""

    mesh: AbstractMesh
    leaves: Sequence[jax.Array]
    examples: jax.P

    def like_params(self, totals: Sequence[jax.Array]) -> list[jax.Array]:
        def one(total: jax.Array, leaf: jax.Array) -> jax.Array:
            return jax.reshard(total, sharding.spec_of(leaf))

        totals = self._back(lambda: list(map(one, totals, self.leaves)), totals)
        with jax.sharding.use_abstract_mesh(self.mesh):
            return [sharding.alike(x.astype(w.dtype), w) for x, w in zip(totals, self.leaves, strict=True)]

    def rows(self, tree: Any) -> Any:
        """For arrays that have one row for each example."""
        return self._back(lambda: jax.tree.map(lambda x: jax.reshard(x, self.examples), tree), tree)

    def _back(self, moved: Callable[[], Any], unmoved: Any) -> Any:
        if jax.sharding.get_abstract_mesh() == self.mesh:
            return unmoved
        with jax.sharding.use_abstract_mesh(self.mesh):
            return moved()
