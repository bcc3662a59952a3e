"""A linear `pre_clipping_transform` T, as a change of variables.

`T(g)` is the gradient at u = 0 of the loss at `params + Tᵀu`. That is a function of a weight, which stays
factored.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.trial import trial
from pergrad._derived.linearity import is_linear_in
from pergrad._tracing.program import from_jaxpr


class Variables(NamedTuple):
    """`point` is a tree like the transformed gradient. `to_params` takes its leaves."""

    point: Any
    to_params: Callable[[Sequence[jax.Array]], Any]
    is_identity: bool


def unchanged(params: Any) -> Variables:
    return Variables(params, partial(jax.tree.unflatten, jax.tree.structure(params)), True)


def change_of_variables(transform: Callable[[Any], Any], params: Any) -> Variables | None:
    """None unless `transform` can be shown to be linear."""
    jaxpr, result = jax.make_jaxpr(transform, return_shape=True)(params)
    program, tree = from_jaxpr(jaxpr), jax.tree.structure(result)
    if program.outputs == program.inputs:
        return unchanged(params)._replace(point=jax.tree.unflatten(tree, jax.tree.leaves(params)))
    gives_floats = program.outputs and all(value.is_float for value in program.outputs)
    if not (gives_floats and is_linear_in(program, program.inputs)):
        return None

    def to_params(leaves: Sequence[jax.Array]) -> Any:
        (offsets,) = jax.linear_transpose(transform, params)(jax.tree.unflatten(tree, leaves))
        # The offsets should be zero, but the transpose of a masked division makes them 0 / 0.
        return jax.tree.map(with_derivative_of, params, jax.tree.map(jnp.add, params, offsets))

    point = jax.tree.map(jnp.zeros_like, transform(params))
    # JAX cannot transpose every linear step, such as setting elements whose indices may repeat.
    if trial(jax.make_jaxpr(to_params), jax.tree.leaves(point)) is None:
        return None
    return Variables(point, to_params, False)


@jax.custom_jvp
def with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))
