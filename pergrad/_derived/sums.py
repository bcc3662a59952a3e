"""The per-example values of a pull-back, as sums of tensor networks, and the terms that they end as."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.numerics import add_arrays, as_kind_of, wide_dtype
from pergrad._derived.scaled import as_array
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.block import Terms
from pergrad._factors.formed import Formed
from pergrad._factors.methods import Block
from pergrad._gradients.leaf import LeafInfo
from pergrad._networks import convert, linear, network
from pergrad._networks.contraction import EXAMPLE
from pergrad._networks.network import Network


class Flags(NamedTuple):
    """`[m]`: which examples took a branch."""

    values: jax.Array


class Sum(NamedTuple):
    """Per-example values that are the sum of `networks`.

    Attributes:
      networks: the summands.
      room: the elements of one example's factors at the layer. This says what is small.
      work: the multiplications that would form one example's gradient there. This says what is cheap.
      conjugates: the complex conjugate of each factor so far, by its `id`, and the other way round.
    """

    networks: list[Network]
    room: int
    work: int
    conjugates: dict[int, jax.Array]

    @property
    def is_formed(self) -> bool:
        """Whether a summand holds each example's whole array already."""
        return any(len(x.formats) == 1 and {*x.labels} <= {*x.formats[0].labels} for x in self.networks)

    def times(self, shared: Any) -> "Sum":
        """By a shared scalar, or an array with the same axes."""
        shared = jnp.asarray(shared)
        return self._replace(networks=[linear.multiply(x, shared, range(shared.ndim)) for x in self.networks])

    def conjugate(self) -> "Sum":
        """A factor keeps one conjugate, so that `linear.merge` can tell which networks differ in it."""

        def of_factor(x: jax.Array) -> jax.Array:
            if id(x) not in self.conjugates:
                conjugate = x.conj() if jnp.iscomplexobj(x) else x
                self.conjugates.update({id(x): conjugate, id(conjugate): x})
            return self.conjugates[id(x)]

        networks = []
        for each in self.networks:
            operands = [x._replace(array=of_factor(x.array)) for x in each.operands]
            networks.append(Network.of(operands, each.axes))
        return self._replace(networks=networks)

    def form(self, arithmetic: Arithmetic, dtype: Any) -> jax.Array:
        return add_arrays([as_kind_of(dtype, x.gradients(arithmetic)) for x in self.networks]).astype(dtype)

    def can_be_formed(self, arithmetic: Arithmetic) -> bool:
        """Whether that passes through nothing much larger than its result or the factors."""
        for x in self.networks:
            if network.forming_cost(x, arithmetic).peak > 4 * EXAMPLE.size * max(
                self.room, prod(x.box.shape)
            ):
                return False
        return True


def from_terms(info: LeafInfo, terms: Sequence[Terms]) -> Sum | None:
    """The gradients of a derived weight, from the terms of its blocks. None if they are no networks."""
    first, *others = info.blocks
    is_rounded = info.dtype.itemsize < 2  # Backpropagation rounds each element of such a gradient.
    if others or first.layout.size != prod(info.shape) or is_rounded:
        return None
    networks = linear.every(convert.from_term(term, first.box) for term in terms[0])
    networks = networks and linear.every(linear.reshape(x, info.shape) for x in networks)
    if networks is None:
        return None
    room = sum(prod(x.shape[1:]) for x in jax.tree.leaves(terms))
    return Sum(networks, room, first.positions * prod(info.shape), {})


def lift(x: Any, m: int) -> Sum | None:
    """An array that all examples share, as a sum like any other."""
    if x is None or isinstance(x, Sum):
        return x
    shared = as_array(x)
    ones = convert.from_array(jnp.ones(m, jnp.float32))
    return Sum([linear.rearrange(ones, [None] * shared.ndim, shared.shape)], 1, shared.size, {}).times(shared)


def as_terms(x: Sum, planned: Block) -> Terms | None:
    """Networks whose norm is cheap, or else formed gradients where those are small, or else None."""
    arithmetic, size = planned.arithmetic, prod(planned.box.shape)
    held = sum(each.elements for each in x.networks)
    if size > held and (networks := _closed_form(x, arithmetic, size)):
        return tuple(networks)
    is_cheap = 8 * size * planned.positions <= x.work and size <= 8 * x.room
    is_small = size <= min(held, 2 * x.room) or is_cheap
    if is_small and x.can_be_formed(arithmetic):
        return (Formed(x.form(arithmetic, wide_dtype(planned.dtype))),)
    return None


def _closed_form(x: Sum, arithmetic: Arithmetic, size: int) -> list[Network] | None:
    """Networks whose Gram sum can judge its own error, if they cost little more than the layer's."""
    room = max(2 * x.room, size // 16)
    networks = linear.every(linear.absorb_shared_sums(each, arithmetic, room) for each in x.networks)
    networks = networks and linear.align(networks)
    if not networks:
        return None
    held = sum(each.elements for each in networks)
    cost = network.pairing_cost(combinations_with_replacement(networks, 2), arithmetic)
    is_light = held <= 2 * room and cost.peak <= EXAMPLE.size * max(4 * held, size // 8)
    is_cheap = cost.multiplications <= 4 * (1 + len(networks)) * EXAMPLE.size * x.work
    return networks if is_light and is_cheap else None
