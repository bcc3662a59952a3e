"""What a pass tells the user about each example."""

from typing import Any, NamedTuple

import jax

from pergrad._backward.run import PassOutput
from pergrad._core.dense import Probe
from pergrad._core.numerics import joint_norm
from pergrad._inputs.parameters import Params


class Stats(NamedTuple):
    """What one backward pass tells about each of m examples, before any weight or rule.

    Attributes:
      loss: `[m]`.
      norm: `[m]`, the norm of each example's whole gradient, in float32 or wider.
      squared: a tree like params with leaves `[m]`: each parameter's share of `norm**2`. A leaf that
        `stacks` names has `[m, L]`.
      dense: a `Probe` for each weight that an example uses once, under its `keystr` path.
      aux: the loss's auxiliary output, stacked over examples, or None.
    """

    loss: jax.Array
    norm: jax.Array
    squared: Any
    dense: dict[str, Probe]
    aux: Any


def stats_of(params: Params, output: PassOutput) -> Stats:
    squared, dense = [], {}
    for path, grads in zip(params.paths, output.grads, strict=True):
        squared.append((grads.norm if grads.layer_norms is None else grads.layer_norms) ** 2)
        if probe := grads.probe():
            dense[path] = probe
    norm = joint_norm([grads.norm for grads in output.grads])
    return Stats(output.loss, norm, params.like(squared), dense, output.aux)
