"""The two public functions."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.typing import DTypeLike
from jax_privacy import clipping

from pergrad._core.messages import warn
from pergrad.jax_privacy._clipped import ClippedGrad
from pergrad.jax_privacy._original import original, replace_with


def _identity(gradient: Any) -> Any:
    return gradient


def clipped_grad(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    l2_clip_norm: Any,
    rescale_to_unit_norm: bool = False,
    normalize_by: float = 1.0,
    batch_argnums: int | Sequence[int] = 1,
    keep_batch_dim: bool = True,
    return_values: bool = False,
    return_grad_norms: bool = False,
    pre_clipping_transform: Callable[[Any], Any] = _identity,
    microbatch_size: int | None = None,
    nan_safe: bool = True,
    dtype: DTypeLike | None = None,
    prng_argnum: int | None = None,
    spmd_axis_name: str | None = None,
    **unknown: Any,
) -> clipping.BoundedSensitivityCallable:
    """`jax_privacy.clipped_grad`, computed without a gradient for each example.

    The arguments, the results and `sensitivity()` are those of JAX Privacy 2.0.0. `l2_clip_norm` may also be
    a prefix of the gradient's tree, with a bound for each subtree.

    Two kinds of call go to JAX Privacy's own function, with a warning. One has a `pre_clipping_transform`
    that is not linear. The other sets an argument that only a later JAX Privacy knows.

    Example:
      >>> import jax.numpy as jnp
      >>> grad_fn = clipped_grad(lambda w, x: (x @ w).mean(), l2_clip_norm=1.0)
      >>> print(grad_fn(jnp.ones(2), jnp.array([[4.0, 0.0], [0.0, 0.5]])), grad_fn.sensitivity())
      [1.  0.5] 1.0
    """
    options: dict[str, Any] = dict(
        argnums=argnums,
        has_aux=has_aux,
        l2_clip_norm=l2_clip_norm,
        rescale_to_unit_norm=rescale_to_unit_norm,
        normalize_by=normalize_by,
        batch_argnums=batch_argnums,
        keep_batch_dim=keep_batch_dim,
        return_values=return_values,
        return_grad_norms=return_grad_norms,
        pre_clipping_transform=pre_clipping_transform,
        microbatch_size=microbatch_size,
        nan_safe=nan_safe,
        dtype=dtype,
        prng_argnum=prng_argnum,
        spmd_axis_name=spmd_axis_name,
    )
    if names := [name for name, value in unknown.items() if not _is_default(name, value)]:
        theirs = original()(fun, **options, **unknown)
        warn(
            f"pergrad.jax_privacy.clipped_grad does not know {', '.join(names)}, so JAX Privacy's own "
            "function takes this call. It holds a gradient for each example."
        )
        return theirs

    # Their function checks the arguments, and says what the sensitivity is.
    theirs = original()(fun, **options | {"l2_clip_norm": _joint_bound(l2_clip_norm)})
    sensitivity = theirs.l2_norm_bound
    if rescale_to_unit_norm:
        sensitivity *= len(jax.tree.leaves(l2_clip_norm)) ** 0.5
    ours = ClippedGrad(fun, original(), **options)
    return clipping.BoundedSensitivityCallable(ours, sensitivity, theirs.has_aux)


def _is_default(name: str, value: Any) -> bool:
    parameter = inspect.signature(original()).parameters.get(name)
    return value is parameter.default if parameter else (name == "grid_scale" and value is None)


def _joint_bound(bounds: Any) -> Any:
    if jax.tree_util.all_leaves([bounds]):
        return bounds
    return sum(bound**2 for bound in jax.tree.leaves(bounds)) ** 0.5


def enable() -> AbstractContextManager[Any]:
    """Make JAX Privacy's own code use `clipped_grad`, from this call on.

    That covers its Keras `fit` and its execution plans. Call it before a step is first traced. A name that
    you have imported with `from jax_privacy import clipped_grad` is not changed.

    Returns:
      A context manager, which you need not use. The change holds for all threads, and is undone when every
      such context has been left.
    """
    return replace_with(clipped_grad)
