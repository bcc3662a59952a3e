"""The paper's formula: a weight used once has the gradient `h z̄ᵀ`, whose norm is `‖h‖·‖z̄‖`."""

import jax

from pergrad._core.numerics import norm, row_norms
from pergrad._factors.product import Product


def factor_norms(product: Product) -> tuple[jax.Array, jax.Array]:
    """`‖h‖` and `‖z̄‖`, each `[m, *batch]`. Batch axes of the product index separate weights."""
    left, right, _ = product.spans

    def unshared(x: jax.Array, dims: tuple[int, ...], others: tuple[int, ...]) -> jax.Array:
        return norm(x, [1, *(axis for axis, dim in enumerate(dims, 2) if dim not in others)])

    return unshared(product.left, left, right), unshared(product.right, right, left)


def norms(product: Product) -> jax.Array:
    activation, cotangent = factor_norms(product)
    each = activation * cotangent
    return each if each.ndim == 1 else row_norms(each)
