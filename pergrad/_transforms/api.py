"""The transforms over a loss function."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jax.typing import DTypeLike

from pergrad._inputs import flax_nnx
from pergrad._privacy import rules
from pergrad._summing.stats import Stats
from pergrad._transforms import pipelines
from pergrad._transforms.eager import compiled_once
from pergrad._transforms.inputs import Arguments, Pipeline, on_its_mesh
from pergrad._transforms.options import Options

T = TypeVar("T")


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
    axis_name: Hashable | None = None,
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
      axis_name: names the axis of the examples, as in `jax.vmap`, so that the loss may `pmean` or
        `all_gather` over it. Example j's gradient is then its *share*: the gradient of the sum of all the
        losses in j's own copy of `params`. The shares add up to `jax.grad` of that sum. They are not
        private, and do not go with a rule or with `microbatch_size`.

    Returns:
      A function `(params, *args, example_weights=None, **kwargs) -> Stats`.

    Example:
      >>> import jax.numpy as jnp
      >>> x = jnp.array([[3.0, 4.0], [0.0, 1.0]])
      >>> print(grad_norms(lambda w, x: (x @ w).mean())(jnp.ones(2), x).norm)
      [5. 1.]
    """
    options = Options(caller="grad_norms", result="norms", **locals())
    return _transformed(pipelines.norms, options)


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
    axis_name: Hashable | None = None,
    dtype: DTypeLike | None = None,
) -> Callable[..., tuple[Any, Stats]]:
    """The sum over examples of their gradients, each rescaled by its norm.

    Args:
      loss_fn: as for `grad_norms`, and so are `in_axes`, `keep_batch_dim`, `has_aux`,
        `microbatch_size`, `precision`, `wrt`, `stacks` and `axis_name`.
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
    options = Options(caller="grad", **locals())
    return _transformed(pipelines.clipped_sum, options)


def per_example_grads(
    loss_fn: Callable[..., Any],
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    microbatch_size: int | None = None,
    precision: str | None = None,
    wrt: Any = None,
    stacks: Any = None,
    axis_name: Hashable | None = None,
) -> Callable[..., tuple[Any, Stats]]:
    """Every example's gradient, in factored form: about the size of the activations.

    Args:
      loss_fn: as for `grad_norms`, and so are the options.

    Returns:
      A function `(params, *args, example_weights=None, **kwargs) -> (factored gradients, Stats)`.
      The gradients are a tree like params with opaque leaves, for `weighted_sum`, `materialize`,
      `scale_by_example_norm` and `dp_aggregate`. They include `example_weights`.
    """
    options = Options(caller="per_example_grads", result="factors", **locals())
    return _transformed(pipelines.factors, options)


def _transformed(pipeline: Pipeline[T], options: Options) -> Callable[..., T]:
    has_control_flow = options.microbatch_size is not None or options.recompute
    # A rule of the user's may read the norms' values, which it can without jit.
    if has_control_flow and rules.is_ours(options.rescale):
        pipeline = compiled_once(pipeline)

    def transformed(params: Any, /, *args: Any, example_weights: Any = None, **kwargs: Any) -> T:
        args, kwargs = flax_nnx.fork_rngs(args, kwargs, options.caller)
        return on_its_mesh(pipeline, options, Arguments(params, args, kwargs, example_weights))

    return transformed
