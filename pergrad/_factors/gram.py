"""Gram sums, or ghost norms: `‖Σ_t h_t z̄_tᵀ‖² = Σ_{t,u} (h_t·h_u)(z̄_t·z̄_u)`.

The summands can cancel, so each sum comes with what is needed to judge its rounding error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import common_dtype, real_dtype
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Dims

EXAMPLE, ROW, COLUMN = 51, 50, 49
"""Einsum labels for the example and for two positions. Dims are labelled by their numbers."""

MOST_ELEMENTS = 2**20
"""The most that one example's Gram matrix holds at a time. Longer ones are summed in bands."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GramSum:
    """A sum `[m]`, which is off by up to `relative_error · magnitude`.

    `magnitude` is the sum of the summands' absolute values.
    """

    value: jax.Array
    magnitude: jax.Array
    relative_error: float = field(default=0.0, metadata={"static": True})

    def __add__(self, other: "GramSum") -> "GramSum":
        dtype = common_dtype(self.value, other.value)
        value = self.value.astype(dtype) + other.value.astype(dtype)
        magnitude = self.magnitude.astype(dtype) + other.magnitude.astype(dtype)
        return GramSum(value, magnitude, max(self.relative_error, other.relative_error))


def gram_matrix(
    x: jax.Array, x_dims: Dims, y: jax.Array, y_dims: Dims, kept: Sequence[int], arithmetic: Arithmetic
) -> jax.Array:
    """The inner products of rows: `[m, T, *x_dims], [m, U, *y_dims] -> [m, *kept, T, U]`."""
    x, y = arithmetic.operand(x), arithmetic.operand(y).conj()
    result = [EXAMPLE, *kept, ROW, COLUMN]
    return arithmetic.einsum_in_parts(x, [EXAMPLE, ROW, *x_dims], y, [EXAMPLE, COLUMN, *y_dims], result)


def of_matrices(
    lefts: jax.Array, rights: jax.Array, lengths: Sequence[int], arithmetic: Arithmetic
) -> GramSum:
    """The sum from the two Gram matrices. `lengths` says how many products an entry of each adds up."""
    # What underflow can take from an entry counts as if it were that entry's rounding error.
    info = jnp.finfo(real_dtype(lefts.dtype))
    underflow = float(info.tiny / info.eps)
    magnitudes = (abs(lefts) + underflow * lengths[0]) * (abs(rights) + underflow * lengths[1])
    axes = range(1, lefts.ndim)
    value = jnp.sum((lefts * rights).real, axes)
    return GramSum(
        value, jnp.sum(magnitudes + underflow, axes), arithmetic.relative_error(lengths, value.dtype)
    )


def in_bands(band: Callable[..., GramSum], arrays: Sequence[jax.Array], row_elements: int) -> GramSum:
    """Sum `band(*arrays)` over the positions of arrays `[m, T, ...]`, a bounded number at a time."""
    positions = arrays[0].shape[1]
    width = max(1, MOST_ELEMENTS // row_elements)
    head = positions % width or width
    first = band(*(x[:, :head] for x in arrays))
    if head == positions:
        return first

    def add_band(done: GramSum, start: jax.Array) -> tuple[GramSum, None]:
        rows = [lax.dynamic_slice_in_dim(x, start, width, 1) for x in arrays]
        return done + band(*rows), None

    return lax.scan(add_band, first, jnp.arange(head, positions, width))[0]
