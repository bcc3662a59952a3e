"""kronfluence's EK-FAC scores for a two-layer MLP. Needs the `kronfluence` extra."""

import tempfile
from typing import Any

import numpy as np
import torch
from kronfluence.analyzer import Analyzer, prepare_model
from kronfluence.arguments import FactorArguments, ScoreArguments
from kronfluence.task import Task


class Classification(Task):
    def compute_train_loss(self, batch: Any, model: Any, sample: bool = False) -> torch.Tensor:
        """It samples labels for its Fisher, as it does by default."""
        logits = model(batch[0])
        labels = torch.multinomial(logits.detach().softmax(-1), 1)[:, 0] if sample else batch[1]
        return torch.nn.functional.cross_entropy(logits, labels, reduction="sum")

    def compute_measurement(self, batch: Any, model: Any) -> torch.Tensor:
        """Minus the margin."""
        logits = model(batch[0])
        is_right = torch.nn.functional.one_hot(batch[1], logits.shape[1]).bool()
        return (logits.masked_fill(is_right, -torch.inf).logsumexp(1) - logits[is_right]).sum()


def scores(params: Any, data: Any, queries: Any) -> np.ndarray:
    """`[queries, examples]`, with a damping of a tenth of each layer's mean eigenvalue."""
    layers = [torch.nn.Linear(*w.shape) for w, _ in params]
    for layer, (w, b) in zip(layers, params, strict=True):
        layer.load_state_dict({"weight": torch.tensor(np.array(w).T), "bias": torch.tensor(np.array(b))})
    task = Classification()
    model = prepare_model(torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1]), task)
    training, test = (
        torch.utils.data.TensorDataset(torch.tensor(x), torch.tensor(y).long()) for x, y in (data, queries)
    )
    with tempfile.TemporaryDirectory() as folder:
        analyzer = Analyzer("mlp", model, task, cpu=True, disable_tqdm=True, output_dir=folder)
        analyzer.fit_all_factors("ekfac", training, per_device_batch_size=500, factor_args=FactorArguments())
        analyzer.compute_pairwise_scores(
            "scores",
            "ekfac",
            test,
            training,
            per_device_query_batch_size=len(test),
            per_device_train_batch_size=500,
            score_args=ScoreArguments(damping_factor=None),
        )
        return analyzer.load_pairwise_scores("scores")["all_modules"].numpy()
