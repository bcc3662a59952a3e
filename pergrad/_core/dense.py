"""The tap that reads the backward pass, and the dense layer built on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pergrad._core.numerics import abs_squared

Emit = Callable[[Any, Any], Any]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def tap(emit: Emit, z: Any, saved: Any, probe: Any) -> Any:
    """The identity on `z`. Its backward pass gives `probe` the cotangent `emit(saved, z̄)`."""
    return z


def _tap_forward(emit: Emit, z: Any, saved: Any, probe: Any) -> tuple[Any, Any]:
    return z, saved


def _tap_backward(emit: Emit, saved: Any, cotangent: Any) -> tuple[Any, None, Any]:
    return cotangent, None, emit(saved, cotangent)


tap.defvjp(_tap_forward, _tap_backward)


@jax.custom_vjp
def gate(x: jax.Array, taken: jax.Array) -> jax.Array:
    """The identity on what enters a branch. One that is not `taken` sends back nothing, not even a NaN.

    If the examples share `x`, their own backward pass must differentiate it. Otherwise the rule stays in the
    program, and a derivative of the norms would apply it to a cotangent that is summed over the examples.
    """
    return x


def _gate_forward(x: jax.Array, taken: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x, taken


def _gate_backward(taken: jax.Array, cotangent: jax.Array) -> tuple[jax.Array, None]:
    return jax.lax.select(taken, cotangent, jnp.zeros_like(cotangent)), None


gate.defvjp(_gate_forward, _gate_backward)


class Probe(NamedTuple):
    """The two halves of a dense layer's squared per-example gradient norm.

    The weight's squared norm is `activation * cotangent`, and the bias's is `cotangent`.

    Attributes:
      activation: `[m]`, `‖h_j‖²` for each row of the layer's input.
      cotangent: `[m]`, `‖z̄_j‖²` for each row of the cotangent of its output.
    """

    activation: jax.Array
    cotangent: jax.Array


def probe(m: int) -> Probe:
    """Zeros for `dense` to report on `m` examples. Differentiate with respect to them."""
    if m < 0:
        raise ValueError(f"probe: m is {m}. Pass the number of examples, which is 0 or more.")
    return Probe(jnp.zeros(m), jnp.zeros(m))


def dense(h: ArrayLike, w: ArrayLike, b: ArrayLike | None = None, *, probe: Probe | None = None) -> jax.Array:
    """`h @ w + b`, whose backward pass also reports activation and cotangent norms.

    Args:
      h: the input, `[m, p]`. Without a probe, any shape that `@` takes.
      w: the weight, `[p, q]`.
      b: the bias, `[q]`, or None.
      probe: `pergrad.probe(m)`, one for each call. The gradient of the summed loss with respect to
        it is `Probe(‖h_j‖², ‖z̄_j‖²)`. The transforms need none.

    Example:
      >>> h, w = jnp.array([[3.0, 4.0]]), jnp.ones((2, 3))
      >>> norms = jax.grad(lambda p: dense(h, w, probe=p).sum())(probe(1))
      >>> print(norms.activation, norms.cotangent)
      [25.] [3.]
    """
    h = jnp.asarray(h)
    # The weight stays outside the tap, so the transforms see an ordinary product.
    z = jnp.matmul(h, w)
    if b is not None:
        z = z + jnp.broadcast_to(b, z.shape)
    if probe is None:
        return _unprobed(z)
    _check_probe(h, z, probe)
    return tap(partial(_emit_norms, probe.activation.dtype), z, h, probe)


@jax.custom_jvp
def _unprobed(z: jax.Array) -> jax.Array:
    """`dense` is one primitive with or without a probe. A `custom_vjp` alone would refuse `jax.jvp`."""
    return tap(emit_nothing, z, None, None)


_unprobed.defjvps(lambda tangent, result, z: tangent)


def emit_nothing(saved: None, cotangent: Any) -> None:
    return None


def _emit_norms(dtype: Any, activation: jax.Array, cotangent: jax.Array) -> Probe:
    return Probe(*(abs_squared(rows).sum(1).astype(dtype) for rows in (activation, cotangent)))


def _check_probe(h: jax.Array, z: jax.Array, probe: Probe) -> None:
    if not isinstance(probe, Probe):
        raise TypeError(f"dense: probe is a {type(probe).__name__}. Make one with pergrad.probe(m).")
    if h.ndim != 2 or z.ndim != 2:
        raise ValueError(
            f"dense: a probe needs h of shape [m, p] and w of shape [p, q], but h has shape {h.shape} "
            f"and the result {z.shape}. ‖h‖²·‖z̄‖² is the squared norm only for one row per example. "
            "Use pergrad.grad_norms for sequences."
        )
    if any(jnp.shape(field) != (len(h),) for field in probe):
        raise ValueError(
            f"dense: the probe has shape {jnp.shape(probe.activation)}, but h has {len(h)} rows. "
            f"Pass pergrad.probe({len(h)}), or no probe under pergrad's transforms."
        )
