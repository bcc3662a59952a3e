"""Convolutions that keep examples apart under `vmap`, and stay fast inside a loop or a branch on a CPU.

XLA has fast CPU code for one order of the axes, and reorders other convolutions only at the top level
of a program. JAX's derivatives come in other orders, so in a loop they run several times slower. Here
each is written in the order whose transpose is the fast one.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pergrad._core.numerics import wide_dtype
from pergrad._devices import platform, profile, sharding
from pergrad._devices.patches import Window, way_to_form


def isolated(bilinear: Callable[..., jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
    """`bilinear(a, b)`, or all NaN if either operand is not finite.

    `vmap` turns the examples into the groups of one convolution. A compiler may fill the gaps between
    groups with zeros, which one example's NaN would cross.
    """
    result = bilinear(*(jnp.where(jnp.isfinite(x), x, 0) for x in (a, b)))
    return result + sum(lax.stop_gradient(x * 0).sum().astype(result.dtype) for x in (a, b))


def convolve(image: jax.Array, kernel: jax.Array, own_kernel: bool, params: dict[str, Any]) -> jax.Array:
    """`lax.conv_general_dilated` for one example, which with `own_kernel` has a kernel of its own."""
    image, kernel = jnp.asarray(image), jnp.asarray(kernel)
    if not jnp.issubdtype(image.dtype, jnp.inexact):
        return lax.conv_general_dilated(image, kernel, **params)
    image_type, kernel_type = jax.typeof(image), jax.typeof(kernel)

    def apply(bilinear: Callable[..., jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
        return isolated(bilinear, a, b) if own_kernel else bilinear(a, b)

    def image_gradient(kernel: jax.Array, cotangent: jax.Array) -> jax.Array:
        return jax.linear_transpose(lambda x: _in_order("image", params, x, kernel), image_type)(cotangent)[0]

    def forward(image: Any, kernel: Any) -> Any:
        saved = kernel.value if image.perturbed else None, image.value if kernel.perturbed else None
        return value(image.value, kernel.value), saved

    def backward(saved: Any, cotangent: Any) -> Any:
        kernel, image = (None, None) if isinstance(cotangent, SymbolicZero) else saved
        return (
            None if kernel is None else apply(image_gradient, kernel, cotangent),
            None if image is None else _own_kernel_gradient(kernel_type, params, image, cotangent),
        )

    value = partial(apply, partial(_in_order, "value", params))
    differentiable = jax.custom_vjp(lambda image, kernel: value(image, kernel))
    differentiable.defvjp(forward, backward, symbolic_zeros=True)
    return differentiable(image, kernel)


def kernel_gradient(like: Any, params: dict[str, Any], image: jax.Array, cotangent: jax.Array) -> jax.Array:
    return jax.linear_transpose(partial(_in_order, "kernel", params, image), like)(cotangent)[0]


def _own_kernel_gradient(like: Any, params: dict[str, Any], image: jax.Array, cotangent: jax.Array) -> Any:
    """`kernel_gradient`, for one example under `vmap`. On a GPU it is a product with the patches."""
    numbers, groups = params["dimension_numbers"], params["feature_group_count"]
    way = way_to_form(profile.current(), groups, image.shape[numbers.lhs_spec[1]])
    is_plain = params["batch_group_count"] == 1 and image.size > 0 and cotangent.size > 0
    if platform.current() != "gpu" or way != "patches" or not is_plain:
        return isolated(partial(kernel_gradient, like, params), image, cotangent)

    shape = [like.shape[axis] for axis in numbers.rhs_spec[2:]]
    moves = (params[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    window, n = Window(shape, *moves), len(shape)
    # Einsum labels. Those below n are the output's axes, and the next n are the window's.
    batch, group, channel_in, channel_out = range(2 * n, 2 * n + 4)
    outputs, places = range(n), range(n, 2 * n)
    of_patches = [batch, *chain(*zip(outputs, places, strict=True)), group, channel_in]

    def product(patches: jax.Array, cotangent: jax.Array) -> jax.Array:
        patches, cotangent = (x.reshape(*x.shape[:-1], groups, -1) for x in (patches, cotangent))
        operands = (
            patches.astype(cotangent.dtype),
            of_patches,
            cotangent,
            [batch, *outputs, group, channel_out],
        )
        result = [group, channel_out, channel_in, *places]
        wide = wide_dtype(cotangent.dtype)
        return jnp.einsum(*operands, result, precision=params["precision"], preferred_element_type=wide)

    def gradient(image: jax.Array, cotangent: jax.Array) -> jax.Array:
        image = jnp.moveaxis(jnp.transpose(image, numbers.lhs_spec), 1, -1)
        cotangent = jnp.moveaxis(jnp.transpose(cotangent, numbers.out_spec), 1, -1)
        kernel = lax.collapse(window.sum_over_bands(product, image, cotangent, profile.current()), 0, 2)
        return jnp.moveaxis(kernel, range(n + 2), numbers.rhs_spec).astype(like.dtype)

    return sharding.automatic(gradient, like.sharding.spec)(image, cotangent)


def _in_order(wanted_for: str, params: dict[str, Any], image: jax.Array, kernel: jax.Array) -> jax.Array:
    if not (platform.is_cpu() and sharding.no_mesh(image, kernel)):
        return lax.conv_general_dilated(image, kernel, **params)
    n = image.ndim - 2
    inner, outer = tuple(range(1, n + 1)), tuple(range(n))
    nhwc, chwn, hwnc = (0, n + 1, *inner), (n + 1, 0, *inner), (n, n + 1, *outer)
    hwio, hwoi, ihwo = (n + 1, n, *outer), (n, n + 1, *outer), (n + 1, 0, *inner)
    specs = {"value": (nhwc, hwio, nhwc), "image": (nhwc, hwoi, nhwc), "kernel": (chwn, ihwo, hwnc)}
    given, wanted = params["dimension_numbers"], lax.ConvDimensionNumbers(*specs[wanted_for])
    params = params | {"dimension_numbers": wanted}
    result = lax.conv_general_dilated(
        jnp.moveaxis(image, given.lhs_spec, wanted.lhs_spec),
        jnp.moveaxis(kernel, given.rhs_spec, wanted.rhs_spec),
        **params,
    )
    return jnp.moveaxis(result, wanted.out_spec, given.out_spec)
