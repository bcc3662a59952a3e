"""The paper's formula: a weight used once has the gradient `h z̄ᵀ`, whose norm is `‖h‖·‖z̄‖`."""

import jax

from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.product import Product


def factor_norms(product: Product, arithmetic: Arithmetic) -> tuple[jax.Array, jax.Array]:
    """`‖h‖` and `‖z̄‖`, each `[m]`."""
    return arithmetic.norm(product.left), arithmetic.norm(product.right)
