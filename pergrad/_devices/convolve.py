"""Convolutions whose derivatives stay fast inside a loop or a branch on a CPU.

XLA has fast CPU code for one order of the axes, and reorders other convolutions only at the top level
of a program. JAX's derivatives come in other orders, so in a loop they run several times slower. Here
each is written in the order whose transpose is the fast one.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pergrad._devices import cpu, sharding


def convolve(image: jax.Array, kernel: jax.Array, **params: Any) -> jax.Array:
    """`lax.conv_general_dilated`, given its `dimension_numbers` as a `ConvDimensionNumbers`."""
    if not (cpu.is_default() and sharding.no_mesh(image, kernel)) or not jnp.issubdtype(
        image.dtype, jnp.inexact
    ):
        return lax.conv_general_dilated(image, kernel, **params)
    n = image.ndim - 2
    inner, outer = tuple(range(1, n + 1)), tuple(range(n))
    nhwc, chwn, hwnc = (0, n + 1, *inner), (n + 1, 0, *inner), (n, n + 1, *outer)
    hwio, hwoi, ihwo = (n + 1, n, *outer), (n, n + 1, *outer), (n + 1, 0, *inner)
    forward = jax.custom_jvp(partial(_in_order, (nhwc, hwio, nhwc), params))

    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        terms = []
        if not isinstance(tangents[0], SymbolicZero):
            terms.append(_in_order((nhwc, hwoi, nhwc), params, tangents[0], primals[1]))
        if not isinstance(tangents[1], SymbolicZero):
            terms.append(_in_order((chwn, ihwo, hwnc), params, primals[0], tangents[1]))
        return forward(*primals), sum(terms[1:], terms[0])

    forward.defjvp(derivative, symbolic_zeros=True)
    return forward(image, kernel)


def _in_order(specs: Any, params: dict[str, Any], image: jax.Array, kernel: jax.Array) -> jax.Array:
    given, wanted = params["dimension_numbers"], lax.ConvDimensionNumbers(*specs)
    params = params | {"dimension_numbers": wanted}
    result = lax.conv_general_dilated(
        jnp.moveaxis(image, given.lhs_spec, wanted.lhs_spec),
        jnp.moveaxis(kernel, given.rhs_spec, wanted.rhs_spec),
        **params,
    )
    return jnp.moveaxis(result, wanted.out_spec, given.out_spec)
