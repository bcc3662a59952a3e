"""The benchmark's own machinery, on a tiny model. Nothing here asserts a time."""

from functools import partial

import numpy as np
import pytest

from benchmarks import __main__, measure
from benchmarks.models import accelerator, stock
from benchmarks.runners import clipping, on_accelerator, private_step
from tests import hardware


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.slow
def test_every_contender_agrees_and_is_reported(monkeypatch, tmp_path):
    monkeypatch.setitem(stock.ALL, "mlp", partial(stock.mlp, 2, 8))
    monkeypatch.setattr(clipping, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr("sys.argv", ["benchmarks", "--only", "mlp", "--out", str(tmp_path)])
    __main__.main()
    text = (tmp_path / "benchmarks.md").read_text()
    assert text.count("| mlp |") == 2
    assert all(peer in text for peer in clipping.PEERS)
    assert (tmp_path / "benchmarks.png").exists()


@pytest.mark.slow
def test_an_accelerator_times_its_own_models(monkeypatch, tmp_path):
    monkeypatch.setitem(accelerator.ALL, "gpt2_large", partial(accelerator.gpt, 2, 4, 64, 1))
    monkeypatch.setattr(on_accelerator, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr("sys.argv", ["benchmarks", "--only", "gpt2_large", "--out", str(tmp_path)])
    with hardware.tracing_for("gpu"):
        __main__.main()
    assert "| gpt2_large |" in (tmp_path / "benchmarks.md").read_text()


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.slow
def test_a_private_step_is_timed(monkeypatch):
    monkeypatch.setitem(stock.ALL, "mlp", lambda: stock.supervised(stock.MLP(8, 0), (16, 8), None, 10, False))
    monkeypatch.setattr(private_step, "interleave", partial(measure.interleave, budget=0))
    monkeypatch.setattr(private_step, "opacus", lambda name: "1")
    assert all(float(cell) > 0 for cell in private_step.row("mlp")[2:])


@pytest.mark.parametrize("answer", [1.01, np.nan])
def test_a_wrong_answer_is_not_timed(answer):
    with pytest.raises(AssertionError, match="differs"):
        measure.check("peer", [np.full(3, answer)], [np.ones(3)])
