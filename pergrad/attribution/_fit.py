"""The two passes that find a Fisher: the bases, and then the mean squares in them.

A parameter whose true gradient is 0, such as attention's key bias, still gets rounding error, which the
metric would whiten into a signal. Its size does not tell it from a small true gradient. But backpropagating
from another seed rounds anew, where a true gradient is only scaled. A parameter whose gradients do not come
out the same gets the eigenvalues 0, and so adds nothing to a score.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.messages import warn
from pergrad._core.numerics import abs_squared, real_dtype, wide_dtype
from pergrad._devices import sharding
from pergrad._gradients import moments, networks
from pergrad._gradients.leaf import LeafGrads, totals
from pergrad.attribution._fisher import Fitted, Parameter
from pergrad.attribution._passes import Gradients, Passes, Vector, warn_of_bad

_OTHER_SEED = 113 / 128
"""Any float holds it. It is near 1, so that a backward rule which saturates changes the gradient little."""
_UNREPEATABLE, _NEARLY_REPEATED = 0.4, 0.01
"""Shares of the squared gradient by which the two differ. Rounding error alone gives 0.5 to 2."""
_OUTWEIGHS = 1e8
"""With so many times the squared norm of all the others, examples leave them no digit of a float32 sum."""


class _Squares(NamedTuple):
    """One parameter's sums over the examples.

    Attributes:
      in_bases: of the squared gradients, element by element.
      unrepeated: for each layer, of the squared differences between the two seeds' gradients.
      shares: the same, each over its squared gradient.
      counted: how many of those gradients are not 0.
      norms: of the norms, which stay in range where the squares do not.
    """

    in_bases: jax.Array
    unrepeated: jax.Array
    shares: jax.Array
    counted: jax.Array
    norms: jax.Array


def fit(passes: Passes, max_axis: int) -> list[Fitted]:
    of_axes, first = _summed(passes.run(_moments, None, max_axis, description="bases", adds_squares=True))
    bases = jax.tree.map(lambda moment: jnp.linalg.eigh(moment).eigenvectors, of_axes)
    squares, norms = _summed(passes.run(_squares, bases, description="eigenvalues", adds_squares=True))
    if len(first) != len(norms):
        raise ValueError(
            f"attribution.fit: batches gave {len(first)} examples and then {len(norms)}. Pass an iterable "
            "that gives the same examples each time."
        )
    _review_examples(norms)
    count = int(np.isfinite(norms).sum())
    return [
        Fitted(own, _eigenvalues(parameter, summed, count))
        for parameter, own, summed in zip(passes.parameters, bases, squares, strict=True)
    ]


def _review_examples(norms: Vector) -> None:
    is_finite = np.isfinite(norms)
    if not is_finite.any():
        raise ValueError(
            "attribution.fit: no example has a finite gradient whose square is finite too. Check the loss "
            "and params, or scale the loss down."
        )
    warn_of_bad("attribution.fit", "examples", np.flatnonzero(~is_finite).tolist(), "They are left out.")
    order = np.argsort(-np.where(is_finite, norms, 0))[: is_finite.sum()]
    squares = norms[order].astype(np.longdouble) ** 2
    of_the_rest = np.cumsum(squares[::-1])[::-1][1:]
    outweighs = (of_the_rest > 0) & (squares[:-1] > _OUTWEIGHS * of_the_rest)
    if len(gaps := np.flatnonzero(outweighs[: max(len(order) // 10, 1)])):
        outliers = sorted(order[: gaps[-1] + 1].tolist())
        warn(
            f"attribution.fit: the gradients of the examples {outliers} outweigh all "
            "the others by so much that the Fisher describes them alone, and the others' scores will be "
            "near 0. Correct them, or leave them out."
        )


def _eigenvalues(parameter: Parameter, summed: _Squares, count: int) -> jax.Array:
    total = _by_layer(summed.in_bases, parameter.layer_axis)
    if not jnp.isfinite(total).all():
        raise ValueError(
            f"attribution.fit: the squared gradients of params{parameter.path} overflow. Scale the loss down."
        )
    # Below this norm, a typical element's square is within 256 times the least float.
    least = (256 * float(jnp.finfo(total.dtype).tiny) * prod(parameter.shape)) ** 0.5
    if 0 < summed.norms / count < least:
        warn(
            f"attribution.fit: the gradients of params{parameter.path} are so small that their squares "
            "underflow, so it adds less to a score than it should. Scale the loss up, or use float64."
        )
    # A few examples can hold most of the sum, and agree by chance. Then the typical example tells.
    is_typical = (summed.shares > _UNREPEATABLE * summed.counted) & (
        summed.unrepeated > _NEARLY_REPEATED * total
    )
    return jnp.where(is_typical | (summed.unrepeated > _UNREPEATABLE * total), 0, summed.in_bases / count)


def _by_layer(x: jax.Array, layer_axis: int | None) -> jax.Array:
    return x.sum([axis for axis in range(x.ndim) if axis != layer_axis], keepdims=True)


def _moments(gradients: Gradients, _: None, max_axis: int) -> list[dict[int, jax.Array]]:
    results: list[dict[int, jax.Array]] = []
    for leaf in gradients():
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


def _squares(gradients: Gradients, bases: Sequence[moments.Bases]) -> list[_Squares]:
    def of_leaf(leaf: LeafGrads, again: LeafGrads, own: moments.Bases) -> _Squares:
        if leaf.is_empty:
            in_bases = jnp.zeros(leaf.info.shape, real_dtype(leaf.info.dtype))
            first = second = in_bases[None]
        else:
            in_bases = moments.squares_in(leaf, own)
            first, second = _sample_of(leaf), _sample_of(again) / _OTHER_SEED
        squared = jax.vmap(lambda x: _by_layer(abs_squared(x), moments.layer_axis(leaf)))
        differences, sizes = squared(first - second), (squared(first) + squared(second)) / 2
        shares = differences / jnp.where(sizes > 0, sizes, 1)
        counted = (sizes > 0).sum(0, shares.dtype)
        norms = jnp.where(leaf.example_weights != 0, leaf.norm, 0).sum()
        return _Squares(in_bases, differences.sum(0), shares.sum(0), counted, norms)

    return list(map(sharding.automatic(of_leaf, jax.P()), gradients(), gradients(_OTHER_SEED), bases))


def _sample_of(leaf: LeafGrads) -> jax.Array:
    """The gradients if they are small. Else their sum with random signs, whose square estimates theirs."""
    m = len(leaf.norm)
    if prod(leaf.info.shape) <= 4096 and m * prod(leaf.info.shape) <= networks.ROOM:
        return leaf.weighted_gradients()
    signs = jnp.asarray(np.random.default_rng(0).choice([-1, 1], m), leaf.example_weights.dtype)
    return totals([leaf], [signs * leaf.example_weights])[0][None]


def _summed(results: Iterable[tuple[Any, Vector]]) -> tuple[Any, Vector]:
    """The sum of the batches' results, and all the examples' norms."""
    total, norms = None, []
    for result, own in results:
        total = result if total is None else _add(total, result)
        norms.append(own)
    return total, np.concatenate(norms)


@partial(jax.jit, donate_argnums=0)
def _add(total: Any, more: Any) -> Any:
    return jax.tree.map(jnp.add, total, more)
