"""What the architecture page says of the path that a plain model takes."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pergrad
from pergrad._transforms import pipelines

PARAMS, X = {"w": np.ones((2, 8, 8), "f"), "b": np.ones(8, "f")}, np.ones((4, 8), "f")


def loss(p, x):
    return (jax.nn.relu(x @ p["w"][0] + p["b"]) @ p["w"][1].T).sum()


@pytest.mark.parametrize("masked", [False, True])
def test_only_a_function_of_a_weight_enters_the_folders_for_those(masked, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    clipped = pergrad.grad(
        lambda p, x: loss(p | {"w": jnp.tanh(p["w"])} if masked else p, x), pergrad.clip(1)
    )
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        jax.eval_shape(clipped, PARAMS, X)
    finally:
        sys.setprofile(None)
    entered = set(re.findall(r"pergrad/(_derived|_networks|_sharded)/", " ".join(files)))
    assert entered == ({"_derived", "_networks"} if masked else set())


def test_explain_and_check_read_the_schedule_that_grad_runs(monkeypatch):
    schedules, make = [], pipelines.make_schedule

    def recorded(*args, **options):
        schedules.append(make(*args, **options)._replace(microbatch=2))
        return schedules[-1]

    monkeypatch.setattr(pipelines, "make_schedule", recorded)
    assert pergrad.explain(loss, recompute=True)(PARAMS, X).examples == 2
    pergrad.check(loss, recompute=True)(PARAMS, X)
    jax.eval_shape(pergrad.grad(loss, recompute=True), PARAMS, X)
    assert schedules == [("recompute", (), 2)] * 3
