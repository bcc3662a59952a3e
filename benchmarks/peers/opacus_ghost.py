"""Opacus's ghost clipping, as a ratio to PyTorch without it. Needs the `opacus` extra."""

import copy
import math
from functools import partial
from typing import Any

import torch
from opacus.grad_sample import GradSampleModuleFastGradientClipping
from opacus.optimizers import DPOptimizerFastGradientClipping
from opacus.utils.fast_gradient_clipping_utils import DPLossFastGradientClipping
from torch import nn

from benchmarks.measure import check, interleave


def mlp() -> tuple[nn.Module, torch.Tensor]:
    hidden = [layer for _ in range(4) for layer in (nn.Linear(1024, 1024), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(1024, 10)), torch.randn(256, 1024)


def cnn() -> tuple[nn.Module, torch.Tensor]:
    layers = []
    for before, after in zip((3, 32, 64, 128), (32, 64, 128, 256), strict=True):
        layers += [nn.Conv2d(before, after, 3, 2, 1), nn.GroupNorm(8, after), nn.ReLU()]
    head = nn.Flatten(), nn.Linear(1024, 512), nn.ReLU(), nn.Linear(512, 10)
    return nn.Sequential(*layers, *head), torch.randn(64, 3, 32, 32)


def recommender() -> tuple[nn.Module, torch.Tensor]:
    head = nn.Flatten(), nn.Linear(26 * 32, 512), nn.ReLU(), nn.Linear(512, 10)
    return nn.Sequential(nn.Embedding(100_000, 32), *head), torch.randint(100_000, (128, 26))


MODELS = {"mlp": mlp, "cnn": cnn}
STEP_MODELS = MODELS | {"recommender": recommender}


def with_ghost_clipping(model: nn.Module, m: int, multiplier: float) -> tuple[nn.Module, Any, Any]:
    """A copy of the model, its optimiser and its loss."""
    private = GradSampleModuleFastGradientClipping(
        copy.deepcopy(model), max_grad_norm=1.0, loss_reduction="sum"
    )
    optimizer = DPOptimizerFastGradientClipping(
        torch.optim.Adam(private.parameters()),
        noise_multiplier=multiplier,
        max_grad_norm=1.0,
        expected_batch_size=m,
        loss_reduction="sum",
    )
    return (
        private,
        optimizer,
        DPLossFastGradientClipping(private, optimizer, nn.CrossEntropyLoss(reduction="sum"), "sum"),
    )


def step_ratio(name: str) -> float:
    """A whole step with Adam, and with Opacus's default noise, which is not its secure mode."""
    torch.manual_seed(0)
    model, x = STEP_MODELS[name]()
    y = torch.randint(10, (len(x),))

    def step(model: nn.Module, optimizer: Any, loss: Any) -> None:
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()

    private = partial(step, *with_ghost_clipping(model, len(x), 1.0))
    plain = partial(step, model, torch.optim.Adam(model.parameters()), nn.CrossEntropyLoss())
    return interleave({"plain": plain, "private": private}, slow=math.inf)[1]["private"]


def ratio(name: str) -> float:
    torch.manual_seed(0)
    model, x = MODELS[name]()
    y, criterion = torch.randint(10, (len(x),)), nn.CrossEntropyLoss(reduction="sum")
    private, optimizer, ghost_loss = with_ghost_clipping(model, len(x), 0.0)

    def plain(x: torch.Tensor = x, y: torch.Tensor = y) -> list[torch.Tensor]:
        model.zero_grad()
        criterion(model(x), y).backward()
        return [p.grad for p in model.parameters()]

    def ghost() -> list[torch.Tensor]:
        optimizer.zero_grad()
        ghost_loss(private(x), y).backward()
        return [p.grad for p in private.parameters()]

    truth = [torch.zeros_like(p) for p in model.parameters()]
    for j in range(len(x)):
        grads = plain(x[j : j + 1], y[j : j + 1])
        norm = sum(float(g.square().sum()) for g in grads) ** 0.5
        truth = [total + g / max(norm, 1) for total, g in zip(truth, grads, strict=True)]
    check(f"Opacus on {name}", ghost(), truth)
    return interleave({"plain": plain, "ghost": ghost})[1]["ghost"]
