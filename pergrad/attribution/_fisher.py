"""A fitted Fisher, and the plain tree of arrays that users hold and store.

Format version 1 is `{"version": 1, "parameters": {"0": entry, "1": entry, ...}}`. An entry has:

- "name": the bytes of "params" followed by the parameter's path;
- "layer_axis": that of a stack, or -1;
- "eigenvalues": Λ, in the shape of the parameter;
- "basis_0", "basis_1", ...: for each axis that has one, its eigenvectors as columns.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.layout import Shape

VERSION = 1


class Parameter(NamedTuple):
    """What tells one parameter from another."""

    path: str
    shape: Shape
    layer_axis: int | None


class Fitted(NamedTuple):
    """One parameter's part of a Fisher."""

    bases: dict[int, jax.Array]
    eigenvalues: jax.Array

    def metric(self, layer_axis: int | None, damping: Any) -> jax.Array:
        """`1 / (Λ + damping · mean(Λ))`, or 0 for a parameter that had no gradient."""
        axes = [axis for axis in range(self.eigenvalues.ndim) if axis != layer_axis]
        damped = self.eigenvalues + damping * self.eigenvalues.mean(axes, keepdims=True)
        return jnp.where(damped > 0, 1 / jnp.where(damped > 0, damped, 1), 0)


def to_tree(parameters: Sequence[Parameter], fitted: Sequence[Fitted]) -> dict[str, Any]:
    entries = {}
    for i, (parameter, own) in enumerate(zip(parameters, fitted, strict=True)):
        entries[str(i)] = {
            "name": jnp.asarray(np.frombuffer(f"params{parameter.path}".encode(), np.uint8)),
            "layer_axis": jnp.int32(-1 if parameter.layer_axis is None else parameter.layer_axis),
            "eigenvalues": own.eigenvalues,
            **{f"basis_{axis}": basis for axis, basis in own.bases.items()},
        }
    return {"version": jnp.int32(VERSION), "parameters": entries}


def from_tree(tree: Any, parameters: Sequence[Parameter], caller: str) -> list[Fitted]:
    if not isinstance(tree, Mapping) or not {"version", "parameters"} <= tree.keys():
        raise TypeError(f"{caller}: fisher is a {type(tree).__name__}. Pass the result of attribution.fit.")
    if int(tree["version"]) > VERSION:
        raise ValueError(f"{caller}: fisher has format version {int(tree['version'])}. Upgrade pergrad.")
    stored, fitted = [], []
    for i in range(len(tree["parameters"])):
        entry = tree["parameters"][str(i)]
        path = np.asarray(entry["name"], np.uint8).tobytes().decode().removeprefix("params")
        axis, eigenvalues = int(entry["layer_axis"]), jnp.asarray(entry["eigenvalues"])
        stored.append(Parameter(path, eigenvalues.shape, None if axis < 0 else axis))
        bases = {
            a: jnp.asarray(entry[f"basis_{a}"]) for a in range(eigenvalues.ndim) if f"basis_{a}" in entry
        }
        fitted.append(Fitted(bases, eigenvalues))
    if differing := sorted({*stored} ^ {*parameters}, key=str):
        owner = "fisher" if differing[0] in stored else "this call"
        raise ValueError(
            f"{caller}: fisher was fitted to other parameters. Only {owner} has params{differing[0].path} "
            f"with shape {differing[0].shape} and stacked axis {differing[0].layer_axis}. Pass the same "
            "params, wrt and stacks as to fit."
        )
    by_parameter = dict(zip(stored, fitted, strict=True))
    return [by_parameter[parameter] for parameter in parameters]
