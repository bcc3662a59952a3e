"""The programs in docs/examples, on short runs."""

import gzip
import importlib
import re

import checkpoints
import digits
import dp_accounting
import gpt2
import jax
import numpy as np
import private_fine_tuning
import private_training
import pytest
import rank_sentences
import two_hosts

import pergrad
from tests import reference


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "pattern", "at_least"),
    [
        ("mnist", "--epochs 25 --width 128", r"accuracy: ([\d.]+)%", 90),
        ("flipped_labels", "--epochs 5", r"self-influence: AUC ([\d.]+)", 0.9),
        ("noise_scale", "--steps 100", r"(\d+) at the end", 1),
        ("importance_sampling", "--steps 100 --seeds 1 --target 0.4", r"by norm: .* ([\d.]+)%", 80),
    ],
)
def test_example(name, arguments, pattern, at_least, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--out", str(tmp_path), *arguments.split()])
    importlib.import_module(name).main()
    assert float(re.search(pattern, capsys.readouterr().out)[1]) > at_least
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_passage_behind_a_completion_comes_first(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["passages", "--out", str(tmp_path)])
    importlib.import_module("passages").main()
    answers = [line.split()[-1] for line in capsys.readouterr().out.splitlines()]
    assert answers == ["lemons.", "horses.", "cheese."]
    assert (tmp_path / "passages.png").read_bytes().startswith(b"\x89PNG")


def write_idx(folder, name, array, opener):
    with opener(folder / f"{name}-idx{array.ndim}-ubyte{'.gz' * (opener is gzip.open)}", "wb") as file:
        file.write(
            bytes([0, 0, 8, array.ndim])
            + np.array(array.shape, ">u4").tobytes()
            + array.astype(np.uint8).tobytes()
        )


@pytest.fixture
def train_privately(tmp_path, monkeypatch, capsys):
    for part, (x, y), opener in zip(("train", "t10k"), digits.load(), (gzip.open, open), strict=True):
        write_idx(tmp_path, f"{part}-images", np.round(255 * x[:1000]).reshape(-1, 28, 28), opener)
        write_idx(tmp_path, f"{part}-labels", y[:1000], opener)
    monkeypatch.setattr("secrets.token_bytes", lambda n: bytes(range(n)))

    def run(out, *more):
        arguments = [
            "--data",
            tmp_path,
            "--out",
            tmp_path / out,
            "--batch",
            250,
            "--epochs",
            3,
            "--epsilon",
            8,
            *more,
        ]
        monkeypatch.setattr("sys.argv", ["private_training", *map(str, arguments)])
        private_training.main()
        return capsys.readouterr().out, dict(np.load(tmp_path / out / "private_training.npz"))

    return run


@pytest.mark.slow
def test_private_training_resumes_where_it_stopped(train_privately, monkeypatch):
    printed, whole = train_privately("whole")
    assert float(re.search(r"accuracy ([\d.]+)%", printed)[1]) > 40
    assert 7.9 < float(re.search(r"ε = ([\d.]+)", printed)[1]) <= 8

    def save_and_stop(*args, save=checkpoints.save):
        save(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", save_and_stop)
        train_privately("parts")
    printed, resumed = train_privately("parts")
    assert "resuming after step 4" in printed
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    with pytest.raises(SystemExit, match="steps was 12, and is 16.*another --out"):
        train_privately("parts", "--epochs", 4)


@pytest.mark.slow
def test_an_adaptive_bound_comes_down_from_far_too_large(train_privately):
    printed, _ = train_privately("out", "--adaptive", "--bound", 1000, "--epochs", 8)
    assert float(re.search(r"bound ([\d.]+)", printed)[1]) < 50
    assert float(re.search(r"accuracy ([\d.]+)%", printed)[1]) > 40


def test_private_training_names_a_missing_or_broken_file(train_privately, tmp_path):
    with pytest.raises(SystemExit, match="no train-images.*dataset-fashion-mnist"):
        train_privately("out", "--data", tmp_path / "nowhere")
    labels = tmp_path / "t10k-labels-idx1-ubyte"
    labels.write_bytes(labels.read_bytes()[:-1])
    with pytest.raises(SystemExit, match="t10k-labels.*not a whole IDX file"):
        train_privately("out")


@pytest.mark.slow
def test_distilgpt2():
    model, params, tokenizer = gpt2.load()
    loss, batch = (
        rank_sentences.language_loss(model),
        rank_sentences.encode(tokenizer, rank_sentences.SENTENCES[1:5]),
    )
    methods = reference.methods(loss, params, *batch)
    assert {method for path, method in methods.items() if path.endswith(("kernel", "wte.embedding"))} == {
        "gram"
    }

    stats = jax.jit(pergrad.grad_norms(loss))(params, *batch)
    one = jax.jit(jax.grad(loss))
    truth = [reference.total_norm(one(params, *(x[j : j + 1] for x in batch))) for j in range(4)]
    np.testing.assert_allclose(stats.norm, truth, rtol=1e-3)
    # A model whose weights were loaded wrongly could not count to ten.
    assert stats.loss[1] < 2.5


def test_the_counts_of_all_layers_are_accounted_for():
    multiplier, count = private_fine_tuning.gradient_multiplier(0.8, 6), 2 * private_fine_tuning.COUNT_NOISE
    event = dp_accounting.ComposedDpEvent(
        list(map(dp_accounting.GaussianDpEvent, [multiplier, *[count] * 6]))
    )
    apart, together = (
        dp_accounting.rdp.RdpAccountant().compose(x).get_epsilon(1e-5)
        for x in (event, dp_accounting.GaussianDpEvent(0.8))
    )
    assert apart == pytest.approx(together)


@pytest.mark.slow
def test_private_fine_tuning(monkeypatch, capsys):
    """On two small random blocks, since the real ones take minutes."""
    model, tokenizer = gpt2.GPT2(50257, 16, 8, 2, 2), gpt2.load()[2]
    params = model.init(jax.random.key(0), np.zeros((1, 4), int))
    monkeypatch.setattr(gpt2, "load", lambda: (model, params, tokenizer))
    monkeypatch.setattr("sys.argv", ["", "--steps", "8", "--tokens", "4", "--batch", "64", "--rate", "0.03"])
    private_fine_tuning.main()
    before, *after = map(float, re.findall(r"loss ([\d.]+)", capsys.readouterr().out))
    assert len(after) == 2 and max(after) < before


@pytest.mark.slow
def test_two_processes_match_one():
    first, second = two_hosts.in_two_processes(two_hosts.__file__)
    jax.tree.map(np.testing.assert_array_equal, first, second)
    reference.assert_close(first["params"], two_hosts.train(first["key"]), 1e-6)
