"""pergrad's ways to the sum of gradients clipped to norm 1, each as `(params, batch) -> sum`."""

from typing import Any

import pergrad
from benchmarks.measure import Function


def norms(loss: Function) -> Function:
    return lambda params, batch: pergrad.grad_norms(loss)(params, batch).norm


def clipped(loss: Function, **options: Any) -> Function:
    return lambda params, batch: pergrad.grad(loss, pergrad.clip(1.0), **options)(params, batch)[0]


def through_optax(loss: Function) -> Function:
    """Gives the mean, and not the sum."""

    def run(params: Any, batch: Any) -> Any:
        tx = pergrad.scale_by_example_norm(pergrad.clip(1.0))
        grads, _ = pergrad.per_example_grads(loss)(params, batch)
        return tx.update(grads, tx.init(params), params)[0]

    return run
