import contextlib
import inspect
import re
import warnings

import jax
import jax.numpy as jnp
import pytest

import pergrad
from tests import reference


def struct(*shape, dtype=jnp.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def loss(p, tokens):
    h = p["table"][tokens] @ p["w"]
    return (h @ jnp.tanh(jnp.maximum(p["squashed"], h[0, 0, 0]))).sum()


PARAMS = {"squashed": struct(1024, 1024), "table": struct(9999, 512), "w": struct(512, 1024)}
LINE = inspect.getsourcelines(loss)[1] + 2


def test_rows_and_table_from_shapes_alone():
    report = pergrad.explain(loss)(PARAMS, struct(8, 4, dtype=jnp.int32))
    assert report.rows == (
        ("['squashed']", (1024, 1024), "direct", None, 8 * 4 * 1024**2, "max", f"{__file__}:{LINE}"),
        ("['table']", (9999, 512), "embedding", 4, 8 * 4 * 4 * 513, None, None),
        ("['w']", (512, 1024), "gram", 4, 8 * 4 * 4 * 1536, None, None),
    )
    assert str(report).splitlines() == [
        "parameter     shape         method     T       held  no rule for",
        f"['squashed']  (1024, 1024)  direct     -   32.0 MiB  max at test_explain.py:{LINE}",
        "['table']     (9999, 512)   embedding  4   64.1 KiB",
        "['w']         (512, 1024)   gram       4  192.0 KiB",
        "32.3 MiB held for 8 examples",
    ]


def test_a_large_leaf_without_a_rule_warns_once():
    norms, tokens = pergrad.grad_norms(loss), struct(512, 4, dtype=jnp.int32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            jax.eval_shape(lambda *a: norms(*a), PARAMS, tokens)
    assert re.search(rf"squashed.*2.0 GiB.*test_explain.py:{LINE}.*microbatch_size", str(caught[0].message))
    assert len(caught) == 1
    assert pergrad.explain(loss, microbatch_size=16)(PARAMS, tokens).rows[0].bytes == 2**26


def test_a_bias_is_no_fault_and_a_large_formed_weight_has_a_reason():
    def loss(p, x):
        return jnp.tanh(x @ p["w"] * p["gain"] + p["bias"]).sum()

    params = {"bias": struct(256), "gain": struct(256), "w": struct(256, 256)}
    report = pergrad.explain(loss)(params, struct(8, 1000, 256))
    assert [(row.method, row.primitive) for row in report.rows] == [("direct", None)] * 3
    assert [row.source is not None for row in report.rows] == [False, False, True]
    assert "(cheaper to form) at test_explain.py" in str(report)


@pytest.mark.parametrize("mixed_with_the_example", [False, True])
def test_the_bytes_of_a_merged_adapter_are_true(mixed_with_the_example):
    def loss(p, tokens):
        table = p["a"] @ p["b"]
        return jnp.sin((jnp.maximum(table, tokens[0, 0]) if mixed_with_the_example else table)[tokens]).sum()

    args = {"a": struct(30522, 8), "b": struct(8, 768)}, struct(32, 16, dtype=jnp.int32)
    with pytest.warns(UserWarning, match="2.8 GiB") if mixed_with_the_example else contextlib.nullcontext():
        held = max(row.bytes for row in pergrad.explain(loss)(*args).rows)
        compiled = reference.memory(pergrad.grad(loss, pergrad.clip(1.0), microbatch_size=32), *args)
    assert (held > 2**31) == (compiled > 2**31) == mixed_with_the_example


@pytest.mark.parametrize(
    ("kind", "shards"), [(jax.sharding.AxisType.Auto, 4), (jax.sharding.AxisType.Explicit, 2)]
)
def test_on_a_mesh_the_bytes_are_one_devices(kind, shards):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (kind,) * 2)
    w = jax.ShapeDtypeStruct((8, 8), "float32", sharding=jax.NamedSharding(mesh, jax.P(None, "model")))
    x = jax.ShapeDtypeStruct((4, 64, 8), "float32", sharding=jax.NamedSharding(mesh, jax.P("data")))
    with jax.set_mesh(mesh):
        report = pergrad.explain(lambda w, x: jnp.sin(x @ w).sum())(w, x)
    assert (report.rows[0].method, report.bytes) == ("direct", 4 * 8 * 8 * 4 // shards)
    assert "on each device for 4 examples" in repr(report)
