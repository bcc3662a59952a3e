"""What tracing tells the linear algebra about one use of a parameter, for one example.

Axes carry labels. A label `k >= 0` is axis `k` of the operand that the parameter supplies. A negative
label is a position: an axis that the gradient sums over, the paper's `t`.
"""

from typing import Any, NamedTuple

import jax
from jax import lax

from pergrad._core.layout import Layout, Shape

Labels = tuple[int, ...]


class Matmul(NamedTuple):
    """The operand's gradient is `Σ_t activation_t ⊗ cotangent_t`."""

    activation: Labels
    cotangent: Labels


class Conv(NamedTuple):
    """The operand is a kernel. The fields are those of `lax.conv_general_dilated`."""

    kernel_shape: Shape
    window_strides: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]
    lhs_dilation: tuple[int, ...]
    rhs_dilation: tuple[int, ...]
    dimension_numbers: lax.ConvDimensionNumbers
    feature_group_count: int


class Gather(NamedTuple):
    """Each position adds its cotangent to the operand, at its coordinates along the `indexed` axes.

    The activation holds the coordinates, `[len(indexed), *positions]`. With nothing indexed, the
    cotangent is the operand's whole gradient, which describes any use at all.
    """

    indexed: Labels
    cotangent: Labels


class Use(NamedTuple):
    """The box of a site's operand that one parameter fills.

    Attributes:
      op: what the site does with the operand.
      positions: the number of positions in one pass through the site.
      loops: how many scans surround the site. Each adds a leading axis to the factors and to
        `layout` and `corner`, with stride 0 where the steps share the parameter.
      layout: where the box lies in the parameter.
      corner: where the box lies in the operand.
      dtype: the type of its factors, once the cotangent is scaled.
      precision: what the site asked for.
    """

    op: Matmul | Conv | Gather
    positions: int
    loops: int
    layout: Layout
    corner: Shape
    dtype: Any
    precision: Any


class Factors(NamedTuple):
    """What backpropagation has at a use. `scale` is the scalar that multiplied the parameter."""

    activation: jax.Array
    cotangent: jax.Array
    scale: jax.Array | None
