"""The transforms over a loss function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from pergrad._backward.recompute import in_two_passes
from pergrad._backward.run import PassOutput
from pergrad._core.dense import Probe
from pergrad._core.numerics import joint_norm
from pergrad._core.trial import trial
from pergrad._gradients.factored import sealed, sliceable
from pergrad._gradients.leaf import LeafGrads, totals
from pergrad._inputs.parameters import Params
from pergrad._privacy import rules
from pergrad._privacy.coefficients import coefficients
from pergrad._transforms import by_layer
from pergrad._transforms.call import Call, Transform
from pergrad._transforms.eager import compiled_once
from pergrad._transforms.retry import without_bad_examples


class Stats(NamedTuple):
    """What one backward pass tells about each of m examples, before any weight or rule.

    Attributes:
      loss: `[m]`.
      norm: `[m]`, the norm of each example's whole gradient, in float32 or wider.
      squared: a tree like params with leaves `[m]`: each parameter's share of `norm**2`. A leaf that
        `stacks` names has `[m, L]`.
      dense: a `Probe` for each weight that an example uses once, under its `keystr` path.
      aux: the loss's auxiliary output, stacked over examples, or None.
    """

    loss: jax.Array
    norm: jax.Array
    squared: Any
    dense: dict[str, Probe]
    aux: Any


def grad_norms(
    loss_fn: Callable[..., Any],
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    microbatch_size: int | None = None,
    precision: str | None = None,
    wrt: Any = None,
    stacks: Any = None,
) -> Callable[..., Stats]:
    """The exact norm of each example's gradient, for less than the cost of `jax.grad`.

    Example j's loss is `loss_fn` on a batch that holds example j alone. The function that you get works
    under `jit`, `vmap` and `grad`, and reads its arguments as follows.

    - The real and complex floating-point arrays in `params` are differentiated. Any other leaf is passed
      along, counts in no norm, and gets None. So does a Python float, unless `jit` has made it an array.
    - `example_weights` is `[m]`, bool or real. It multiplies each gradient before any rule, and 0 drops an
      example. `Stats` describes the unweighted gradients.
    - Other keyword arguments are shared by all examples.
    - A scalar `jax.random.key` is split into one key for each example, by `jax.random.split(key, m)`.
      None in `in_axes` shares it instead.
    - NumPy arrays work wherever JAX arrays do. A symbolic shape is refused.

    Args:
      loss_fn: `loss_fn(params, *args, **kwargs)`, which returns one number for one example.
      in_axes: the example axis of each argument after `params`, as in `jax.vmap`. None shares one.
      keep_batch_dim: the loss sees a batch of one. If False, it sees a bare example.
      has_aux: the loss returns `(loss, aux)`.
      microbatch_size: work through this many examples at a time. It need not divide m. None takes the whole
        batch, except on a single CPU device under `jit`, where long examples are faster a few at a time.
      precision: None makes pergrad's products for a layer at that layer's own type and precision.
        "highest" makes them all in full float32.
      wrt: what is differentiated: a tree of bools like params, a prefix of it, or a function of params that
        gives one. An NNX module or state also takes an NNX filter. Other leaves get None, or are left out
        of an NNX gradient, and count in no norm.
      stacks: a tree like params or a prefix of it. An integer says that the leaves under it stack L layers
        on that axis, and None that they do not. A stack has a norm for each layer.

    Returns:
      A function `(params, *args, example_weights=None, **kwargs) -> Stats`.

    Example:
      >>> import jax.numpy as jnp
      >>> x = jnp.array([[3.0, 4.0], [0.0, 1.0]])
      >>> print(grad_norms(lambda w, x: (x @ w).mean())(jnp.ones(2), x).norm)
      [5. 1.]
    """
    transform = Transform(
        "grad_norms",
        loss_fn,
        in_axes,
        keep_batch_dim,
        has_aux,
        microbatch_size,
        precision,
        wrt,
        stacks,
        sums=False,
    )

    def solver(call: Call) -> Stats:
        return call.run(lambda *batch: ([], _stats(call.params, call.backward.factored(*batch))))[1]

    return transform.applying(compiled_once(solver) if microbatch_size else solver)


def grad(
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
    dtype: DTypeLike | None = None,
) -> Callable[..., tuple[Any, Stats]]:
    """The sum over examples of their gradients, each rescaled by its norm.

    Args:
      loss_fn: as for `grad_norms`, and so are `in_axes`, `keep_batch_dim`, `has_aux`,
        `microbatch_size`, `precision`, `wrt` and `stacks`.
      rescale: a rule such as `clip(1.0)`. Under one, an example whose gradient is not finite
        contributes zero. With None, NaN spreads as it does in `jax.grad`.
      recompute: backpropagate once for the norms and again for the sum: more time, less memory.
      dtype: that of the sum, or None for each parameter's own. Pass float32 with half-precision
        parameters if noise is added afterwards. A complex parameter gets the complex counterpart.

    Returns:
      A function `(params, *args, example_weights=None, **kwargs) -> (summed gradient, Stats)`.
      The sum has the structure of `params`.

    Example:
      >>> import jax.numpy as jnp, pergrad
      >>> x = jnp.array([[4.0, 0.0], [0.0, 0.5]])
      >>> summed, stats = grad(lambda w, x: (x @ w).mean(), pergrad.clip(1.0))(jnp.ones(2), x)
      >>> print(summed)
      [1.  0.5]
    """
    options = in_axes, keep_batch_dim, has_aux, microbatch_size, precision, wrt, stacks
    transform, solver = summing("grad", loss_fn, rescale, options, recompute, dtype)
    # A rule of the user's may read the norms' values, which it can without jit.
    has_a_loop = (microbatch_size or recompute) and rules.is_ours(rescale)
    return transform.applying(compiled_once(solver) if has_a_loop else solver)


def summing(
    name: str,
    loss_fn: Callable[..., Any],
    rescale: rules.Rule | None,
    options: tuple[Any, Any, Any, Any, Any, Any, Any],
    recompute: bool,
    dtype: DTypeLike | None,
) -> tuple[Transform, Callable[[Call], tuple[Any, Stats]]]:
    """What `grad` runs, which `check` runs too."""
    transform = Transform(name, loss_fn, *options, may_split=rules.is_ours(rescale))
    if rescale is not None:
        rules.check_rule(rescale, name)
    if dtype is not None and not trial(jnp.issubdtype, dtype, jnp.floating):
        raise TypeError(
            f"{name}: dtype is {dtype!r}. Pass a real floating-point type such as jnp.float32, or None."
        )

    def solver(call: Call) -> tuple[Any, Stats]:
        if recompute and len(call.weights):
            one_pass = partial(_sum_in_two_passes, call, rescale)
        elif rescale is not None and (groups := by_layer.early_groups(rescale, call)):
            one_pass = partial(_sum_by_layer, call, rescale, groups)
        else:
            one_pass = partial(_sum_at_the_end, call, rescale)
        sums, stats = call.run(one_pass, dtype)
        return call.params.like(sums), stats

    return transform, solver


def _sum_at_the_end(
    call: Call, rule: rules.Rule | None, columns: Sequence[jax.Array], weights: jax.Array
) -> tuple[list[jax.Array], Stats]:
    output = call.backward.factored(columns, weights)
    return totals(output.grads, _coefficients(call, rule, weights, output.grads)), _stats(call.params, output)


def _sum_in_two_passes(
    call: Call, rule: rules.Rule | None, columns: Sequence[jax.Array], weights: jax.Array
) -> tuple[list[jax.Array], Stats]:
    sums, output = in_two_passes(call.backward, columns, weights, partial(_coefficients, call, rule, weights))
    return sums, _stats(call.params, output)


def _sum_by_layer(
    call: Call,
    rule: rules.Rule,
    groups: Sequence[by_layer.EarlyGroup],
    columns: Sequence[jax.Array],
    weights: jax.Array,
) -> tuple[list[jax.Array], Stats]:
    def one_pass(weights: jax.Array) -> Any:
        sums, output = by_layer.summed_early(call, rule, groups, columns, weights)
        return (sums, _stats(call.params, output)), by_layer.bad_examples(output) & (weights != 0)

    return without_bad_examples(one_pass, weights)


def _coefficients(
    call: Call, rule: rules.Rule | None, weights: jax.Array, grads: Sequence[LeafGrads]
) -> list[jax.Array]:
    return coefficients(rule, call.params.like([x.norm_to_clip for x in grads]), weights)


def per_example_grads(
    loss_fn: Callable[..., Any],
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    precision: str | None = None,
    wrt: Any = None,
    stacks: Any = None,
) -> Callable[..., tuple[Any, Stats]]:
    """Every example's gradient, in factored form: about the size of the activations.

    Args:
      loss_fn: as for `grad_norms`, and so are the options.

    Returns:
      A function `(params, *args, example_weights=None, **kwargs) -> (factored gradients, Stats)`.
      The gradients are a tree like params with opaque leaves, for `weighted_sum`, `materialize`,
      `scale_by_example_norm` and `dp_aggregate`. They include `example_weights`.
    """
    transform = Transform(
        "per_example_grads",
        loss_fn,
        in_axes,
        keep_batch_dim,
        has_aux,
        None,
        precision,
        wrt,
        stacks,
        keeps_factors=True,
    )

    def solver(call: Call) -> tuple[Any, Stats]:
        def run(columns: Sequence[jax.Array], weights: jax.Array) -> Any:
            output = call.backward.factored(columns, weights)
            return [], (call.params.like(list(map(sealed, output.grads))), _stats(call.params, output))

        grads, stats = call.run(run)[1]
        return sliceable(grads), stats

    return transform.applying(solver)


def _stats(params: Params, result: PassOutput) -> Stats:
    squared, dense = [], {}
    for path, grads in zip(params.paths, result.grads, strict=True):
        squared.append((grads.norm if grads.layer_norms is None else grads.layer_norms) ** 2)
        if probe := grads.probe():
            dense[path] = probe
    norm = joint_norm([grads.norm for grads in result.grads])
    return Stats(result.loss, norm, params.like(squared), dense, result.aux)
