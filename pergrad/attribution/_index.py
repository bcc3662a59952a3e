"""The rows of `embed`. Users store them, so the signs and the places that are given here may never change.

Each element of a parameter's gradient, in the Fisher's bases, is multiplied by the root of its metric and by
a random sign. The parameter is seen as a matrix whose columns are its last axis, and its row i is added to
row `i % kept`. What is left is flattened, follows the parameters before it, and wraps around at `size`.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.layout import Shape
from pergrad._core.numerics import add_arrays
from pergrad._devices import sharding
from pergrad._gradients import moments, sketch
from pergrad._gradients.leaf import LeafGrads
from pergrad.attribution._passes import Gradients


@jax.jit
def weights(key: jax.Array, metrics: Sequence[jax.Array]) -> list[jax.Array]:
    """What each element is multiplied by. A complex one has two signs, and its product's real part counts."""
    results = []
    for own, metric in zip(jax.random.split(key, len(metrics)), metrics, strict=True):
        first, second = sketch.signs(own, (2, *metric.shape), metric.real.dtype) * jnp.sqrt(metric.real)[None]
        results.append(jax.lax.complex(first, second) if jnp.iscomplexobj(metric) else first)
    return results


def rows(gradients: Gradients, whitening: Any, size: int) -> jax.Array:
    """`[m, size]`. `whitening` has each parameter's bases, and its weights."""

    def of_leaves(leaves: list[LeafGrads], whitening: Any) -> jax.Array:
        norms = leaves[0].norm
        parts, place = [jnp.zeros_like(norms, shape=(len(norms), size))], 0
        for leaf, bases, weight in zip(leaves, *whitening, strict=True):
            width = _width(leaf.info.shape, size)
            if not leaf.is_empty:
                folded = moments.folded_in(leaf, bases, weight, width)
                padded = jnp.pad(folded, [(0, 0), (0, -width % size)])
                parts.append(jnp.roll(padded.reshape(len(norms), -1, size).sum(1), place, 1))
            place = (place + width) % size
        return add_arrays(parts)

    leaves = gradients()
    return sharding.automatic(of_leaves, sharding.example_spec(leaves[0].norm))(leaves, whitening)


def _width(shape: Shape, size: int) -> int:
    """The elements of the `kept` rows: the fewest that fill `size` and divide the rows, or else all."""
    if not prod(shape) or len(shape) < 2:
        return prod(shape)
    count, columns = prod(shape[:-1]), shape[-1]
    return columns * next(n for n in range(min(-(-size // columns), count), count + 1) if count % n == 0)


def fill(out: Any, batches_of_rows: Any, caller: str) -> Any:
    filled = 0
    for own in batches_of_rows:
        if filled + len(own) > out.shape[0]:
            raise ValueError(
                f"{caller}: out has {out.shape[0]} rows, but batches has more examples. The first {filled} "
                "rows are filled. Pass a row for each example."
            )
        out[filled : filled + len(own)] = own
        filled += len(own)
    if filled < out.shape[0]:
        raise ValueError(
            f"{caller}: out has {out.shape[0]} rows, but batches gave {filled} examples, which are in its "
            f"first rows. Pass out[:{filled}]."
        )
    return out


def check_out(out: Any, size: int, caller: str) -> None:
    is_writable = hasattr(out, "__setitem__") and not isinstance(out, jax.Array)
    shape = tuple(getattr(out, "shape", ()))
    if not is_writable or shape[1:] != (size,) or not jnp.issubdtype(np.dtype(out.dtype), jnp.floating):
        raise ValueError(
            f"{caller}: out is a {type(out).__name__} of shape {shape}. Pass a NumPy array or a memory map "
            f"of floats, with the shape [N, {size}]."
        )
