import inspect

import jax
import jax.numpy as jnp
import pytest

import pergrad


def struct(*shape, dtype=jnp.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def loss(p, tokens):
    h = p["table"][tokens] @ p["w"]
    return (h @ jnp.take(jnp.tanh(p["squashed"]), tokens[0] % 2, 1)).sum()


PARAMS = {"squashed": struct(1024, 1024), "table": struct(9999, 512), "w": struct(512, 1024)}
LINE = inspect.getsourcelines(loss)[1] + 2


def test_rows_and_table_from_shapes_alone():
    report = pergrad.explain(loss)(PARAMS, struct(8, 4, dtype=jnp.int32))
    assert report.rows == (
        ("['squashed']", (1024, 1024), "direct", None, 8 * 4 * 1024**2, "tanh", f"{__file__}:{LINE}"),
        ("['table']", (9999, 512), "embedding", 4, 8 * 4 * 4 * 513, None, None),
        ("['w']", (512, 1024), "gram", 4, 8 * 4 * 4 * 1536, None, None),
    )
    assert str(report).splitlines() == [
        "parameter     shape         method     T       held  no rule for",
        f"['squashed']  (1024, 1024)  direct     -   32.0 MiB  tanh at test_explain.py:{LINE}",
        "['table']     (9999, 512)   embedding  4   64.1 KiB",
        "['w']         (512, 1024)   gram       4  192.0 KiB",
        "32.3 MiB held for 8 examples",
    ]


def test_a_large_leaf_without_a_rule_warns_once():
    norms, tokens = pergrad.grad_norms(loss), struct(512, 4, dtype=jnp.int32)
    with pytest.warns(
        UserWarning, match=rf"squashed.*2.0 GiB.*test_explain.py:{LINE}.*microbatch_size"
    ) as caught:
        for _ in range(2):
            jax.eval_shape(lambda *a: norms(*a), PARAMS, tokens)
    assert len(caught) == 1
    assert pergrad.explain(loss, microbatch_size=16)(PARAMS, tokens).rows[0].bytes == 2**26
