"""Run a pass again without its bad examples, if it had any.

A NaN may show only in the first layer, when the later ones are summed already. An ordinary batch runs once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pergrad._backward.probes import zeros
from pergrad._core import compat, operands

ONCE = "pergrad_once"
"""Names the loop in a compiled program, for a tool that has to know how often it runs."""


def without_bad_examples(
    one_pass: Callable[[jax.Array], tuple[Any, jax.Array]], example_weights: jax.Array
) -> Any:
    """The results of `one_pass(example_weights) -> (results, bad [m])`, with the bad examples dropped."""
    closed, shapes = jax.make_jaxpr(one_pass, return_shape=True)(example_weights)
    jaxpr, constants = compat.open_jaxpr(closed)
    tree = jax.tree.structure(shapes)

    def run(arrays: Sequence[Any], keep: jax.Array) -> Any:
        *constants, example_weights = arrays
        return jax.tree.unflatten(
            tree, compat.evaluate(jaxpr, constants, [jnp.where(keep, example_weights, 0)])
        )

    def until_none_is_bad(arrays: Sequence[Any]) -> tuple[jax.Array, Any]:
        def attempt(state: Any) -> Any:
            _, keep, _ = state
            results, bad = run(arrays, keep)
            return (keep & bad).any(), keep & ~bad, results

        results, none_is_bad = zeros(jax.tree.unflatten(tree, closed.out_avals))
        first = ~none_is_bad.any(), ~none_is_bad, results
        with jax.named_scope(ONCE):
            _, keep, results = lax.while_loop(lambda state: state[0], attempt, first)
        return keep, results

    @jax.custom_jvp
    def results_of(*arrays: Any) -> Any:
        return until_none_is_bad(arrays)[1]

    def derivative(arrays: Sequence[Any], tangents: Sequence[Any]) -> Any:
        """An open-ended loop has no transpose, so differentiate the last attempt alone."""
        keep, _ = until_none_is_bad(lax.stop_gradient(arrays))
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def last_attempt(arrays: Sequence[Any]) -> Any:
            results, _ = run(arrays, keep)
            return results

        return operands.jvp(last_attempt, arrays, moving)

    results_of.defjvp(derivative, symbolic_zeros=True)
    return results_of(*constants, example_weights)
