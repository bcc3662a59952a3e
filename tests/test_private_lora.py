"""docs/examples/private_lora.py on the real DistilGPT2. It needs the `keras-hub` extra."""

import importlib.util
import re

import jax
import numpy as np
import pytest

import pergrad
from tests import reference

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(importlib.util.find_spec("keras_hub") is None, reason="needs the keras-hub extra"),
]


@pytest.fixture(scope="module")
def loaded():
    import private_lora

    return private_lora, private_lora.load("hf://distilbert/distilgpt2", 8)


def test_a_users_texts_are_clipped_as_one_and_get_their_own_dropout(loaded):
    example, (model, adapters, base) = loaded
    adapters = jax.tree.map(lambda x: x + 0.01, adapters)
    users = [["The same text.", "And a second."]] * 2 + [["Short."]]
    batch, loss, key = example.encode(model, users), example.user_loss(model), jax.random.key(1)
    assert not batch[2][2, 1].any()
    clipped = pergrad.grad(loss, pergrad.clip(0.01), in_axes=(0, 0, 0, None, 0), keep_batch_dim=False)
    summed, stats = jax.jit(clipped)(adapters, *batch, base, key)

    one, keys = jax.jit(jax.grad(loss)), jax.random.split(key, 3)
    each = [one(adapters, *jax.tree.map(lambda x, j=j: x[j], batch), base, keys[j]) for j in range(3)]
    truth = jax.tree.map(lambda *g: np.stack(g), *each)
    reference.assert_close(summed, reference.clipped(truth, 0.01), 1e-3)
    assert stats.loss[0] != stats.loss[1]


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")  # In Keras's export.
def test_it_is_interrupted_resumed_and_exported(loaded, monkeypatch, tmp_path, capsys):
    example, (model, adapters, base) = loaded
    monkeypatch.setattr(example, "load", lambda *_: (model, adapters, base))
    monkeypatch.setattr("sys.argv", ["", "--out", str(tmp_path), "--steps", "3", "--batch", "4"])

    def save_and_stop(*args, save=example.checkpoints.save):
        save(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(example.checkpoints, "save", save_and_stop)
        example.main()
    example.main()
    printed = capsys.readouterr().out
    assert "resuming after step 1" in printed and "3 of 3 steps" in printed
    assert 7.9 < float(re.search(r"ε = ([\d.]+)", printed)[1]) <= 8
    assert (tmp_path / "private_lora.txt").read_text("utf-8") in printed

    import h5py

    exported = []
    with h5py.File(tmp_path / "private.lora.h5") as file:
        file.visititems(
            lambda name, x: exported.append((name, x[()])) if isinstance(x, h5py.Dataset) else None
        )
    assert {name.rsplit("/", 1)[1] for name, _ in exported} == {"rank", "lora_kernel_a", "lora_kernel_b"}
    assert len(exported) == len(adapters) + 1 and all(np.any(x) for _, x in exported)
