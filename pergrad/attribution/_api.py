"""The three public functions."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import add_arrays, real_dtype, wide_dtype
from pergrad._devices import sharding
from pergrad._gradients import moments
from pergrad._gradients.factored import is_factored
from pergrad._gradients.leaf import LeafGrads, of_arrays
from pergrad._gradients.products import gram_of_leaves
from pergrad._gradients.trees import flatten
from pergrad._inputs.prefix import names_of
from pergrad._privacy.rules import check_scalar
from pergrad.attribution import _fisher
from pergrad.attribution._fisher import Fitted, Parameter
from pergrad.attribution._passes import Passes, warn_of_bad_examples

Batches = Iterable[tuple[Any, ...]]


def fit(
    loss_fn: Callable[..., Any], params: Any, batches: Batches, *, max_axis: int = 4096, **options: Any
) -> dict[str, Any]:
    """The second moment of the per-example gradients, in a Kronecker eigenbasis for each parameter.

    The basis of an axis is the eigenvectors of `Σ_j G_j G_jᵀ`, where `G_j` is example j's gradient with that
    axis as its rows. Λ is the mean of the squared gradients in those bases. That takes two passes over the
    data. An example whose gradient is not finite is left out, with a warning.

    Args:
      loss_fn: as for `per_example_grads`, and so are the options. With `stacks`, each layer is a parameter.
      params: the trained parameters.
      batches: tuples of the loss's arguments after params, of any sizes. It is iterated more than once.
      max_axis: a longer axis keeps the standard basis, since a basis holds the square of its length.

    Returns:
      A tree of arrays for `scores` and `self_scores`. Orbax can store it, and later releases will read it.
    """
    if isinstance(max_axis, bool) or not isinstance(max_axis, int | np.integer) or max_axis < 0:
        raise ValueError(f"attribution.fit: max_axis is {max_axis!r}. Pass a Python integer of 0 or more.")
    passes = Passes("attribution.fit", loss_fn, params, batches, options)
    of_axes, first = _summed(passes.run(partial(_moments, max_axis), None, "bases"))
    bases = jax.tree.map(lambda moment: jnp.linalg.eigh(moment).eigenvectors, of_axes)
    squares, second = _summed(passes.run(_squares, bases, "eigenvalues"))
    if len(first) != len(second):
        raise ValueError(
            f"attribution.fit: batches gave {len(first)} examples and then {len(second)}. Pass an iterable "
            "that gives the same examples each time."
        )
    if not second.any():
        raise ValueError("attribution.fit: no example has a finite gradient. Check the loss and params.")
    warn_of_bad_examples("attribution.fit", [second], "They are left out.")
    fitted = [Fitted(own, summed / int(second.sum())) for own, summed in zip(bases, squares, strict=True)]
    return _fisher.to_tree(passes.parameters, fitted)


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
    g in the Fisher's bases. The mean is each parameter's own. A gradient that is not finite scores NaN.

    Args:
      loss_fn: as for `fit`, and so are `params`, `batches` and the options.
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
    return _joined(passes.run(gram_of_leaves, leaves, "scores"), caller).T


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
    fitted = _fisher.from_tree(fisher, passes.parameters, caller)
    metrics = [own.metric(x.layer_axis, damping) for own, x in zip(fitted, passes.parameters, strict=True)]
    return _joined(passes.run(_squared_norms, ([own.bases for own in fitted], metrics), "scores"), caller)


def _moments(max_axis: int, leaves: list[LeafGrads], _: None) -> list[dict[int, jax.Array]]:
    results: list[dict[int, jax.Array]] = []
    for leaf in leaves:
        shape, stacked = leaf.info.shape, moments.layer_axis(leaf)
        results.append({})
        for axis, size in enumerate(shape):
            if axis == stacked or not 1 < size <= max_axis:
                continue
            if leaf.is_empty:
                layers = () if stacked is None else (shape[stacked],)
                results[-1][axis] = jnp.zeros((*layers, size, size), wide_dtype(leaf.info.dtype))
            else:
                results[-1][axis] = sharding.automatic(partial(moments.along_axis, axis=axis), jax.P())(leaf)
    return results


def _squares(leaves: list[LeafGrads], bases: Sequence[moments.Bases]) -> list[jax.Array]:
    results = []
    for leaf, own in zip(leaves, bases, strict=True):
        if leaf.is_empty:
            results.append(jnp.zeros(leaf.info.shape, real_dtype(leaf.info.dtype)))
        else:
            results.append(sharding.automatic(moments.squares_in, jax.P())(leaf, own))
    return results


def _squared_norms(leaves: list[LeafGrads], fisher: Any) -> jax.Array:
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


def _summed(results: Iterable[tuple[Any, Any]]) -> tuple[Any, np.ndarray[Any, Any]]:
    """The sum of the batches' results, and which examples are finite."""
    total, flags = None, []
    for result, is_finite in results:
        total = result if total is None else _add(total, result)
        flags.append(is_finite)
    return total, np.concatenate(flags)


@partial(jax.jit, donate_argnums=0)
def _add(total: Any, more: Any) -> Any:
    return jax.tree.map(jnp.add, total, more)


def _joined(results: Iterable[tuple[jax.Array, Any]], caller: str) -> jax.Array:
    """The rows of all batches, with NaN for the examples that are not finite."""
    rows, flags = [], []
    for own, is_finite in results:
        rows.append(np.array(own))
        rows[-1][~is_finite] = np.nan
        flags.append(is_finite)
    warn_of_bad_examples(caller, flags, "Their scores are NaN.")
    return jnp.asarray(np.concatenate(rows))
