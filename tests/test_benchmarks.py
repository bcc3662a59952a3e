"""The benchmark's own machinery, on a tiny model. Nothing here asserts a time."""

from functools import partial

import numpy as np
import pytest

from benchmarks import __main__, accelerator, accelerator_workloads, measure, models, private_step, workloads
from tests import hardware


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.slow
def test_every_contender_agrees_and_is_reported(monkeypatch, tmp_path):
    monkeypatch.setitem(workloads.ALL, "mlp", partial(workloads.mlp, 2, 8))
    monkeypatch.setattr(models, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr("sys.argv", ["benchmarks", "--only", "mlp", "--out", str(tmp_path)])
    __main__.main()
    text = (tmp_path / "benchmarks.md").read_text()
    assert text.count("| mlp |") == 2
    assert all(peer in text for peer in models.PEERS)
    assert (tmp_path / "benchmarks.png").exists()


@pytest.mark.slow
def test_an_accelerator_times_its_own_models(monkeypatch, tmp_path):
    monkeypatch.setitem(
        accelerator_workloads.ALL, "gpt2_large", partial(accelerator_workloads.gpt, 2, 4, 64, 1)
    )
    monkeypatch.setattr(accelerator, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr("sys.argv", ["benchmarks", "--only", "gpt2_large", "--out", str(tmp_path)])
    with hardware.tracing_for("gpu"):
        __main__.main()
    assert "| gpt2_large |" in (tmp_path / "benchmarks.md").read_text()


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.slow
def test_a_private_step_is_timed(monkeypatch):
    monkeypatch.setitem(
        workloads.ALL, "mlp", lambda: workloads.supervised(workloads.MLP(8, 0), (16, 8), None, 10, False)
    )
    monkeypatch.setattr(private_step, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr(private_step, "opacus", lambda name: "1")
    assert all(float(cell) > 0 for cell in private_step.row("mlp")[2:])


@pytest.mark.parametrize("answer", [1.01, np.nan])
def test_a_wrong_answer_is_not_timed(answer):
    with pytest.raises(AssertionError, match="differs"):
        measure.check("peer", [np.full(3, answer)], [np.ones(3)])
