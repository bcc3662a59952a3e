"""The programs in docs/examples, on short runs."""

import importlib
import re

import gpt2
import jax
import numpy as np
import private_training
import pytest
import rank_sentences
import two_hosts

import pergrad
from tests import reference


@pytest.mark.parametrize(
    ("name", "arguments", "pattern", "at_least"),
    [
        ("mnist", "--epochs 25 --width 128", r"accuracy: ([\d.]+)%", 90),
        ("private_training", "--epochs 5", r"accuracy ([\d.]+)%", 60),
        ("flipped_labels", "--epochs 5", r"hold (\d+) of", 100),
        ("noise_scale", "--steps 100", r"(\d+) at the end", 1),
        ("importance_sampling", "--steps 100 --seeds 1", r"norm: training loss ([\d.]+)", 0),
    ],
)
def test_example(name, arguments, pattern, at_least, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--out", str(tmp_path), *arguments.split()])
    importlib.import_module(name).main()
    assert float(re.search(pattern, capsys.readouterr().out)[1]) > at_least
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_accountant_is_wired_right():
    assert private_training.epsilon(150 / 60_000, 1.3, 15 * 400, 1e-5) == pytest.approx(0.7242, abs=5e-5)


def test_poisson_parts_hold_the_whole_sample():
    parts = list(private_training.poisson_parts(np.random.default_rng(0), 1000, 0.3))
    sample = np.flatnonzero(np.random.default_rng(0).random(1000) < 0.3)
    np.testing.assert_array_equal(np.concatenate([index[real] for index, real in parts]), sample)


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


def test_two_processes_match_one():
    first, second = two_hosts.in_two_processes()
    np.testing.assert_array_equal(first, second)
    reference.assert_close(first, two_hosts.train(), 1e-6)
