"""The public functions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import add_arrays, wide_dtype
from pergrad._devices import sharding
from pergrad._gradients import moments
from pergrad._gradients.factored import is_factored
from pergrad._gradients.leaf import LeafGrads, of_arrays
from pergrad._gradients.products import gram_of_leaves
from pergrad._gradients.trees import flatten
from pergrad._inputs.arrays import as_typed_key
from pergrad._inputs.prefix import names_of
from pergrad._privacy.rules import check_scalar
from pergrad.attribution import _batches, _fisher, _fit, _index
from pergrad.attribution._fisher import Fitted, Parameter
from pergrad.attribution._passes import Gradients, Passes, warn_of_bad

Batches = Iterable[Any]


def fit(
    loss_fn: Callable[..., Any], params: Any, batches: Batches, *, max_axis: int = 4096, **options: Any
) -> dict[str, Any]:
    """The second moment of the per-example gradients, in a Kronecker eigenbasis for each parameter.

    The basis of an axis is the eigenvectors of `Σ_j G_j G_jᵀ`, where `G_j` is example j's gradient with that
    axis as its rows. Λ is the mean of the squared gradients in those bases. That takes two passes over the
    data. An example whose gradient is not finite, or too large to square, is left out with a warning. A
    parameter whose gradient is only rounding error gets Λ = 0, and adds nothing to a score.

    Args:
      loss_fn: as for `per_example_grads`, and so are the options. With `stacks`, each layer is a parameter.
        Any other keyword argument goes to the loss, and all examples share it.
      params: the trained parameters.
      batches: tuples of the loss's arguments after params, or dicts that are its one argument, of any sizes.
        It is iterated twice.
      max_axis: a longer axis keeps the standard basis, since a basis holds the square of its length.

    Returns:
      A tree of arrays for the other functions. Orbax can store it, and later releases will read it.
    """
    _check_count(max_axis, "attribution.fit: max_axis", least=0)
    passes = Passes("attribution.fit", loss_fn, params, batches, options)
    return _fisher.to_tree(passes.parameters, _fit.fit(passes, int(max_axis)))


def scores(
    loss_fn: Callable[..., Any],
    params: Any,
    batches: Batches,
    queries: Any,
    fisher: Any = None,
    *,
    damping: float = 0.1,
    **options: Any,
) -> jax.Array:
    """`[n, N]`: how much each of N examples lowers the loss whose gradient is each of n queries.

    A score is `Σ q̃ g̃ / (Λ + damping · mean(Λ))` over the elements, for the query q and the example's gradient
    g in the Fisher's bases. The mean is each parameter's own. A gradient that is not finite scores NaN,
    with a warning. Another call with the same loss and shapes compiles nothing.

    Args:
      loss_fn: as for `fit`, and so are `params` and the options.
      batches: as for `fit`, but it is iterated once, so it may be a generator. It must not shuffle.
      queries: n gradients: from `per_example_grads`, or a tree like params with leaves `[n, ...]`. With a
        Fisher they are held in the latter form.
      fisher: from `fit`, or None for plain inner products.
      damping: larger values come closer to a plain inner product for each parameter. With 0, a
        direction that no example had is divided by rounding error.

    Example:
      >>> import pergrad
      >>> loss_fn, w, x = lambda w, x: (x @ w).sum(), jnp.ones(2), jnp.array([[4.0, 0.0], [0.0, 1.0]])
      >>> fisher = pergrad.attribution.fit(loss_fn, w, [(x,)])
      >>> print(pergrad.attribution.scores(loss_fn, w, [(x,)], jnp.ones((1, 2)), fisher, damping=0))
      [[0.5 2. ]]
    """
    caller = "attribution.scores"
    check_scalar(damping, f"{caller}: damping")
    passes = Passes(caller, loss_fn, params, batches, options)
    leaves = _query_leaves(queries, passes, caller)
    if fisher is not None:
        fitted = _fisher.from_tree(fisher, passes.parameters, caller)
        leaves = _preconditioned(tuple(passes.parameters), leaves, fitted, damping)
    leaves, flags = _without_bad(leaves)
    is_bad = _batches.on_the_host(flags)
    warn_of_bad(caller, "queries", np.flatnonzero(is_bad).tolist(), "Their scores are NaN.")
    results = np.concatenate([*passes.rows(_with_queries, leaves, description="scores")]).T
    results[is_bad] = np.nan
    return jnp.asarray(results)


def self_scores(
    loss_fn: Callable[..., Any],
    params: Any,
    batches: Batches,
    fisher: Any,
    *,
    damping: float = 0.1,
    **options: Any,
) -> jax.Array:
    """`[N]`: each example's score with itself, which is its squared norm in the Fisher's metric.

    A large one marks an example that the model can fit only by remembering it. The arguments are those of
    `scores`.
    """
    caller = "attribution.self_scores"
    check_scalar(damping, f"{caller}: damping")
    passes = Passes(caller, loss_fn, params, batches, options)
    rows = passes.rows(_squared_norms, _bases_and_metrics(fisher, passes, damping), description="scores")
    return jnp.asarray(np.concatenate([*rows]))


def embed(
    loss_fn: Callable[..., Any],
    params: Any,
    batches: Batches,
    fisher: Any = None,
    *,
    key: jax.Array,
    size: int,
    damping: float = 0.1,
    out: Any = None,
    **options: Any,
) -> np.ndarray[Any, Any]:
    """`[N, size]`: a sketch of each example's gradient, whitened by the root of the metric of `scores`.

    Inner products of rows are unbiased estimates of `scores`. A row depends on its example, the Fisher,
    `damping`, `key` and `size` alone, in every later release too. So embed queries by the same call.

    Args:
      loss_fn: as for `scores`, and so are `params`, `batches`, `fisher`, `damping` and the options.
      key: a PRNG key.
      size: the length of a row. An estimate's deviation is about the product of the rows' norms over `√size`.
      out: an array `[N, size]` to fill and return, such as a memory map. Memory then does not grow with N.

    Example:
      >>> loss_fn, w, x = lambda w, x: (x @ w).sum(), jnp.ones(2), jnp.array([[4.0, 0.0], [1.0, 1.0]])
      >>> index = embed(loss_fn, w, [(x,)], key=jax.random.key(0), size=8)
      >>> print(index @ index[0])
      [16.  4.]
    """
    caller = "attribution.embed"
    check_scalar(damping, f"{caller}: damping")
    _check_count(size, f"{caller}: size", least=1)
    if out is not None:
        _index.check_out(out, size, caller)
    passes = Passes(caller, loss_fn, params, batches, options)
    bases: list[Any]
    if fisher is None:
        bases, metrics = [{} for _ in passes.parameters], [jnp.ones(x.shape) for x in passes.parameters]
    else:
        bases, metrics = _bases_and_metrics(fisher, passes, damping)
    metrics = [x.astype(wide_dtype(dtype)) for x, dtype in zip(metrics, passes.dtypes, strict=True)]
    with jax.threefry_partitionable(True):  # The other setting would give other signs.
        whitening = bases, _index.weights(as_typed_key(key, caller), metrics)
    rows = passes.rows(_index.rows, whitening, int(size), description="index")
    return np.concatenate([*rows]) if out is None else _index.fill(out, rows, caller)


def _check_count(value: Any, what: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} is {value!r}. Pass a Python integer of {least} or more.")


def _bases_and_metrics(fisher: Any, passes: Passes, damping: float) -> tuple[list[Any], list[jax.Array]]:
    fitted = _fisher.from_tree(fisher, passes.parameters, passes.caller)
    metrics = [own.metric(x.layer_axis, damping) for own, x in zip(fitted, passes.parameters, strict=True)]
    return [own.bases for own in fitted], metrics


def _with_queries(gradients: Gradients, queries: list[LeafGrads]) -> jax.Array:
    return gram_of_leaves(gradients(), queries)


def _squared_norms(gradients: Gradients, fisher: Any) -> jax.Array:
    leaves = gradients()
    parts = [jnp.zeros_like(leaves[0].norm)]
    for leaf, bases, metric in zip(leaves, *fisher, strict=True):
        if not leaf.is_empty:
            of_leaf = sharding.automatic(moments.weighted_squares_in, sharding.example_spec(leaf.norm))
            parts.append(of_leaf(leaf, bases, metric))
    return add_arrays(parts)


def _query_leaves(queries: Any, passes: Passes, caller: str) -> list[LeafGrads]:
    """In the order of the parameters. A query for a parameter that `wrt` leaves out is ignored."""
    given = {names_of(path): x for path, x in jax.tree.leaves_with_path(queries, is_leaf=is_factored)}
    chosen = []
    for path, i in jax.tree.leaves_with_path(passes.like(range(len(passes.parameters)))):
        parameter = passes.parameters[i]
        query: Any = given.get(names_of(path))
        shape = query.grads.info.shape if is_factored(query) else np.shape(query)[1:]
        if query is None or shape != parameter.shape or not (is_factored(query) or np.ndim(query)):
            raise ValueError(
                f"{caller}: queries has no gradients of params{parameter.path}, whose shape is "
                f"{parameter.shape}. Pass the result of per_example_grads, or leaves [n, ...]. For one "
                "gradient g, that is jax.tree.map(lambda x: x[None], g)."
            )
        chosen.append(query)
    return flatten(chosen, caller)[0]


@partial(jax.jit, static_argnums=0)
def _preconditioned(
    parameters: Sequence[Parameter], queries: list[LeafGrads], fitted: Sequence[Fitted], damping: Any
) -> list[LeafGrads]:
    """Divide the queries by the Fisher once, and turn them back. A plain inner product then scores them."""

    def one(stacked: int | None, query: LeafGrads, own: Fitted) -> LeafGrads:
        rotated = moments.rotate(query.weighted_gradients(), own.bases, stacked)
        divided = rotated * own.metric(stacked, damping)[None].astype(rotated.dtype)
        return of_arrays(moments.rotate(divided, own.bases, stacked, back=True))

    triples = zip(parameters, queries, fitted, strict=True)
    return [sharding.automatic(partial(one, x.layer_axis), jax.P())(query, own) for x, query, own in triples]


def _without_bad(queries: list[LeafGrads]) -> tuple[list[LeafGrads], jax.Array]:
    """The queries with weight 0 for those that are not finite, and which those are."""
    weights = [x.checked(x.example_weights) for x in queries]
    are_bad = [(w != 0) & ~jnp.isfinite(x.norm * w) for x, w in zip(queries, weights, strict=True)]
    is_bad = reduce(jnp.logical_or, are_bad)
    kept = [replace(x, example_weights=jnp.where(is_bad, 0, x.example_weights), intact=None) for x in queries]
    return kept, is_bad
