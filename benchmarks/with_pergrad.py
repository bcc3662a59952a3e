"""pergrad's ways to the sum of gradients clipped to norm 1, each as `(params, batch) -> sum`."""

from typing import Any

import jax
import numpy as np

import pergrad
from benchmarks.measure import Function


def norms(loss: Function) -> Function:
    return lambda params, batch: pergrad.grad_norms(loss)(params, batch).norm


def clipped(loss: Function, **options: Any) -> Function:
    return lambda params, batch: pergrad.grad(loss, pergrad.clip(1.0), **options)(params, batch)[0]


def by_layer(loss: Function, bound: float = 0.01) -> Function:
    """Each weight of each layer has its own bound. A dict under `params["layers"]` is a scanned stack."""

    def run(params: Any, batch: Any) -> Any:
        bounds, stacks = jax.tree.map(lambda _: bound, params), None
        if isinstance(params.get("layers"), dict):
            bounds["layers"] = jax.tree.map(lambda w: np.full(len(w), bound), params["layers"])
            stacks = dict.fromkeys(params) | {"layers": 0}
        return pergrad.grad(loss, pergrad.clip_per_layer(bounds), stacks=stacks)(params, batch)[0]

    return run


def through_optax(loss: Function) -> Function:
    """Gives the mean, and not the sum."""

    def run(params: Any, batch: Any) -> Any:
        tx = pergrad.scale_by_example_norm(pergrad.clip(1.0))
        grads, _ = pergrad.per_example_grads(loss)(params, batch)
        return tx.update(grads, tx.init(params), params)[0]

    return run
