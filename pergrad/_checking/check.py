"""`check`: build pergrad's program and the reference's, and compare them."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.typing import DTypeLike

from pergrad._checking import tolerance
from pergrad._checking.comparison import Comparison, Summary
from pergrad._checking.parts import Parts
from pergrad._checking.programs import Compiled, reference_for
from pergrad._inputs import flax_nnx
from pergrad._privacy import rules
from pergrad._tracing.program import from_jaxpr
from pergrad._transforms.inputs import Arguments, on_its_mesh, take_apart
from pergrad._transforms.options import Options
from pergrad._transforms.pipelines import clipped_sum


def check(
    loss_fn: Callable[..., Any],
    rescale: rules.Rule | None = None,
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    microbatch_size: int | None = None,
    recompute: bool = False,
    precision: str | None = None,
    wrt: Any = None,
    stacks: Any = None,
    axis_name: Hashable | None = None,
    dtype: DTypeLike | None = None,
) -> Callable[..., Summary]:
    """Test `grad` on your own model and device, against plain backpropagation of one example at a time.

    It compares every example's norm and contribution for every parameter, and then the sum. It also
    measures each contribution against the rule's sensitivity. That runs the batch once for each example,
    so pass a small one, and call it outside `jax.jit`. What it prints is not private.

    Args:
      loss_fn: as for `grad`, and so are `rescale` and the options.

    Returns:
      A function with the arguments of `grad`'s. It raises `AssertionError`, which names the parameter,
      the example and the error, or returns a summary to print.

    Example:
      >>> import jax.numpy as jnp, pergrad
      >>> x = jnp.array([[4.0, 0.0], [0.0, 0.5]])
      >>> check(lambda w, x: (x @ w).mean(), pergrad.clip(1.0))(jnp.ones(2), x)  # doctest: +ELLIPSIS
      pergrad agrees with backpropagation on 2 examples and 1 parameters, on ...
    """
    options = Options(caller="check", **locals())

    def checked(params: Any, /, *args: Any, example_weights: Any = None, **kwargs: Any) -> Summary:
        args, kwargs = flax_nnx.fork_rngs(args, kwargs, "check")
        arguments = Arguments(params, args, kwargs, example_weights)
        inputs = take_apart(options, arguments)
        parts, example_weights = Parts(inputs.params, inputs.stack_axes), inputs.example_weights

        def by_pergrad(example_weights: jax.Array) -> Any:
            summed, stats = on_its_mesh(
                clipped_sum, options, arguments._replace(example_weights=example_weights)
            )
            squared = parts.of_rows(jax.tree.leaves(stats.squared))
            return parts.of_gradients(jax.tree.leaves(summed)), squared, stats.norm

        ours = Compiled(by_pergrad, example_weights)
        if any(isinstance(x, jax.core.Tracer) for x in [*ours.arrays, example_weights]):
            raise TypeError("check: it reads the results, so call it outside jax.jit and jax.shard_map.")
        if len(example_weights) == 0:
            raise ValueError("check: the batch is empty, so there is nothing to compare. Pass some examples.")
        reference = reference_for(options, arguments, parts, inputs.batch)
        program = from_jaxpr(reference.gradient.closed, values_only=True)
        tolerances = tolerance.of_program(program, dtype), tolerance.of_each_result(program)
        return Comparison(ours, reference, parts, rescale, example_weights, *tolerances).run()

    return checked
