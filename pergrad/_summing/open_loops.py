"""Loops around a whole pass, whose length depends on the data.

Such a loop has no transpose. So each takes its derivative from another program for the same function.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pergrad._backward.probes import zeros
from pergrad._core import compat, operands
from pergrad._devices import sharding
from pergrad._factors import repair

ONCE = "pergrad_once"
"""Names the loop in a compiled program, for a tool that has to know how often it runs."""


def without_bad_examples(
    one_pass: Callable[[jax.Array], tuple[Any, jax.Array]], example_weights: jax.Array
) -> Any:
    """The results of `one_pass(example_weights) -> (results, bad [m])`, with the bad examples dropped.

    A NaN may show only in the first layer, when the later ones are summed already.
    """
    run, constants, types = _opened(one_pass, example_weights)

    def until_none_is_bad(constants: Any, example_weights: jax.Array) -> tuple[jax.Array, Any]:
        def attempt(state: Any) -> Any:
            _, keep, _ = state
            results, bad = run(constants, jnp.where(keep, example_weights, 0))
            return (keep & bad).any(), keep & ~bad, results

        results, none_is_bad = zeros(types)
        first = ~none_is_bad.any(), ~none_is_bad, results
        with jax.named_scope(ONCE):
            return lax.while_loop(lambda state: state[0], attempt, first)[1:]

    def last_attempt(constants: Any, example_weights: jax.Array) -> Any:
        keep, _ = until_none_is_bad(*lax.stop_gradient((constants, example_weights)))
        return run(constants, jnp.where(keep, example_weights, 0))[0]

    return _differentiated_as(last_attempt, lambda *x: until_none_is_bad(*x)[1], constants, example_weights)


def differentiable_for_each(flagged: jax.Array, step: Callable[[jax.Array, Any], Any], state: Any) -> Any:
    """`repair.for_each`, with the derivative of a loop over all the examples."""
    first = sharding.vary(jnp.zeros(1, jnp.int32), sharding.varying_axes(flagged))
    run, constants, _ = _opened(step, first, state)

    def over_the_flagged(constants: Any, flagged: jax.Array, state: Any) -> Any:
        return repair.for_each(flagged, partial(run, constants), state)

    def over_all(constants: Any, flagged: jax.Array, state: Any) -> Any:
        examples = jnp.arange(len(flagged), dtype=jnp.int32)

        def one(state: Any, j: jax.Array) -> tuple[Any, None]:
            own = partial(run, constants, sharding.vary(j[None], sharding.varying_axes(flagged)))
            return lax.cond((flagged & (examples == j)).any(), own, lambda state: state, state), None

        return lax.scan(jax.checkpoint(one, prevent_cse=False), state, examples)[0]

    return _differentiated_as(over_all, over_the_flagged, constants, flagged, state)


def _opened(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """`function` with the arrays that it closes over as a first argument, those arrays, and its types."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    (jaxpr, constants), tree = compat.open_jaxpr(closed), jax.tree.structure(shapes)

    def run(constants: Sequence[Any], *arguments: Any) -> Any:
        return jax.tree.unflatten(tree, compat.evaluate(jaxpr, constants, jax.tree.leaves(arguments)))

    return run, constants, jax.tree.unflatten(tree, closed.out_avals)


def _differentiated_as(other: Callable[..., Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the derivative of `other`."""
    leaves, tree = jax.tree.flatten(arguments)

    def derivative(arrays: Sequence[Any], tangents: Sequence[Any]) -> Any:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        return operands.jvp(lambda arrays: other(*jax.tree.unflatten(tree, arrays)), arrays, moving)

    results_of = jax.custom_jvp(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))
    results_of.defjvp(derivative, symbolic_zeros=True)
    return results_of(*leaves)
