"""Norms that stay in range when their squares do not."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def wide_dtype(dtype: Any) -> np.dtype[Any]:
    """`dtype`, or float32 if that is wider."""
    dtype = np.dtype(dtype)
    return dtype if jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4 else np.dtype("float32")


def real_dtype(dtype: Any) -> np.dtype[Any]:
    """The type of the norm of an array of `dtype`."""
    return np.dtype(jnp.finfo(wide_dtype(dtype)).dtype)


def common_dtype(*arrays: Any) -> np.dtype[Any]:
    """The narrowest type that holds each of the arrays, whatever JAX's rules of promotion are set to."""
    dtypes = {np.dtype(x.dtype) for x in arrays}
    return dtypes.pop() if len(dtypes) == 1 else np.result_type(*map(wide_dtype, dtypes))


def sum_dtype(own: Any, wanted: Any) -> Any:
    """The type of a parameter's summed gradient, if the user wants that real type or None."""
    if wanted is not None and jnp.issubdtype(own, jnp.complexfloating):
        return jnp.complex128 if jnp.dtype(wanted) == jnp.float64 else jnp.complex64
    return own if wanted is None else wanted


def one_or_nan(condition: jax.Array, dtype: Any) -> jax.Array:
    """NaN where `condition` fails. It holds no constant NaN, at which `jax.debug_nans` would stop."""
    ones = condition.astype(dtype)
    return ones / ones


def widen(x: jax.Array) -> jax.Array:
    return x.astype(wide_dtype(x.dtype))


def as_kind_of(dtype: Any, x: jax.Array) -> jax.Array:
    """`x` as the gradient of a parameter of `dtype`, in float32 or wider. A real one takes the real part."""
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        x = x.real
    return x.astype(wide_dtype(dtype))


def add_arrays(arrays: Sequence[jax.Array]) -> jax.Array:
    """Their sum, whatever JAX's rules of promotion are set to."""
    dtype = common_dtype(*arrays)
    return sum((x.astype(dtype) for x in arrays[1:]), arrays[0].astype(dtype))


def leading(values: jax.Array, ndim: int) -> jax.Array:
    """Pad the shape of `values` with ones, to broadcast against the leading axes of an array."""
    return lax.expand_dims(values, range(values.ndim, ndim))


def times_rows(x: jax.Array, values: jax.Array) -> jax.Array:
    """`x` times numbers along its leading axes, in the type of `x`."""
    return x * leading(values, x.ndim).astype(x.dtype)


def abs_squared(x: jax.Array) -> jax.Array:
    x = widen(x)
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else lax.mul(x, x)


def all_zero(x: jax.Array) -> jax.Array:
    """`[m, ...] -> [m]`. A CPU has a library routine for this sum, but would compile kernels for `all`."""
    return abs(widen(x)).sum(range(1, x.ndim)) == 0


@partial(jax.jit, inline=True)
def safe_sqrt(squared: jax.Array) -> jax.Array:
    """A square root whose derivative at 0 is 0."""
    zero, one = lax.full_like(squared, 0), lax.full_like(squared, 1)
    is_zero = lax.eq(squared, zero)
    return lax.select(is_zero, zero, lax.sqrt(lax.select(is_zero, one, squared)))


def norm(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """The Euclidean norm over `axes`, right whenever the norm itself fits the type."""
    x, axes = widen(x), tuple(axes)
    scale = _scale_for(lax.reduce_sum(lax.abs(lax.stop_gradient(x)), axes))
    scaled = lax.mul(x, lax.expand_dims(scale, axes).astype(x.dtype))
    return lax.div(safe_sqrt(lax.reduce_sum(abs_squared(scaled), axes)), scale)


@partial(jax.jit, inline=True)
def _scale_for(magnitude: jax.Array) -> jax.Array:
    """One of three powers of two, which brings squares into range without rounding anything."""
    limit = 2.0 ** (jnp.finfo(magnitude.dtype).maxexp * 5 // 16)
    down, same, up = (lax.full_like(magnitude, limit**power) for power in (-2, 0, 2))
    small = (magnitude < 1 / limit) & (magnitude > 0)
    return lax.select(magnitude > limit, down, lax.select(small, up, same))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def norm_in_one_read(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """`norm`, from the sums of squares at all three scales, of which one is in range."""
    x, axes = widen(x), tuple(axes)
    limit = 2.0 ** (jnp.finfo(x.dtype).maxexp * 5 // 16)
    down, same, up = (lax.reduce_sum(abs_squared(x * limit**power), axes) for power in (-2, 0, 2))
    large, small = same > limit**2, same < limit**-2
    root = jnp.sqrt(jnp.where(large, down, jnp.where(small, up, same)))
    return jnp.where(large, root * limit**2, jnp.where(small, root * limit**-2, root))


@norm_in_one_read.defjvp
def _norm_derivative(axes: Sequence[int], primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda x: norm(x, axes), primals, tangents)


def row_norms(x: jax.Array) -> jax.Array:
    """`[m, ...] -> [m]`."""
    return norm(x, range(1, x.ndim))


def joint_norm(norms: Sequence[jax.Array]) -> jax.Array:
    """The norms `[m]` of a whole, from those of its disjoint parts."""
    if len(norms) == 1:
        return norms[0]
    if len(norms) > 96:  # A CPU takes many seconds to compile one concatenation of hundreds of arrays.
        return joint_norm([joint_norm(norms[i : i + 16]) for i in range(0, len(norms), 16)])
    dtype = common_dtype(*norms)
    return norm(jnp.stack([part.astype(dtype) for part in norms]), [0])


def whole_norm(norms: Sequence[jax.Array]) -> jax.Array:
    """`joint_norm`, where a part may have a norm for each layer: `[m, *layers]`."""
    return joint_norm([row_norms(x) if x.ndim > 1 else x for x in norms])


def shrink(norm: jax.Array, limit: jax.Array) -> jax.Array:
    """The factor that keeps a gradient within the norm that was reported for it.

    Forming a gradient that cancels can round differently each time, and the rule saw only `limit`.
    """
    return lax.stop_gradient(jnp.where(norm > limit, limit, 1) / jnp.where(norm > limit, norm, 1))
