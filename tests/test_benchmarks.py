"""The benchmark's own machinery, on a tiny model. Nothing here asserts a time."""

import re
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from benchmarks import __main__, device, measure
from benchmarks.estimates import roofline
from benchmarks.models import accelerator, stock
from benchmarks.runners import clipping, device_gradients, private_step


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


def run_on_the_device(monkeypatch, folder, *options):
    monkeypatch.setattr("sys.argv", ["device", "--tiny", "--out", str(folder), *options])
    device.main()
    return (folder / "device.md").read_text()


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.slow
def test_the_device_times_a_transformer_by_every_way_and_its_whole_step(monkeypatch, tmp_path):
    text = run_on_the_device(monkeypatch, tmp_path, "--only", "gpt2")
    assert re.search(r"\| gpt2 \| [\d.]+ ms( \| [\d.]+){5} \|", text)
    assert re.search(r"\| gpt2 \| 16 \| [\d.]+ ms \| [\d.]+ \|", text)


@pytest.mark.slow
def test_the_device_times_the_noise(monkeypatch, tmp_path):
    text = run_on_the_device(monkeypatch, tmp_path, "--only", "llama", "--tables", "noise")
    assert re.search(r"\| `secret_key\(\)` \| [\d.]+ \| \d+ \|", text)


def test_a_contender_that_fails_or_is_wrong_is_marked_and_loses_no_other(monkeypatch):
    def too_large(params, batch):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setitem(accelerator.TINY, "mlp", lambda abstract: (None, np.ones(3), np.ones(3)))
    functions = {
        device_gradients.PLAIN: np.add,
        device_gradients.BY_HAND: np.add,
        device_gradients.PEER: too_large,
        device_gradients.REFERENCE: lambda params, batch: (params, None),
    }
    programs = {what: Future() for what in functions}
    for what, function in functions.items():
        programs[what].set_result(function)
    cells = dict(zip(device_gradients.HEADER, device_gradients.row("mlp", programs, True, 0), strict=True))
    assert cells[device_gradients.PLAIN].endswith("ms")
    assert "differs by 100%" in cells[device_gradients.BY_HAND]
    assert cells[device_gradients.PEER] == "did not run"


@pytest.mark.parametrize(
    ("kernel", "groups", "unpriced"),
    [("8,3,3,8", "", set()), ("8,3,3,1", 8, set()), ("8,3,3,2", 4, {"grouped convolutions"})],
)
def test_only_whole_and_depthwise_convolutions_are_priced(kernel, groups, unpriced):
    text = f"""ENTRY %main () {{
      %x = f32[1,4,4,8] parameter(0)
      %w = f32[{kernel}] parameter(1)
      %y = (f32[1,2,2,8], u8[0]) custom-call(%x, %w), dim_labels=b01f_o01i->b01f, \
        {groups and f"feature_group_count={groups}"}, backend_config={{"cudnn_conv_backend_config":{{}}}}
    }}"""
    memory = SimpleNamespace(temp_size_in_bytes=0, output_size_in_bytes=0)
    cost = roofline.price(SimpleNamespace(as_text=lambda: text, memory_analysis=lambda: memory))
    assert cost.flops.total() > 0
    assert cost.unpriced == unpriced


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
