"""Keep a `shard_map` as it is for one example, and under `vmap` give each device its own examples.

Differentiating first and batching afterwards would add up the cotangents of different devices' examples.
So the batched region is differentiated, with a copy of each differentiated operand for each example. If even
that would communicate between examples, the examples run one at a time, which is slow and exact.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from pergrad._core import compat, intercept
from pergrad._core.operands import ByPlace, forward, perturbed_only_with, pull_back, with_own_passes
from pergrad._core.trial import trial
from pergrad._devices import meshes, sharding
from pergrad._sharded.region import Region, talks_over


def on_devices(region: Region, operands: Sequence[Any]) -> list[jax.Array]:
    """The region's results for one example."""
    arrays = list(map(jnp.asarray, operands))
    results = with_own_passes(partial(_mapped, region, cotangents=None), partial(_mapped, region), arrays)
    reaches = {i: region.results_reached_from(i) for i, x in enumerate(region.body.inputs) if x.is_float}
    for k, value in enumerate(region.body.outputs):
        if value.is_float and len(behind := [arrays[i] for i in reaches if k in reaches[i]]) < len(reaches):
            results[k] = perturbed_only_with(results[k], behind)
    return results


def _mapped(region: Region, values: list[Any], moving: list[int], cotangents: ByPlace | None) -> Any:
    """One example's results, or the pull-back of their `cotangents`. `vmap` runs the region once for all."""
    region = region.pinned(moving)

    def one(values: Sequence[Any], cotangents: Any) -> Any:
        return _on_its_mesh(region, None, values, moving, cotangents)

    def many(m: int, is_batched: Any, values: Sequence[Any], cotangents: Any) -> Any:
        def as_rows(batched: bool, x: jax.Array) -> jax.Array:
            return x if batched else lax.broadcast(x, (m,))

        rows = {}
        for i, x in enumerate(values):
            if is_batched[0][i] or i in moving or region.batch_dims[i] is not None:
                rows[i] = as_rows(is_batched[0][i], x)
        cotangents = jax.tree.map(as_rows, is_batched[1], cotangents)

        def filled(rows: dict[int, Any]) -> list[Any]:
            return [rows.get(i, x) for i, x in enumerate(values)]

        def together() -> Any:
            return _on_its_mesh(region, list(rows), filled(rows), moving, cotangents)

        with intercept.intercepting(None):
            traced = trial(jax.make_jaxpr(together))
            if traced is not None and not any(talks_over(eqn, region.batch_axes) for eqn in traced.eqns):
                results = together()
            else:
                results = lax.map(lambda own: one(filled(own[0]), own[1]), (rows, cotangents))
        return results, jax.tree.map(lambda _: True, results)

    mapped = custom_vmap(one)
    mapped.def_vmap(many)
    return mapped(values, cotangents)


def _on_its_mesh(
    region: Region,
    with_rows: Sequence[int] | None,
    values: Sequence[Any],
    moving: Sequence[int],
    cotangents: ByPlace | None,
) -> Any:
    """Run the forward pass or the pull-back on the user's mesh.

    Its collectives would be compiled wrongly for a stand-in. The operands `with_rows`, and all results,
    lead with the example axis. With None there is one example.
    """
    in_specs, out_specs = _specs(region, with_rows)
    function = partial(_for_one, region) if with_rows is None else partial(_for_many, region, with_rows)
    with meshes.leaving_stand_in(region.mesh.abstract_mesh):
        operands = list(map(sharding.placed, values, in_specs))
        if cotangents is None:
            results = forward(function, operands, moving)
        else:
            placed = {i: sharding.placed(z, out_specs[i]) for i, z in cotangents.items()}
            results = pull_back(function, operands, moving, placed)
    if cotangents is None:
        return list(map(sharding.placed, results, out_specs))
    return {i: sharding.placed(z, sharding.spec_of(values[i])) for i, z in results.items()}


def _specs(region: Region, with_rows: Sequence[int] | None) -> tuple[list[jax.P], list[jax.P]]:
    """The batch axes leave the batch of one. They go to the example axis, if there is one."""
    examples = () if with_rows is None else (region.batch_axes or None,)
    in_specs = []
    for i, spec in enumerate(region.eqn.params["in_specs"]):
        if region.batch_dims[i] is not None:
            spec = region.without_batch_axes(spec)
        # JAX refuses an example axis for a weight that is itself split over the batch axes. The examples then
        # run one at a time.
        in_specs.append(jax.P(*examples, *spec) if i in (with_rows or ()) else spec)
    out_specs = [
        jax.P(*examples, *region.without_batch_axes(spec)) for spec in region.eqn.params["out_specs"]
    ]
    return in_specs, out_specs


def _for_one(region: Region, values: Sequence[Any]) -> list[Any]:
    """Each device along the batch axes gets a copy of the example, and the first one's results count."""
    operands = list(values)
    for i, (spec, dim) in enumerate(zip(region.eqn.params["in_specs"], region.batch_dims, strict=True)):
        if dim is not None:
            operands[i] = sharding.placed(jnp.concatenate([values[i]] * region.copies, dim), spec)
    results = region.bind(operands)
    for i, spec in enumerate(region.eqn.params["out_specs"]):
        copies = sharding.placed(results[i], region.without_batch_axes(spec))
        results[i] = sharding.automatic(partial(_first_copy, region, spec), sharding.spec_of(copies))(copies)
    return results


def _first_copy(region: Region, spec: jax.P, copies: jax.Array) -> jax.Array:
    """A dimension that several mesh axes split has their blocks in the order of `spec`, the first slowest."""
    blocks, kept, shape = [], [], []
    for size, names in zip(copies.shape, sharding.axes_by_dim(spec, copies.ndim), strict=True):
        counts = [region.mesh.shape[name] for name in names]
        own = [1 if name in region.batch_axes else region.mesh.shape[name] for name in names]
        local = size // prod(counts)
        blocks += [*counts, local]
        kept += [*own, local]
        shape.append(prod(own) * local)
    return lax.slice(copies.reshape(blocks), [0] * len(kept), kept).reshape(shape)


def _for_many(region: Region, with_rows: Sequence[int], values: Sequence[Any]) -> list[Any]:
    in_axes = [0 if i in with_rows else None for i in range(len(values))]
    in_specs, out_specs = _specs(region, with_rows)
    one_example = partial(compat.evaluate, compat.open_jaxpr(region.eqn.params["jaxpr"])[0], [])
    return region.with_body(jax.vmap(one_example, (in_axes,)), (in_specs,), out_specs)(list(values))
