"""Inner products and second moments of per-example gradients, none of which forms them all.

Each has a closed form in the factors. Where that is dearer or would cancel, the gradients are formed for one
band of the parameter at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core.linear_map import linear_map
from pergrad._core.numerics import abs_squared, add_arrays, as_kind_of, common_dtype, real_dtype
from pergrad._devices import sharding
from pergrad._factors.chunks import add_up, chunk, chunk_count, map_chunks
from pergrad._factors.repair import by_example
from pergrad._gradients import networks
from pergrad._gradients.leaf import LeafGrads, of_arrays
from pergrad._gradients.trees import ONE_GRADIENT, flatten
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.prefix import names_of
from pergrad._networks import convert, linear, network
from pergrad._networks.contraction import EXAMPLE, second_batch
from pergrad._networks.network import Network


def dot(grads: Any, tree: Any) -> jax.Array:
    """`[m]`: the inner product of each example's gradient with `tree`. For complex leaves, its real part.

    Args:
      grads: the gradients of `per_example_grads`, or the `[m, ...]` arrays of `vmap(grad)`.
      tree: like params. Leaves that have no gradient are ignored. None leaves out a leaf or a subtree.
    """
    leaves, structure = flatten(grads, "dot")
    given = {names_of(path): x for path, x in jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is None)}
    chosen, directions = [], []
    for path, i in jax.tree.leaves_with_path(jax.tree.unflatten(structure, range(len(leaves)))):
        if any(given.get(names_of(path[:n]), ()) is None for n in range(len(path) + 1)):
            continue
        direction: Any = given.get(names_of(path))
        if not is_inexact(direction) or jnp.shape(direction) != leaves[i].info.shape:
            raise ValueError(
                f"dot: tree{jax.tree_util.keystr(path)} is not a floating-point array of the parameter's "
                f"shape {leaves[i].info.shape}. Pass a tree like params, or use gram for two batches."
            )
        chosen.append(leaves[i])
        directions.append(jnp.asarray(direction))
    if not chosen:
        return jnp.zeros_like(leaves[0].norm)

    def with_a_batch_of_one(leaves: Sequence[LeafGrads], directions: Sequence[jax.Array]) -> jax.Array:
        return add_arrays(list(map(_dot, leaves, directions)))

    spec = sharding.example_spec(leaves[0].norm)
    return linear_map(partial(sharding.automatic(with_a_batch_of_one, spec), chosen), directions)


def _dot(leaf: LeafGrads, direction: jax.Array) -> jax.Array:
    if not jnp.issubdtype(leaf.info.dtype, jnp.complexfloating):
        direction = direction.real
    direction = as_kind_of(common_dtype(leaf.info, direction), direction)
    return _gram(leaf, of_arrays(direction[None]))[:, 0]


def gram(a: Any, b: Any = None) -> jax.Array:
    """`[m, n]`: the inner product of each gradient in `a` with each in `b`, or in `a` again.

    The batches may differ in size and in sequence length. For complex leaves it is the real part.
    """
    rows, structure = flatten(a, "gram")
    columns, other = (rows, structure) if b is None else flatten(b, "gram")
    if other != structure or [x.info.shape for x in rows] != [x.info.shape for x in columns]:
        raise ValueError(
            "gram: a and b are gradients of different parameters. Use the same params and wrt for both. "
            + ONE_GRADIENT
        )
    return gram_of_leaves(rows, columns)


def gram_of_leaves(rows: Sequence[LeafGrads], columns: Sequence[LeafGrads]) -> jax.Array:
    def all_leaves(rows: Sequence[LeafGrads], columns: Sequence[LeafGrads]) -> jax.Array:
        return add_arrays(list(map(_gram, rows, columns)))

    return sharding.automatic(all_leaves, sharding.example_spec(rows[0].norm))(rows, columns)


def sum_of_squares(grads: Any) -> Any:
    """`Σ_j |g_j|²` element by element, as a tree like params in float32 or wider."""
    leaves, structure = flatten(grads, "sum_of_squares")
    return jax.tree.unflatten(structure, [sharding.automatic(_squares, x.info.spec)(x) for x in leaves])


def _gram(a: LeafGrads, b: LeafGrads) -> jax.Array:
    m, n = len(a.example_weights), len(b.example_weights)
    dtype = real_dtype(common_dtype(a.info, b.info))
    if a.is_empty or b.is_empty:
        return jnp.zeros_like(a.norm, dtype, (m, n))
    left, right = networks.of_leaf(a), networks.of_leaf(b)
    if left is None or right is None or (both := linear.align([*left, *right])) is None:
        return _gram_in_chunks(a, b).astype(dtype)
    left, right = both[: len(left)], both[len(left) :]
    arithmetic, second = networks.arithmetic_of(a), second_batch(n)

    def in_bands() -> jax.Array:
        return _gram_in_bands(a, b, left, right).astype(dtype)

    pairing = network.pairing_cost(product(left, right), arithmetic, second)
    forming = sum(network.forming_cost(x, arithmetic).multiplications for x in left)
    forming += sum(network.forming_cost(x, arithmetic).multiplications for x in right) * n // EXAMPLE.size
    forming += EXAMPLE.size * n * prod(a.info.shape)
    peak = pairing.peak // EXAMPLE.size  # For one example of a.
    if pairing.multiplications > forming or peak > max(networks.ROOM, n * networks.elements(right)):
        return in_bands()

    def closed_form() -> jax.Array:
        with_all_of_b = partial(network.inner_products, b=right, second=second, arithmetic=arithmetic)
        return map_chunks(with_all_of_b, left, chunk_count(m, networks.ROOM // max(peak, 1))).astype(dtype)

    return unless_doubted([a, b], closed_form, in_bands)


def _gram_of_formed(x: jax.Array, y: jax.Array, leaf: LeafGrads) -> jax.Array:
    left, right = [convert.from_array(x)], [convert.from_array(y)]
    return network.inner_products(left, right, second_batch(len(y)), networks.arithmetic_of(leaf))


def _gram_in_chunks(a: LeafGrads, b: LeafGrads) -> jax.Array:
    def rows(chunk_of_a: LeafGrads) -> jax.Array:
        formed = chunk_of_a.weighted_gradients()

        def columns(chunk_of_b: LeafGrads) -> jax.Array:
            return _gram_of_formed(chunk_of_b.weighted_gradients(), formed, a)

        return map_chunks(columns, b, networks.chunks(b)).T

    return map_chunks(rows, a, networks.chunks(a))


def _gram_in_bands(a: LeafGrads, b: LeafGrads, left: list[Network], right: list[Network]) -> jax.Array:
    bands = _Bands(left[0], len(a.example_weights) + len(b.example_weights))

    def of_band(k: jax.Array) -> jax.Array:
        return _gram_of_formed(bands.form(left, k, a), bands.form(right, k, b), a)

    return add_up(of_band, bands.count)


def unless_doubted(
    leaves: Sequence[LeafGrads], closed_form: Callable[[], jax.Array], formed: Callable[[], jax.Array]
) -> jax.Array:
    """Factors that cancel, or whose squares leave the range, spoil a closed form as they do a Gram sum."""
    doubts = []
    for leaf in leaves:
        for block in leaf.blocks:
            if block.doubted is not None:
                is_used = (leaf.example_weights != 0) | jnp.isfinite(leaf.norm)
                doubts.append((by_example([block.doubted]) & is_used).any())
    if not doubts:
        return closed_form()
    return lax.cond(jnp.stack(doubts).any(), formed, closed_form)


def _squares(leaf: LeafGrads) -> jax.Array:
    dtype = real_dtype(leaf.info.dtype)
    if leaf.is_empty:
        return jnp.zeros_like(leaf.norm, dtype, leaf.info.shape)
    terms = networks.of_leaf(leaf)
    if terms is None or (terms := linear.align(terms)) is None:
        count = networks.chunks(leaf)
        return add_up(lambda k: abs_squared(chunk(leaf, k, count).weighted_gradients()).sum(0), count)
    in_bands = partial(_squares_in_bands, leaf, terms)
    if not is_one_product(leaf, terms):
        return in_bands()

    def product_of_squares() -> jax.Array:
        return squared(terms[0]).sum_over_examples(networks.arithmetic_of(leaf)).astype(dtype)

    return unless_doubted([leaf], product_of_squares, in_bands)


def squared(term: Network) -> Network:
    """Element by element, where `is_one_product` holds."""
    return Network.of(
        [x if x.one_hot else x._replace(array=abs_squared(x.array)) for x in term.operands], term.axes
    )


def is_one_product(leaf: LeafGrads, terms: Sequence[Network]) -> bool:
    """Whether each element of a gradient is a single product, whose square is the product of the squares."""
    first, *others = terms
    is_real = not jnp.issubdtype(leaf.info.dtype, jnp.complexfloating)
    if others or (is_real and any(jnp.iscomplexobj(x.array) for x in first.operands)):
        return False
    # A table's own look-ups are merged, so that an index occurs once in an example.
    return not first.summed_labels or leaf.info.blocks[0].method == "embedding"


def _squares_in_bands(leaf: LeafGrads, terms: Sequence[Network]) -> jax.Array:
    bands = _Bands(terms[0], len(leaf.example_weights))

    def of_band(k: jax.Array) -> jax.Array:
        return abs_squared(bands.form(terms, k, leaf)).sum(0)

    stacked = lax.map(of_band, jnp.arange(bands.count, dtype=jnp.int32))
    return jnp.moveaxis(stacked, 0, bands.axis).reshape(leaf.info.shape)


class _Bands:
    """Cuts networks that are aligned with `like` along their longest label, into `count` bands."""

    def __init__(self, like: Network, examples: int) -> None:
        self.shape = tuple(label.size for label in like.labels) or (1,)
        length = max(self.shape)
        self.axis = self.shape.index(length)
        fitting = networks.ROOM * length // (examples * prod(self.shape))
        self.count = chunk_count(length, min(fitting, length // 4))

    def form(self, terms: Sequence[Network], k: jax.Array, leaf: LeafGrads) -> jax.Array:
        """Band k of every example's gradient."""
        width = self.shape[self.axis] // self.count
        cut = []
        for term in terms:
            with_an_axis_for_each_label = linear.reshape(term, self.shape)
            assert with_an_axis_for_each_label is not None
            band = linear.window(with_an_axis_for_each_label, self.axis, k * width, width)
            assert band is not None
            cut.append(band)
        return networks.form(cut, leaf)
