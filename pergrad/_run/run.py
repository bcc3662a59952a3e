"""The object that users hold. It alone spends steps, and only a step that it has counted is released."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import numpy as np

from pergrad._core import compat
from pergrad._inputs.arrays import is_key
from pergrad._privacy import keys
from pergrad._privacy.optimizers import check_mechanism
from pergrad._privacy.rules import Rule
from pergrad._run import ledger, parts, poisson, processes, randomness, records, review, sizing, step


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
        self._step = step.Programs(loss_fn, options, with_stats, sharding)
        self._rule, self._count = rule, ledger.Count()
        self._shared_words: np.ndarray | None = None
        self._reviewed: set[Any] = set()
        self._record_types: str | None = None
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
        return self._count.total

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
            given = self._check_next_step(params, shared, kwargs).placed(self._step.everywhere)
            step_keys = self._next_keys()
            sample = poisson.sample(step_keys.sample, self._settings.records, self._settings.rate)
            reader = self._prepare(given, sample)
            mean, stats = self._step.noisy_mean(given, self._rule, reader, sample, step_keys, self._settings)
            self._count.own += 1
        return mean if stats is None else (mean, stats)

    def epsilon(self) -> float:
        """An upper bound on ε at `delta` for the steps taken, from dp-accounting."""
        return self._settings.spent(self.steps_taken).epsilon

    def statement(self) -> str:
        """A text to publish with the model: ε so far, the numbers that give it, and what it leaves out."""
        record = self._record_types or records.types_of(self._records.peek(0))
        return ledger.statement(self._settings, self.steps_taken, record)

    def get_state(self) -> dict[str, Any]:
        """Plain JSON data for a checkpoint: the steps taken and the settings. It holds no secret."""
        self._count.remember()
        return ledger.to_state(self._settings, self.steps_taken)

    def set_state(self, state: dict[str, Any]) -> None:
        """Resume from `get_state()`. Other settings are refused, and `steps_taken` is never lowered.

        If this run has taken steps and the state is another run's, both are counted, with a warning.
        """
        with self._alone():
            self._settings, steps = ledger.resume(state, self._settings, self.steps_taken)
            self._count.restore(steps)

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

    def _check_next_step(self, params: Any, shared: Any, kwargs: Any) -> step.Given:
        """Processes compare before the first step. With a key, which ties a sample to its step, at each."""
        is_first = self._count.own == 0
        compares = jax.process_count() > 1 and (is_first or self._key_words is not None)
        with processes.comparing(compares) as facts:
            self._check_budget()
            given = self._step.given(params, shared, kwargs)
            if compares:
                reading = self._step.read_rule(self._rule, given.trained, self.noise_multiplier)
                facts["settings or steps_taken"] = ledger.to_state(self._settings, self.steps_taken)
                facts["key"], facts["rule"] = self._key_words, reading.numbers
                facts["options or sharding"] = processes.describe(
                    (self._part_size, self._step.sharding, self._step.options)
                )
                facts["arguments of run.grad"] = processes.describe(
                    (given.model.join()[1], given.shared.join())
                )
            if compares and is_first:
                facts["records"] = some = records.spread(self._records)
                facts["shapes of a record"] = records.types_of(some)
        return given

    def _check_budget(self) -> None:
        if self.steps_taken >= self.steps:
            raise RuntimeError(
                f"PrivateRun.grad: all {self.steps} steps are taken, so the budget is spent. Loop with "
                "`while run.steps_taken < run.steps`."
            )
        if len(self._records) != self._settings.records:
            raise ValueError(
                f"PrivateRun.grad: data had {self._settings.records} records, and now has "
                f"{len(self._records)}. Keep it the same for the whole run."
            )

    def _next_keys(self) -> randomness.Keys:
        if self._key_words is not None or jax.process_count() == 1:
            words = keys.fresh_words() if self._key_words is None else self._key_words
            return randomness.keys_of(words, self.steps_taken)
        # Sharing a secret waits for the devices, so several processes keep theirs for the whole run. They
        # number its steps themselves, since set_state might have reached only one of them.
        if self._shared_words is None:
            self._shared_words = keys.fresh_words()
        return randomness.keys_of(self._shared_words, self._count.own)

    def _prepare(self, given: step.Given, sample: np.ndarray) -> parts.Reader:
        """Trace the loss for new kinds of arguments: to review what it reads, and to choose a part's size."""
        kind = given.shared.template, tuple(x.shape for x in given.shared.arrays)
        if self._reader is not None and kind in self._reviewed:
            return self._reader
        number, shards = int(sample[0]) if len(sample) else 0, parts.row_shards(self._step.sharding)
        with processes.comparing(self._reader is None) as facts:
            record = self._records.peek(number)
            plan = self._step.plan(given, self._rule, record, shards)
            facts["loss"] = [x.primitive.name for x in plan.traced.original.walk()]
        review.warn_of_public_rows(plan.traced, len(self._records), given.shared.arrays, {number: record})
        self._reviewed.add(kind)
        self._record_types = records.types_of(record)
        if self._reader is None:
            cost = sizing.cost_of(plan, self._step.options.get("microbatch_size"))
            best = sizing.best_size(cost, self._settings.batch_size, self._settings.records, shards)
            self._reader = parts.Reader(
                self._records, self._part_size or processes.least(best), self._step.sharding
            )
        return self._reader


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
