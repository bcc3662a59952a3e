"""The bytes that a call holds for each parameter, on one device."""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import jax

from pergrad._backward.plan import Index, Plan
from pergrad._core.shared import split_shared
from pergrad._devices import sharding
from pergrad._gradients.leaf import LeafGrads


class Shards(NamedTuple):
    """Into how many parts a mesh cuts the examples, and each parameter along its other axes."""

    examples: int
    parameters: list[int]


def shards_of(examples: Any, axis: int, parameters: Sequence[Any]) -> Shards:
    """From the shardings, or None, of an array with the examples on `axis` and of each parameter."""
    if not isinstance(examples, jax.NamedSharding):
        return Shards(1, [1] * len(parameters))
    mesh = examples.mesh
    of_examples = sharding.mesh_axes(jax.P(*tuple(examples.spec)[axis : axis + 1]))
    counts = []
    for each in parameters:
        named = sharding.mesh_axes(each.spec) if isinstance(each, jax.NamedSharding) else set()
        # On an explicit axis, gradients are sharded by example only.
        counts.append(prod(mesh.shape[name] for name in named.intersection(mesh.auto_axes) - of_examples))
    return Shards(prod(mesh.shape[name] for name in of_examples), counts)


class Held(NamedTuple):
    """The most for each parameter, and the most at one time for all of them."""

    each: list[int]
    total: int


def held_bytes(
    plan: Plan, grads: Sequence[LeafGrads], examples: int, shards: Shards, moments: Mapping[Index, Any]
) -> Held:
    """A block that is in `moments` is summed at once, with the others that have the same moment.

    Any other is held until the backward pass is over.
    """
    examples = -(-examples // shards.examples)
    each, of_all = [], Counter[Any]()
    for i, leaf in enumerate(grads):
        of_leaf = Counter[Any]()
        for j, (block, terms) in enumerate(zip(leaf.info.blocks, leaf.terms, strict=True)):
            own, shared = split_shared(terms)
            size = examples * _row_bytes(own) + _row_bytes(shared)
            if leaf.method == "direct":
                size //= shards.parameters[i]
            if (i, j) in moments and plan.loops_of[i, j]:
                size //= prod(block.layout.shape[: block.loops])
            of_leaf[moments.get((i, j))] += size
        each.append(_peak(of_leaf))
        of_all += of_leaf
    return Held(each, _peak(of_all))


def _peak(by_moment: Counter[Any]) -> int:
    briefly = [size for moment, size in by_moment.items() if moment is not None]
    return by_moment[None] + max(briefly, default=0)


def _row_bytes(tree: Any) -> int:
    return sum(prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(tree))
