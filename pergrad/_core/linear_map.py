"""Tell JAX that a function is linear, where it cannot see that from the steps.

A weighted sum compares its weights with 0, to drop a NaN, so `jax.linear_transpose` would refuse it, and with
it solvers such as `bicgstab`. JAX's own `linear_call` has no rule for `vmap`. The primitive here changes only
transposition: every other transformation goes straight to the function.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pergrad._core import compat
from pergrad._core.operands import jvp, vjp

_linear_p = Primitive("pergrad_linear")
_linear_p.multiple_results = True


def linear_map(function: Callable[[Any], Any], x: Any) -> Any:
    """`function(x)`, for a differentiable function that is linear in the tree x."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr, constants = compat.open_jaxpr(closed)
    results = _linear_p.bind(*constants, *jax.tree.leaves(x), jaxpr=jaxpr, constants=len(constants))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*operands: Any, jaxpr: Any, constants: int) -> Any:
    return compat.evaluate(jaxpr, operands[:constants], operands[constants:])


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    return jvp(lambda arrays: _evaluate(*arrays, **params), primals, moving)


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    """A linear function is its own derivative, at 0 or anywhere."""
    zeros = {i: ad.zeros_like_aval(x.aval) for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    point = [zeros.get(i, x) for i, x in enumerate(operands)]
    _, pull_back = vjp(lambda arrays: _evaluate(*arrays, **params), point, zeros)
    (results,) = pull_back(list(map(ad.instantiate_zeros, cotangents)))
    return list(map(results.get, range(len(operands))))


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Any, list[int]]:
    results = jax.vmap(partial(_evaluate, **params), tuple(axes))(*map(jnp.asarray, operands))
    return results, [0] * len(results)


_linear_p.def_impl(_evaluate)
_linear_p.to_lojax = _evaluate  # type: ignore[method-assign]
_linear_p.def_abstract_eval(lambda *_, jaxpr, constants: [value.aval for value in jaxpr.outvars])
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
