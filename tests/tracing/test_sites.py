"""Matrix products, convolutions and look-ups."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pergrad
from tests.reference import assert_factored, check, ids, normal, weight


@pytest.mark.parametrize(
    ("spec", "x", "w", "method"),
    [
        ("mp,pq->mq", (8,), (8, 5), "outer"),
        ("mp,p->m", (8,), (8,), "outer"),
        ("mtp,pq->mtq", (3, 16), (16, 20), "gram"),
        ("mtp,pq->mtq", (40, 6), (6, 5), "direct"),
        ("mtp,qp->qtm", (3, 16), (20, 16), "gram"),
        ("mtd,dhk->mthk", (3, 16), (16, 4, 5), "gram"),
        ("mthk,hkd->mtd", (3, 4, 5), (4, 5, 16), "gram"),
        ("mthk,kdh->mtd", (3, 4, 5), (5, 16, 4), "gram"),
        ("metp,epq->metq", (2, 3, 16), (2, 16, 12), "gram"),
        ("mep,peq->meq", (3, 16), (16, 3, 12), "gram"),
        ("mstp,pq->mtsq", (2, 2, 16), (16, 20), "gram"),
    ],
)
@pytest.mark.parametrize("weight_first", [False, True])
def test_einsum(spec, x, w, method, weight_first):
    inputs, output = spec.split("->")
    swapped = ",".join(inputs.split(",")[::-1]) + "->" + output

    def loss(w, x):
        return jnp.sin(jnp.einsum(swapped, w, x) if weight_first else jnp.einsum(spec, x, w)).sum()

    check(loss, weight(0, *w), normal(1, 4, *x), expect=method)


def test_lora():
    def loss(p, x):
        return jnp.tanh(x @ lax.stop_gradient(p["w"]) + x @ p["a"] @ p["b"]).sum()

    params = {"w": weight(0, 32, 32), "a": weight(1, 32, 4), "b": weight(2, 4, 32)}
    check(loss, params, normal(3, 4, 2, 32), expect={"w": "none", "a": "gram", "b": "gram"})


def test_a_weight_that_meets_the_same_input_for_every_example():
    def loss(p, x):
        return jnp.sin((p["queries"] @ p["w"]) * x).sum()

    params = {"queries": normal(0, 2, 16), "w": weight(1, 16, 16)}
    check(loss, params, normal(2, 4, 2, 16), expect={"w": "gram", "queries": "direct"})


NHWC = {"dimension_numbers": ("NHWC", "HWIO", "NHWC")}
CONVOLUTIONS = {
    "1d": ((8, 5), (24, 8, 3), {}, "gram"),
    "2d": ((5, 5, 8), (3, 3, 8, 32), NHWC, "gram"),
    "3d": ((4, 3, 3, 3), (32, 4, 2, 2, 2), {}, "gram"),
    "one position": ((3, 3, 4), (3, 3, 4, 5), NHWC, "outer"),
    "uneven": ((2, 7, 9), (4, 2, 3, 5), {"padding": [(1, 1), (2, 2)]}, "direct"),
    "uneven and wide": (
        (8, 7, 9),
        (64, 8, 3, 5),
        {"padding": [(1, 1), (2, 2)], "window_strides": (3, 2)},
        "gram",
    ),
    "odd layout": ((5, 8, 4), (3, 32, 2, 8), {"dimension_numbers": ("NWCH", "WOHI", "CHNW")}, "gram"),
    "dilated": ((7, 7, 8), (3, 2, 8, 32), {**NHWC, "rhs_dilation": (2, 3), "window_strides": (1, 2)}, "gram"),
    "cropped": ((8, 9), (24, 8, 3), {"padding": [(-2, -1)]}, "gram"),
    "transposed": (
        (2, 2, 16),
        (2, 3, 16, 48),
        {**NHWC, "lhs_dilation": (2, 2), "padding": [(1, 1)] * 2},
        "gram",
    ),
    "grouped": ((4, 4, 16), (3, 3, 8, 32), {**NHWC, "feature_group_count": 2}, "gram"),
    "depthwise": ((6, 6, 4), (3, 3, 1, 8), {**NHWC, "feature_group_count": 4}, "direct"),
    "in bands": (
        (131, 120, 3),
        (5, 3, 3, 2),
        {**NHWC, "window_strides": (1, 1), "padding": "SAME"},
        "direct",
    ),
    "in strided bands": (
        (301, 200, 3),
        (3, 3, 3, 2),
        {**NHWC, "window_strides": (2, 1), "rhs_dilation": (2, 1)},
        "direct",
    ),
}


@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_convolution(name):
    x, w, options, method = CONVOLUTIONS[name]
    options = {"window_strides": (1,) * (len(w) - 2), "padding": "VALID", **options}

    def loss(w, x):
        return jnp.sin(lax.conv_general_dilated(x, w, **options)).sum()

    check(loss, weight(0, *w), normal(1, 4, *x), expect=method)


def test_a_kernel_in_pieces_and_over_several_images():
    def loss(p, video):
        kernel = jnp.concatenate([p["a"], jnp.flip(p["b"], 0)], -1)
        return jnp.sin(lax.conv_transpose(video[0], kernel, (2,), "SAME")).sum()

    params = {"a": weight(0, 3, 16, 24), "b": weight(1, 3, 16, 32)}
    check(loss, params, normal(2, 4, 2, 2, 16), expect="gram")


LOOKUPS = {
    "index": lambda e, i: e[i],
    "take": lambda e, i: jnp.take(e, i, axis=0, fill_value=1.0),
    "clip": lambda e, i: jnp.take(e, i, axis=0, mode="clip"),
    "wrap": lambda e, i: jnp.take(e, i, axis=0, mode="wrap"),
    "no wrapping": lambda e, i: e.at[i].get(wrap_negative_indices=False),
    "unsigned": lambda e, i: e[i.astype(jnp.uint8)],
    "columns": lambda e, i: e.T[:, i],
    "one row": lambda e, i: e[i[0, 0]],
    "elements": lambda e, i: e[i, i % 6],
    "some features": lambda e, i: e[i, 1:4],
    "window": lambda e, i: lax.dynamic_slice_in_dim(e, i[0, 1], 3),
    "along an axis": lambda e, i: jnp.take_along_axis(e, i.T % 50, 0),
    "a table for each field": lambda e, i: jax.vmap(lambda e, i: e[i])(e.reshape(2, 25, 6), i.reshape(2, 3)),
    "fixed and looked up": lambda e, i: e[i] * e[0] + e[:6],
    "rows and columns": lambda e, i: e[i].sum((1, 2))[:, None] / 9 + e[:, i[0, 0] % 6],
}
IDS = jnp.array([[3, 3, 7, 0, 3, 49], [-1, 49, -50, 0, 5, 5], [50, 70, -51, -300, 49, 0], [1] * 6])


@pytest.mark.parametrize("name", LOOKUPS)
def test_lookup(name):
    def loss(table, i):
        rows = LOOKUPS[name](table, i)
        return jnp.sin(rows + jnp.arange(rows.size).reshape(rows.shape)).sum()

    check(loss, normal(0, 50, 6), IDS, expect="embedding")


@pytest.mark.parametrize(("rows", "method"), [(100_000, "embedding"), (400, "embedding"), (20, "direct")])
def test_long_lookup(rows, method):
    def loss(table, i, x):
        return jnp.sin(table[i] + x).sum()

    check(loss, normal(0, rows, 2), ids(1, rows, 3, 300), normal(2, 3, 300, 2), expect=method)


@pytest.mark.parametrize(
    ("apply", "w", "x"),
    [
        (lambda w, x: x @ w, (256, 256), normal(0, 32, 2, 256)),
        (lambda w, x: jnp.einsum("epq,mtep->mteq", w, x), (2, 256, 256), normal(0, 32, 2, 2, 256)),
        (lambda w, x: lax.conv(x, w, (1, 1), "SAME"), (128, 128, 3, 3), normal(0, 32, 128, 2, 2)),
        (lambda w, i: w[i], (10_000, 16), ids(0, 10_000, 32, 4)),
    ],
)
def test_no_gradient_is_formed_for_each_example(apply, w, x):
    assert_factored(lambda w, x: jnp.sin(apply(w, x)).sum(), np.zeros(w, np.float32), x, m=32)


def test_the_first_rows_of_a_table_cost_only_those_rows():
    def loss(table, x):
        return jnp.sin(x + table[:3]).sum()

    table, x = normal(0, 1000, 4), normal(1, 5, 3, 4)
    check(loss, table, x, expect="direct")
    assert pergrad.explain(loss)(table, x).rows[0].bytes == x.nbytes
