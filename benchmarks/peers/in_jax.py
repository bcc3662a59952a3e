"""Ways to the sum of gradients clipped to norm 1 that form each gradient, as `(params, batch) -> sum`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.measure import Function


def one_at_a_time(loss: Function) -> Function:
    """The loop that the paper compares with. It gives the norms too."""

    def run(params: Any, batch: Any) -> Any:
        def add(total: Any, example: Any) -> Any:
            gradient = jax.grad(loss)(params, example)
            norm = optax.tree.norm(gradient)
            return optax.tree.add_scale(total, 1 / jnp.maximum(norm, 1), gradient), norm

        return jax.lax.scan(add, optax.tree.zeros_like(params), _batches_of_one(batch))

    return run


def each_gradient(loss: Function) -> Function:
    return lambda params, batch: jax.vmap(jax.grad(loss), (None, 0))(params, _batches_of_one(batch))


def by_vmap(loss: Function) -> Function:
    def run(params: Any, batch: Any) -> Any:
        grads = each_gradient(loss)(params, batch)
        factors = 1 / jnp.maximum(jax.vmap(optax.tree.norm)(grads), 1)
        return jax.tree.map(lambda g: jnp.tensordot(factors, g, 1), grads)

    return run


def by_optax(loss: Function) -> Function:
    return lambda *args: optax.per_example_global_norm_clip(jax.tree.leaves(each_gradient(loss)(*args)), 1.0)[
        0
    ]


def by_jax_privacy(loss: Function, microbatch_size: int | None = None) -> Function:
    from jax_privacy import clipped_grad

    return clipped_grad(loss, l2_clip_norm=1.0, nan_safe=False, microbatch_size=microbatch_size)


def peers(loss: Function, m: int) -> dict[str, dict[str, Function]]:
    """Each peer's configurations, of which the fastest is reported."""
    sizes = [None, *(size for size in (1, 4, 16) if size < m)]
    return {
        "vmap(grad)": {"": by_vmap(loss)},
        "optax": {"": by_optax(loss)},
        "jax_privacy": {
            f"microbatch {size}" if size else "whole batch": by_jax_privacy(loss, size) for size in sizes
        },
    }


def _batches_of_one(batch: Any) -> Any:
    return jax.tree.map(lambda x: x[:, None], batch)
