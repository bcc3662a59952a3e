"""A whole step of `PrivateRun` and Adam on the default device, over that of a plain training loop.

Both read their examples from arrays on the host, and both reuse the buffers of the parameters and of Adam.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

import pergrad
from benchmarks.measure import in_turns
from benchmarks.models import accelerator
from benchmarks.runners.device_gradients import failure

HEADER = ["whole step", "examples", "plain", "`PrivateRun`"]
BATCHES = {"bert": 4, "gpt2": 4, "mlp": 1, "small_cnn": 1, "recommender": 1}
"""How many of the model's batches a step takes. The plain loop accumulates their gradients."""
ADAM, STEPS_IN_AN_EPOCH = optax.adam(1e-5), 24


@partial(jax.jit, donate_argnums=0)
def update(state: Any, grads: Any) -> Any:
    params, moments = state
    updates, moments = ADAM.update(grads, moments)
    return optax.apply_updates(params, updates), moments


class Training:
    """One model, which either kind of step moves on. Making it compiles both."""

    def __init__(self, name: str, tiny: bool) -> None:
        loss, params, batch = accelerator.workload(name, tiny)
        self.state = params, ADAM.init(params)
        self.batch_size, self.batches = len(batch[0]), BATCHES[name]
        self.examples = self.batch_size * self.batches
        self.data = [np.concatenate([np.asarray(x)] * self.batches * STEPS_IN_AN_EPOCH) for x in batch]
        self.random = np.random.default_rng(0)
        self.gradient = jax.jit(jax.grad(loss))
        self.accumulate = jax.jit(self._accumulate, donate_argnums=0)
        self.whole_step = jax.jit(self._whole_step, donate_argnums=0)
        self.run = pergrad.PrivateRun(
            loss,
            (tuple(self.data),),
            pergrad.clip(1.0),
            batch_size=self.examples,
            steps=10**6,
            noise_multiplier=1.0,
            delta=1e-7,
            part_size=self.batch_size if self.batches > 1 else None,
        )
        for step in self.plain, self.plain, self.private, self.private:
            jax.block_until_ready(step())

    def plain(self) -> Any:
        if self.batches == 1:
            self.state = self.whole_step(self.state, self._read())
            return self.state
        total = self.gradient(self.state[0], self._read())
        for _ in range(self.batches - 1):
            total = self.accumulate(total, self.state[0], self._read())
        self.state = update(self.state, total)
        return self.state

    def private(self) -> Any:
        self.state = update(self.state, self.run.grad(self.state[0]))
        return self.state

    def _read(self) -> tuple[np.ndarray, ...]:
        indices = self.random.integers(len(self.data[0]), size=self.batch_size)
        return tuple(x[indices] for x in self.data)

    def _accumulate(self, total: Any, params: Any, batch: Any) -> Any:
        return optax.tree.add(total, self.gradient(params, batch))

    def _whole_step(self, state: Any, batch: Any) -> Any:
        return update(state, self.gradient(state[0], batch))


def compile_all(names: list[str], tiny: bool, jobs: int) -> dict[str, Future]:
    """`PrivateRun` compiles in its first step, so each model takes its first steps in a thread of its own."""
    with ThreadPoolExecutor(jobs) as pool:
        return {name: pool.submit(Training, name, tiny) for name in names}


def row(name: str, compiled: Future, turn: float) -> list[str]:
    try:
        training = compiled.result()
        seconds = in_turns({"plain": training.plain, "private": training.private}, turn)
    except jax.errors.JaxRuntimeError as error:
        return [name, "-", "-", failure(f"A step of {name}", error)]
    ratio = seconds["private"] / seconds["plain"]
    return [name, f"{training.examples:,}", f"{1e3 * seconds['plain']:.2f} ms", f"{ratio:.2f}"]
