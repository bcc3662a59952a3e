"""The object that users hold. It alone spends steps, and only a step that it has counted is released."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import numpy as np
from jax.experimental import multihost_utils

from pergrad._core import compat
from pergrad._inputs.arrays import is_key
from pergrad._privacy import keys
from pergrad._privacy.optimizers import check_mechanism
from pergrad._privacy.rules import Rule
from pergrad._run import ledger, parts, poisson, randomness, records, sizing, step


class PrivateRun:
    """DP-SGD's gradients for a whole run, with its ε.

    Each call of `grad` draws a Poisson sample, clips each example's gradient, sums, adds Gaussian noise and
    divides by `batch_size`. Whatever you do with the result costs no more privacy. The guarantee is for
    adding or removing one record. It needs dp-accounting: `pip install ".[private]"` in a clone.

    Args:
      loss_fn: `loss_fn(params, *record, *shared, **kwargs)`, as for `grad_norms`.
      data: a tuple of the loss's arguments after params, each an array or a tree of arrays with N rows, or
        one such argument alone. Or a source with `len` and `source[i]`, which gives one record's tuple or
        its one argument. A list is a source. N is public, and a step reads only its sample.
      rule: a rule with a sensitivity, such as `clip(1.0)`.
      batch_size: the expected size of a sample, any positive number up to N.
      steps: how many times `grad` may be called.
      delta: δ, which should be well below 1 / N.
      epsilon: the budget for all the steps, from which the noise is calibrated.
      noise_multiplier: in place of `epsilon`, the noise's deviation over the sensitivity. It may be 0.
      part_size: the sample goes through one compiled function in parts of this size. None chooses it at
        the first step, from the model's cost. Pass a smaller one if memory runs out.
      key: None takes new secrets from the operating system. With a `secret_key()`, the key and
        the step's number fix the sample and the noise. Keep that key secret, and use it for one run only.
      sharding: where a part goes, such as `NamedSharding(mesh, P("data"))`. With several processes, all
        build the same run and make the same calls, and each reads only its own rows.
      with_stats: `grad` also returns the sample's `Stats`, as NumPy arrays. They are not private.
      **options: `keep_batch_dim`, `has_aux`, `microbatch_size`, `recompute`, `precision`, `wrt` and `stacks`,
        as for `pergrad.grad`. `dtype` is that of the result: the sum and the noise are float32 or wider.

    Example:
      >>> import pergrad
      >>> x, w = np.ones((1000, 3), np.float32), np.zeros(3, np.float32)
      >>> loss_fn = lambda w, x: ((x @ w - 1) ** 2).mean()
      >>> run = PrivateRun(loss_fn, x, pergrad.clip(1.0), batch_size=100, steps=20, epsilon=1.0, delta=1e-5)
      >>> while run.steps_taken < run.steps:
      ...     w = w - 0.1 * run.grad(w)
      >>> round(run.epsilon(), 2)
      1.0
    """

    def __init__(
        self,
        loss_fn: Callable[..., Any],
        data: Any,
        rule: Rule,
        *,
        batch_size: float,
        steps: int,
        delta: float,
        epsilon: float | None = None,
        noise_multiplier: float | None = None,
        part_size: int | None = None,
        key: Any = None,
        sharding: Any = None,
        with_stats: bool = False,
        **options: Any,
    ) -> None:
        _refuse_tracing("PrivateRun")
        check_mechanism(rule, 1 if noise_multiplier is None else noise_multiplier, "PrivateRun")
        step.check_options(loss_fn, rule, options)
        self._key_words = None if key is None else _words_of(key)
        self._records = records.of(data)
        self._settings = ledger.settle(
            len(self._records), batch_size, steps, delta, epsilon, noise_multiplier
        )
        self._part_size = parts.checked_size(part_size, sharding)
        self._reader: parts.Reader | None = None
        self._step = step.Step(loss_fn, rule, options, with_stats, sharding)
        self._processes_agree = False
        self._shared_words: np.ndarray | None = None
        self._steps_taken = 0
        self._lock = threading.Lock()

    @property
    def noise_multiplier(self) -> float:
        """The noise's standard deviation, over the rule's sensitivity."""
        return self._settings.noise_multiplier

    @property
    def steps(self) -> int:
        """The number of steps in the whole run."""
        return self._settings.steps

    @property
    def steps_taken(self) -> int:
        """The number of gradients that have been released."""
        return self._steps_taken

    def grad(self, params: Any, /, *shared: Any, **kwargs: Any) -> Any:
        """The next step's noisy mean gradient, like `params`. With `with_stats`, a pair of it and `Stats`.

        Call it outside `jit`: it compiles its own work. A call that raises spends no step.

        The other arguments reach the loss after the record's. All examples share them, and they count as
        public. A `jax.random.key` among them gives each example its own, which is new at every step.
        Arrays are traced. Any other leaf is static, as a static argument of `jit` is. So pass a number
        that changes as an array, or each value compiles again.
        """
        _refuse_tracing("PrivateRun.grad")
        if "example_weights" in kwargs:
            raise TypeError(
                "PrivateRun.grad: example_weights has no meaning here, since the run draws the sample. "
                "Make the weights a column of data, and multiply by it in the loss."
            )
        with self._alone(), jax.transfer_guard_host_to_device("allow"):
            self._check_next_step()
            given = self._step.given(params, shared, kwargs)
            step_keys = randomness.keys_of(self._secret(), self._steps_taken)
            sample = poisson.sample(step_keys.sample, self._settings.records, self._settings.rate)
            self._reader = self._reader or self._make_reader(given, sample)
            mean, stats = self._step.noisy_mean(given, self._reader, sample, step_keys, self._settings)
            self._steps_taken += 1
        return mean if stats is None else (mean, stats)

    def epsilon(self) -> float:
        """An upper bound on ε at `delta` for the steps taken, from dp-accounting's PLD accountant.

        Below a δ of about `1e-15 * steps`, rounding swamps that accountant, and the RDP one gives the bound.
        """
        return self._settings.spent(self._steps_taken).epsilon

    def statement(self) -> str:
        """A text to publish with the model: ε so far, the numbers that give it, and what it leaves out."""
        return ledger.statement(self._settings, self._steps_taken)

    def get_state(self) -> dict[str, Any]:
        """Plain JSON data for a checkpoint: the steps taken and the settings. It holds no secret."""
        return ledger.to_state(self._settings, self._steps_taken)

    def set_state(self, state: dict[str, Any]) -> None:
        """Resume from `get_state()`. Other settings are refused, and `steps_taken` is never lowered."""
        with self._alone():
            self._settings, self._steps_taken = ledger.resume(state, self._settings, self._steps_taken)
            self._processes_agree = False

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "PrivateRun: a copy of a run could spend its budget again. Store run.get_state(), build the run "
            "anew, and call set_state."
        )

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if self._lock.locked():
            raise RuntimeError("PrivateRun: a step is already under way. Take one at a time, in one thread.")
        with self._lock:
            yield

    def _check_next_step(self) -> None:
        if not self._processes_agree:
            _check_processes_agree(self.get_state(), self._part_size, self._key_words)
            self._processes_agree = True
        if self._steps_taken >= self.steps:
            raise RuntimeError(
                f"PrivateRun.grad: all {self.steps} steps are taken, so the budget is spent. Loop with "
                "`while run.steps_taken < run.steps`."
            )
        if len(self._records) != self._settings.records:
            raise ValueError(
                f"PrivateRun.grad: data had {self._settings.records} records, and now has "
                f"{len(self._records)}. Keep it the same for the whole run."
            )

    def _secret(self) -> np.ndarray:
        """Several processes share one secret for the whole run, since sharing it waits for the devices."""
        if self._key_words is None and jax.process_count() > 1:
            self._shared_words = keys.fresh_words() if self._shared_words is None else self._shared_words
            return self._shared_words
        return keys.fresh_words() if self._key_words is None else self._key_words

    def _make_reader(self, given: step.Given, sample: np.ndarray) -> parts.Reader:
        size, sharding = self._part_size, self._step.sharding
        if size is None:
            shards, record = (
                parts.row_shards(sharding),
                self._records.peek(int(sample[0]) if len(sample) else 0),
            )
            plan = self._step.plan(given, record, shards)
            cost = sizing.cost_of(plan, self._step.options.get("microbatch_size"))
            size = sizing.best_size(cost, self._settings.batch_size, self._settings.records, shards)
            if jax.process_count() > 1:  # Their devices may have different amounts of memory.
                size = int(multihost_utils.process_allgather(np.int32(size)).min())
        return parts.Reader(self._records, size, sharding)


def _check_processes_agree(*settings: Any) -> None:
    """Processes that drew different samples could put one record into a sum twice."""
    if jax.process_count() == 1:
        return
    own = np.frombuffer(hashlib.sha256(repr(settings).encode()).digest(), np.uint32)
    if not (multihost_utils.process_allgather(own) == own).all():
        raise ValueError(
            "PrivateRun.grad: the processes differ in their settings, key or steps_taken. Give each the "
            "whole data and the same arguments, and call set_state on all of them."
        )


def _refuse_tracing(caller: str) -> None:
    if compat.is_tracing():
        raise RuntimeError(
            f"{caller}: it was called under jit, scan or another trace, where one sample and its noise "
            "would be compiled in, and used uncounted. Call it from Python, and jit the update that follows."
        )


def _words_of(key: Any) -> np.ndarray:
    words = jax.random.key_data(key) if is_key(key) and keys.is_secret(key) else key
    if not keys.is_secret_data(words):
        raise TypeError(
            "PrivateRun: key is not a pergrad.secret_key(), and JAX's own keys can be guessed. Leave it out, "
            "or for a run that must be repeated, pass a secret_key() or its key_data as uint32[8]."
        )
    return np.array(words)
