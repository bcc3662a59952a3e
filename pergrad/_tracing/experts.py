"""Sites that send each row through one of G matrices.

That is a plain product with all of them, for an activation that is zero outside the row's own group.
"""

from collections.abc import Sequence
from math import prod

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.uses import Gather, Matmul
from pergrad._tracing import sites
from pergrad._tracing.program import Step
from pergrad._tracing.sites import Formula


def ragged(step: Step, weight: int) -> Formula | None:
    """`lax.ragged_dot`, of rows `[T, p]` in order of their groups and matrices `[G, p, q]`."""
    numbers, shapes = step.params["ragged_dot_dimension_numbers"], [len(v.shape) for v in step.inputs]
    (rows, contracted), batch = numbers.dot_dimension_numbers
    plain = shapes == [2, 3, 1] and (
        *rows,
        *numbers.lhs_ragged_dimensions,
        *numbers.rhs_group_dimensions,
    ) == (1, 0, 0)
    if weight != 1 or not plain or any(batch) or step.params["group_offset"] is not None:
        return None

    def activation(inputs: Sequence[jax.Array]) -> jax.Array:
        x, _, sizes = inputs
        row, ends = jnp.arange(len(x), dtype=sizes.dtype)[:, None], jnp.cumsum(sizes)[None]
        return jnp.where(((ends - sizes[None] <= row) & (row < ends))[..., None], x[:, None], 0)

    return Formula(
        Matmul((-1, 0, contracted[0]), (-1, 3 - contracted[0])), step.inputs[0].shape[0], activation
    )


def ragged_as_dense(step: Step, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """A step that `ragged` covers, as the product that XLA makes of it on a CPU, which `vmap` takes."""
    formula = ragged(step, 1)
    assert formula is not None and isinstance(formula.op, Matmul)
    numbers = ((1, 2), formula.op.activation[1:]), ((), ())
    rows = formula.activation(list(map(jnp.asarray, operands)))
    return [lax.dot_general(rows, operands[1], numbers, step.params["precision"], step.outputs[0].aval.dtype)]


def gathered(lookup: Step, product: Step, weight: int) -> Formula | None:
    """The table's formula at a product whose operand `weight` is matrices that `lookup` took from it."""
    rule = sites.SITE_RULES[lookup.primitive]
    rows, inner, table = rule(lookup, 0), sites.matmul(product, weight), lookup.inputs[0].shape
    if rows is None or inner is None or not isinstance(rows.op, Gather) or len(rows.op.indexed) != 1:
        return None
    assert isinstance(inner.op, Matmul)
    (group,), shape = rows.op.indexed, product.inputs[weight].shape
    left, right = inner.op.activation, inner.op.cotangent
    looked_up = [axis for axis, label in enumerate(rows.op.cotangent) if label < 0]
    outputs = prod(shape[axis] for axis in right if axis >= 0 and axis not in (*left, *looked_up))
    if table[group] > outputs or all(axis < 0 or axis in (*right, *looked_up) for axis in left):
        return None  # The rows of a look-up are smaller, as for an embedding.
    added = [axis for axis in looked_up if axis not in left]
    summed = [axis for axis in looked_up if axis not in right]

    def activation(inputs: Sequence[jax.Array]) -> jax.Array:
        x, labels = inner.activation(inputs[:2]), [*left, *added]
        index = rows.activation(inputs[2:])[0].transpose(
            sorted(range(len(looked_up)), key=lambda i: labels.index(looked_up[i]))
        )
        index = jnp.expand_dims(
            index, [i for i, label in enumerate([*labels, None]) if label not in looked_up]
        )
        chosen = index == lax.broadcasted_iota(jnp.int32, (*[1] * len(labels), table[group]), len(labels))
        return jnp.where(chosen, jnp.expand_dims(x, range(len(left), len(labels) + 1)), 0).sum(
            [labels.index(a) for a in summed]
        )

    def relabel(labels: Sequence[int]) -> tuple[int, ...]:
        assert isinstance(rows.op, Gather)
        return tuple(a - len(shape) if a < 0 else rows.op.cotangent[a] for a in labels if a not in summed)

    op = Matmul((*relabel([*left, *added]), group), relabel(right))
    positions = inner.positions * prod(shape[axis] for axis in looked_up if axis not in summed)
    return Formula(op, positions, activation, extra=tuple(lookup.inputs))
