"""The object that users hold. It alone spends steps, and only a step that it has counted is released."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import numpy as np

from pergrad._core import compat
from pergrad._core.trial import trial
from pergrad._inputs import sharing
from pergrad._inputs.arrays import is_key
from pergrad._privacy import keys
from pergrad._privacy.optimizers import check_mechanism
from pergrad._privacy.rules import Rule
from pergrad._run import ledger, parts, poisson, processes, randomness, records, statement, step
from pergrad._run.monitor import Metric, Monitor
from pergrad._run.preparing import Preparations


class PrivateRun:
    """DP-SGD's gradients for a whole run, with its ε.

    Each call of `grad` draws a Poisson sample, clips each example's gradient, sums, adds Gaussian noise and
    divides by `batch_size`. Whatever you do with the result costs no more privacy. The guarantee is for
    adding or removing one record. It needs dp-accounting: `pip install ".[private]"` in a clone.

    Args:
      loss_fn: `loss_fn(params, *record, *shared, **kwargs)`, as for `grad_norms`.
      data: a tuple of the loss's arguments after params, each an array or a tree of arrays with N rows, or
        one such argument alone. Or a source with `len` and `source[i]`, which gives one record's tuple or
        its one argument. A list is a source. N is public, and a step reads only its sample. A source's
        records may have up to 8 shapes, and its `__getitems__` is used if it has one.
      rule: a rule with a sensitivity, such as `clip(1.0)`.
      batch_size: the expected size of a sample, any positive number up to N.
      delta: δ, which should be well below 1 / N.
      steps: how many times `grad` may be called. Give two of `steps`, `epsilon` and `noise_multiplier`, and
        the run finds the third: the most steps, or the least noise, that the budget allows.
      epsilon: the budget for all the steps, and for `after`.
      noise_multiplier: the noise's deviation over the sensitivity. With `steps`, it may be 0.
      after: what was spent on the same records before: a `PrivateRun`, its `get_state()`, a `DpEvent` of
        dp-accounting, or a list of those. A run counts with all its planned steps, and with its own `after`.
      monitor: `{name: (low, high)}`, for `metrics`. A name is "loss", "norm", or a key of an `aux` dict that
        has one number for each example. A value is cut to its range, and NaN counts as `low`. "clipped", the
        share of examples that the rule shrank, and "nonfinite" come with any monitor, even `{}`.
      monitor_share: the metrics together get the multiplier `noise_multiplier / √share`, and the gradient
        `noise_multiplier / √(1 - share)`. So a monitor does not change ε.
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
        delta: float,
        steps: int | None = None,
        epsilon: float | None = None,
        noise_multiplier: float | None = None,
        after: Any = None,
        monitor: Mapping[str, tuple[float, float]] | None = None,
        monitor_share: float = 0.05,
        part_size: int | None = None,
        key: Any = None,
        sharding: Any = None,
        with_stats: bool = False,
        **options: Any,
    ) -> None:
        _refuse_tracing("PrivateRun")
        check_mechanism(rule, 1 if noise_multiplier is None else noise_multiplier, "PrivateRun")
        step.check_options(loss_fn, rule, options)
        words = None if key is None else _words_of(key)
        has_aux = options.get("has_aux", False)
        self._monitor = None if monitor is None else Monitor(monitor, monitor_share, has_aux)
        self._data = data
        self._records, self._part_size = records.of(data), parts.checked_size(part_size, sharding)
        earlier = [] if after is None else after if isinstance(after, list | tuple) else [after]
        earlier = [x.get_state() if isinstance(x, PrivateRun) else x for x in earlier]
        self._settings = ledger.settle(
            len(self._records), batch_size, steps, delta, epsilon, noise_multiplier, earlier
        )
        self._key_words = None if words is None else randomness.for_stage(words, self._settings.earlier.count)
        self._loss_fn = loss_fn  # What the runs share does not keep it alive.
        self._programs = step.Programs(sharing.OfLoss(lambda: loss_fn), options, with_stats, sharding)
        self._reader = parts.Reader(self._records, sharding)
        self._prepare = Preparations(self._programs, self._records, self._part_size)
        self._rule, self._rule_is_new, self._count = rule, True, ledger.Count()
        self._shared_words: np.ndarray | None = None
        self._lock = threading.Lock()

    @property
    def noise_multiplier(self) -> float:
        """The noise's standard deviation, over the rule's sensitivity. A monitor shares it out."""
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
            programs, settings, monitor = self._programs, self._settings, self._monitor
            if self._count.own == 0:  # What the loss reads may have changed since the run was built.
                programs.of_loss = sharing.of(self._loss_fn)
            given = self._check_next_step(params, shared, kwargs).placed(programs.everywhere)
            step_keys = self._next_keys()
            reading = programs.read_rule(self._rule, given.trained, settings.noise_multiplier)
            places: list[np.ndarray] = []
            ranges = monitor.ranges if monitor else None
            total = programs.total(given, reading, ranges, self._parts(given, step_keys, places))
            stats = step.of_sample(total.stats, places) if programs.with_stats else None
            multiplier = settings.noise_multiplier / math.sqrt(1 - monitor.share if monitor else 1)
            numbers = reading.sensitivity, multiplier, settings.batch_size
            mean = programs.noisy_mean(given, total.leaves, numbers, step_keys.noise)
            if self._count.own == 0:
                programs.of_loss.was_traced()
            self._count.own += 1
            self._rule_is_new = False
            if monitor:
                monitor.add_step(total.metrics, step_keys.metrics)
        return mean if stats is None else (mean, stats)

    def metrics(self) -> dict[str, Metric]:
        """Noisy means over the records, from the steps since the last call, or `{}` if there were none.

        The run's ε covers them, so you may log them and act on them. This call waits for the device.
        """
        if self._monitor is None:
            raise ValueError(
                "PrivateRun.metrics: the run has no monitor. Pass one, as in monitor={'loss': (0, 5)}."
            )
        with self._alone():
            return self._monitor.read(self.noise_multiplier, self._settings.batch_size)

    def set_rule(self, rule: Rule) -> None:
        """Use `rule` from the next step on. The noise follows its sensitivity, so ε is unchanged.

        Choose it from public numbers or from `metrics`. A new bound for a built-in rule compiles nothing.
        The state does not hold the rule. With several processes, all have to make this call.
        """
        check_mechanism(rule, self.noise_multiplier, "PrivateRun.set_rule")
        with self._alone():
            self._rule, self._rule_is_new = rule, True

    def epsilon(self) -> float:
        """An upper bound on ε at `delta` for `after` and the steps taken, from dp-accounting."""
        return self._settings.spent(self.steps_taken).epsilon

    def dp_event(self) -> Any:
        """The `DpEvent` of dp-accounting for `after` and the steps taken."""
        return self._settings.event(self.steps_taken)

    def statement(self) -> str:
        """A text to publish with the model: ε so far, the numbers that give it, and what it leaves out."""
        # The shapes that steps have met would tell of their samples. A closed source still gets a statement.
        record = self._prepare.fixed_types or trial(records.described, self._data) or "one item of the data"
        return statement.text(self._settings, self.steps_taken, record, self._monitor)

    def get_state(self) -> dict[str, Any]:
        """Plain JSON data for a checkpoint: the steps taken, the settings and `after`. It holds no secret."""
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
        """Processes compare for each new rule. With a key, which ties a sample to its step, at each step."""
        is_first, programs, monitor = self._count.own == 0, self._programs, self._monitor
        compares = jax.process_count() > 1 and (self._rule_is_new or self._key_words is not None)
        with processes.comparing(compares) as facts:
            self._check_budget()
            given = programs.given(params, shared, kwargs)
            if compares:
                reading = programs.read_rule(self._rule, given.trained, self.noise_multiplier)
                facts["settings or steps_taken"] = ledger.to_state(self._settings, self.steps_taken)
                facts["key"], facts["rule"] = self._key_words, reading.numbers
                facts["options or sharding"] = processes.describe(
                    (self._part_size, programs.sharding, programs.options)
                )
                facts["monitor"] = monitor and (monitor.share, monitor.ranges, monitor.ranges.names)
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

    def _parts(
        self, given: step.Given, step_keys: randomness.Keys, places: list[np.ndarray]
    ) -> Iterator[tuple[step.Adder, parts.Part, bool]]:
        """Draw the sample, and read it. `places` is told where in it each part's records are."""
        sample = poisson.sample(step_keys.sample, self._settings.records, self._settings.rate)
        adders, left = {}, len(sample)

        def size_of(shape: Hashable, number: int) -> int:
            adders[shape], size = self._prepare(given, self._rule, self._settings, shape, number)
            return size

        for shape, own, part in self._reader.parts(sample, step_keys.loss, given.key_words, size_of):
            places.append(own)
            left -= len(own)
            yield adders[shape], part, left == 0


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
