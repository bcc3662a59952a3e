"""Inner products and second moments of per-example gradients, none of which forms them all."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.numerics import abs_squared, common_dtype, one_or_nan, real_dtype, wide_dtype
from pergrad._devices import sharding
from pergrad._factors import linear, network
from pergrad._factors.chunked import add_up, chunk, chunk_count, map_chunks
from pergrad._factors.contraction import EXAMPLE, OTHER
from pergrad._factors.network import Network
from pergrad._gradients import networks
from pergrad._gradients.factored import Factored, totals
from pergrad._gradients.trees import flatten
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.prefix import names_of


def dot(grads: Any, tree: Any) -> jax.Array:
    """`[m]`: the inner product of each example's gradient with `tree`. For complex leaves, its real part.

    Args:
      grads: the gradients of `per_example_grads`, or the `[m, ...]` arrays of `vmap(grad)`.
      tree: like params. Leaves that have no gradient are ignored.
    """
    leaves, structure = flatten(grads, "dot")
    given = {names_of(path): x for path, x in jax.tree.leaves_with_path(tree)}
    others: list[Any] = []
    for path, leaf in jax.tree.leaves_with_path(jax.tree.unflatten(structure, range(len(leaves)))):
        others.append(other := given.get(names_of(path)))
        if not is_inexact(other) or jnp.shape(others[-1]) != leaves[leaf].leaf.shape:
            raise ValueError(
                f"dot: tree{jax.tree_util.keystr(path)} is not a floating-point array of the parameter's "
                f"shape {leaves[leaf].leaf.shape}. Pass a tree like params, or use gram for two batches."
            )

    def along(coefficients: Sequence[jax.Array]) -> jax.Array:
        pairs = zip(totals(leaves, coefficients), map(jnp.asarray, others), strict=True)
        return add(
            [
                (x.astype(common_dtype(x, y)) * y.astype(common_dtype(x, y)).conj()).real.sum()
                for x, y in pairs
            ]
        )

    # ⟨Σ_j c_j g_j, tree⟩ is linear in c, and these are its coefficients.
    slopes = jax.grad(along)([jnp.zeros_like(leaf.norm) for leaf in leaves])
    for i, leaf in enumerate(leaves):
        sound = one_or_nan(jnp.isfinite(leaf.norm) | (leaf.weight == 0), slopes[i].dtype)
        slopes[i] *= sound * leaf.weight.astype(sound.dtype)
    return add(slopes)


def gram(a: Any, b: Any = None) -> jax.Array:
    """`[m, n]`: the inner product of each gradient in `a` with each in `b`, or in `a` again.

    The batches may differ in size and in sequence length. For complex leaves it is the real part.
    """
    rows, structure = flatten(a, "gram")
    columns, other = (rows, structure) if b is None else flatten(b, "gram")
    if other != structure or [x.leaf.shape for x in rows] != [x.leaf.shape for x in columns]:
        raise ValueError(
            "gram: a and b are gradients of different parameters. Use the same params and wrt for both."
        )
    spec = sharding.example_spec(rows[0].norm)
    return add(sharding.automatic(lambda *both: list(map(_gram, *both)), spec)(rows, columns))


def sum_of_squares(grads: Any) -> Any:
    """`Σ_j |g_j|²` element by element, as a tree like params in float32 or wider."""
    leaves, structure = flatten(grads, "sum_of_squares")
    return jax.tree.unflatten(structure, [sharding.automatic(_squares, x.leaf.spec)(x) for x in leaves])


def add(arrays: Sequence[jax.Array]) -> jax.Array:
    return reduce(jnp.add, (x.astype(common_dtype(*arrays)) for x in arrays))


def _gram(a: Factored, b: Factored) -> jax.Array:
    (m,), (n,), size, own = a.weight.shape, b.weight.shape, prod(a.leaf.shape), networks.arithmetic_of(a)
    dtype = real_dtype(a.leaf.dtype)
    if not (m and n and a.held and b.held):
        return jnp.zeros_like(a.norm, dtype, (m, n))

    def of_formed(x: jax.Array, y: jax.Array) -> jax.Array:
        return network.inner_products([linear.from_array(x)], [linear.from_array(y)], own).astype(dtype)

    left, right = networks.of_leaf(a), networks.of_leaf(b)
    if left is None or right is None or (both := linear.align([*left, *right])) is None:

        def rows(x: Factored) -> jax.Array:
            formed = networks.formed(x)
            return map_chunks(lambda y: of_formed(networks.formed(y), formed), b, networks.chunks(b)).T

        return map_chunks(rows, a, networks.chunks(a))
    left, right = both[: len(left)], both[len(left) :]

    def in_bands() -> jax.Array:
        flat, axis, count = _bands(both, m + n)

        def part(k: jax.Array) -> jax.Array:
            band = _band(flat, axis, k, count)
            return of_formed(networks.form(band[: len(left)], a), networks.form(band[len(left) :], b))

        return add_up(part, count)

    cost = network.pairing_cost(product(left, right), own, OTHER)
    per_pair, per_example = EXAMPLE.size * OTHER.size, n * cost.peak // (EXAMPLE.size * OTHER.size)
    forming = sum(network.forming_cost(x, own).multiplications for x in both) + per_pair * size
    if cost.multiplications > forming or per_example > max(networks.ROOM, n * networks.elements(right)):
        return in_bands()

    def paired() -> jax.Array:
        count = chunk_count(m, networks.ROOM // max(per_example, 1))
        return map_chunks(lambda x: network.inner_products(x, right, own), left, count).astype(dtype)

    return _unless_repaired([a, b], paired, in_bands)


def _unless_repaired(
    leaves: Sequence[Factored], closed_form: Callable[[], jax.Array], formed: Callable[[], jax.Array]
) -> jax.Array:
    """Factors that cancel, or whose squares leave the range, spoil a closed form as they do a Gram sum."""
    doubts = [
        (x.repaired.any(range(1, x.repaired.ndim)) & (leaf.weight != 0)).any()
        for leaf in leaves
        for x in leaf.held
        if x.repaired is not None
    ]
    return lax.cond(reduce(jnp.logical_or, doubts), formed, closed_form) if doubts else closed_form()


def _squares(leaf: Factored) -> jax.Array:
    shape, m = leaf.leaf.shape, len(leaf.weight)
    if not (m and leaf.held):
        return jnp.zeros_like(leaf.norm, real_dtype(leaf.leaf.dtype), shape)
    terms = networks.of_leaf(leaf)
    if terms is None or (terms := linear.align(terms)) is None:
        count = networks.chunks(leaf)
        return add_up(lambda k: abs_squared(networks.formed(chunk(leaf, k, count))).sum(0), count)
    (first, *others), is_real = terms, wide_dtype(leaf.leaf.dtype) == real_dtype(leaf.leaf.dtype)
    summed = {label for labels, _ in first.formats for label in labels} - {EXAMPLE, *first.labels}
    projected = is_real and any(jnp.iscomplexobj(x.array) for x in first.operands)

    def in_bands() -> jax.Array:
        flat, axis, count = _bands(terms, m)
        bands = lax.map(
            lambda k: abs_squared(networks.form(_band(flat, axis, k, count), leaf)).sum(0),
            jnp.arange(count, dtype=jnp.int32),
        )
        return jnp.moveaxis(bands, 0, axis).reshape(shape)

    def of_squares() -> jax.Array:
        squares = [x if x.one_hot else x._replace(array=abs_squared(x.array)) for x in first.operands]
        total = Network.of(squares, first.axes).summed(networks.arithmetic_of(leaf))
        return total.astype(real_dtype(leaf.leaf.dtype))

    # Where each element is one product, its square is the product of the squares.
    one_product = not others and not projected and (not summed or leaf.leaf.method == "embedding")
    return _unless_repaired([leaf], of_squares, in_bands) if one_product else in_bands()


def _bands(aligned: Sequence[Network], examples: int) -> tuple[list[Network], int, int]:
    """The networks with an axis for each label, the longest of those, and into how many bands to cut it."""
    sizes = tuple(label.size for label in aligned[0].labels) or (1,)
    axis = sizes.index(max(sizes))
    most = min(networks.ROOM * sizes[axis] // (examples * prod(sizes)), sizes[axis] // 4)
    return (
        linear.every([linear.reshape(x, sizes) for x in aligned]) or [],
        axis,
        chunk_count(sizes[axis], most),
    )


def _band(flat: Sequence[Network], axis: int, k: jax.Array, count: int) -> list[Network]:
    width = flat[0].box.shape[axis] // count
    return linear.every([linear.window(x, axis, k * width, width) for x in flat]) or []
