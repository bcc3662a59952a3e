"""Tensor networks, against NumPy on the formed gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pergrad._devices import arithmetic
from pergrad._factors.coefficients import Coefficients
from pergrad._networks import linear, network
from pergrad._networks.contraction import EXAMPLE, Contraction, Label, Operand, second_batch
from pergrad._networks.network import Network
from tests.reference import assert_close, normal, wide

FULL = arithmetic.full()
ROW, COLUMN, POSITION = Label(0, 4), Label(1, 6), Label(2, 2)
H, Z, SHARED = normal(0, 3, 2, 4).at[1].set(0), normal(1, 3, 2, 6).at[2].set(1e3), normal(2, 4, 6)
REPEATED = jnp.array([[1, 1], [0, 3], [2, 1]])


def make(kind):
    """A network for three gradients of 4×6, and those gradients."""
    left, formed = Operand(H, (EXAMPLE, POSITION, ROW)), wide(H)
    if kind == "look-up":
        left, formed = Operand(REPEATED, (EXAMPLE, POSITION), ROW), np.eye(4)[REPEATED]
    operands = [left, Operand(Z, (EXAMPLE, POSITION, COLUMN))]
    return Network.of(operands, ((ROW,), (COLUMN,))), np.einsum("mtp,mtq->mpq", formed, wide(Z))


MAPS = {
    "a mask": (lambda x: linear.multiply(x, SHARED > 0, [0, 1]), lambda g: g * (wide(SHARED) > 0)),
    "row scales": (lambda x: linear.multiply(x, SHARED[:, 0], [0]), lambda g: g * wide(SHARED)[:, :1]),
    "a reshape": (lambda x: linear.reshape(x, (2, 4, 3)), lambda g: g.reshape(3, 2, 4, 3)),
    "a transpose": (lambda x: linear.rearrange(x, [1, 0], (6, 4)), lambda g: g.mT),
    "a sum, broadcast": (
        lambda x: linear.rearrange(x, [None, 1], (5, 6)),
        lambda g: g.sum(1, keepdims=True).repeat(5, 1),
    ),
    "a slice and a pad": (
        lambda x: linear.box_of(x, [1, -2], (2, 8)),
        lambda g: np.pad(g[:, 1:3], [(0, 0), (0, 0), (2, 0)]),
    ),
}


@pytest.mark.parametrize("kind", ["product", "look-up"])
@pytest.mark.parametrize("name", MAPS)
def test_a_linear_map(name, kind):
    (x, formed), (on_networks, on_arrays) = make(kind), MAPS[name]
    c = jnp.array([0.5, 3.0, -1e-3])

    @jax.jit
    def read(x):
        x = linear.simplify(on_networks(x), FULL)
        summed = x.weighted_sum(Coefficients(FULL, c, c != 0))
        return x.gradients(FULL), summed, network.inner_products([x], [x], second_batch(3), FULL)

    truth = on_arrays(formed)
    rows = truth.reshape(3, -1)
    for result, right in zip(read(x), (truth, np.tensordot(c, truth, 1), rows @ rows.T), strict=True):
        assert_close(result, right)


def test_a_map_that_has_no_network_says_so():
    x, _ = make("product")
    assert linear.reshape(x, (3, 8)) is None
    assert linear.window(linear.reshape(x, (24,)), 0, 1, 5) is None


def test_networks_that_differ_in_one_factor_are_merged():
    x, formed = make("product")
    other = Network((x.arrays[0], 2 * Z), x.formats, x.axes)
    (both,) = linear.merge([x, other])
    assert_close(both.gradients(FULL), 3 * formed)
    assert len(linear.merge([x, Network((2 * H, 2 * Z), x.formats, x.axes)])) == 2


def test_the_norm_of_a_product_costs_two_gram_matrices():
    wide_row, wide_column = Label(0, 400), Label(1, 600)
    operands = [Operand(None, (EXAMPLE, POSITION, label)) for label in (wide_row, wide_column)]
    x = Network((), tuple(operands), ((wide_row,), (wide_column,)))
    cost = network.pairing_cost([(x, x)], FULL)
    assert cost.multiplications == EXAMPLE.size * 4 * (400 + 600 + 1)
    assert cost.peak == operands[1].size
    forming = Contraction(FULL)
    forming(operands, [EXAMPLE, wide_row, wide_column])
    assert forming.peak == EXAMPLE.size * 400 * 600
