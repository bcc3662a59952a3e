"""`take_along_axis` with one index for each row, as a cross-entropy picks its label's logit.

Its derivative is a scatter. Under `vmap` a TPU flattens the whole array for that, which costs more than the
layer's products, and a GPU writes it out in float32. A comparison with the index gives the same cotangent,
and fuses with its neighbours.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._devices import profile, sharding


def is_pick(x: Any, index: Any, params: dict[str, Any]) -> bool:
    """Whether a gather should go through `pick`."""
    numbers = params["dimension_numbers"]
    if (
        profile.current().scatters_cheaply
        or len(numbers.start_index_map) != 1
        or {*params["slice_sizes"]} != {1}
    ):
        return False
    (axis,), shape = numbers.start_index_map, jnp.shape(x)
    rows, index_rows = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    has_one_for_each_row = all(i == axis or i in rows or size == 1 for i, size in enumerate(shape))
    has_one_for_each_row &= jnp.size(index) * shape[axis] == jnp.size(x)
    is_in_order = list(rows) == sorted(rows) and list(index_rows) == sorted(index_rows)
    is_plain = jnp.issubdtype(x.dtype, jnp.floating) and not sharding.mesh_of([x]).explicit_axes
    return bool(has_one_for_each_row and is_in_order and is_plain and index.dtype == jnp.int32)


def pick(gather: Callable[[Sequence[Any]], list[Any]], x: Any, index: Any, params: dict[str, Any]) -> Any:
    """`gather([x, index])`, with the other derivative."""
    (axis,), shape = params["dimension_numbers"].start_index_map, x.shape

    @jax.custom_jvp
    def picked(x: jax.Array, index: jax.Array) -> jax.Array:
        return gather([x, index])[0]

    @picked.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        result, index, tangent = picked(*primals), primals[1], tangents[0]
        if params["mode"] == lax.GatherScatterMode.CLIP:  # Otherwise an index out of range has no gradient.
            index = jnp.clip(index, 0, shape[axis] - 1)
        index = index.reshape(*shape[:axis], 1, *shape[axis + 1 :])
        is_picked = lax.broadcasted_iota(jnp.int32, shape, axis) == index
        return result, lax.reduce_sum(jnp.where(is_picked, tangent, 0), [axis]).reshape(result.shape)

    return picked(x, index)
