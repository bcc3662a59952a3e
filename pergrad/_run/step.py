"""The compiled work of a step: add up the parts' clipped sums, and hand the total to `release`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._backward.plan import Plan
from pergrad._core.messages import muted
from pergrad._core.numerics import real_dtype, sum_dtype, wide_dtype
from pergrad._gradients.trees import NOT_PRIVATE
from pergrad._inputs import for_jit, parameters, stacks
from pergrad._inputs.arrays import is_key
from pergrad._inputs.for_jit import Split
from pergrad._privacy.rules import Rule
from pergrad._run import overlap, release, rule
from pergrad._run.ledger import Settings
from pergrad._run.parts import Part, Reader, copied, for_rank
from pergrad._run.randomness import Keys
from pergrad._summing.stats import Stats
from pergrad._transforms import pipelines
from pergrad._transforms.api import grad
from pergrad._transforms.inputs import Arguments, Inputs, on_its_mesh
from pergrad._transforms.options import Options

_CALLER = "PrivateRun.grad"
_OPTIONS = "keep_batch_dim", "has_aux", "microbatch_size", "recompute", "precision", "wrt", "stacks", "dtype"


def check_options(loss_fn: Any, rescale: Rule, options: dict[str, Any]) -> None:
    if options.get("axis_name") is not None:
        raise ValueError(f"PrivateRun: it takes no axis_name. {NOT_PRIVATE}")
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(
            f"PrivateRun: {name} is not one of its options, which are {', '.join(_OPTIONS)}. The records lie "
            "along axis 0 of data, and what all of them share goes to run.grad."
        )
    grad(loss_fn, rescale, **options)


class _Compiled(NamedTuple):
    zeros: Callable[[], list[jax.Array]]
    add_parts: overlap.Scan
    releases: dict[Any, release.Release]


class Given(NamedTuple):
    """The arguments of `PrivateRun.grad`: the model with `wrt`, and the others."""

    model: Split
    shared: Split

    @property
    def trained(self) -> parameters.Params:
        return parameters.split(*for_jit.join_model(self.model), _CALLER)

    def placed(self, everywhere: Any) -> "Given":
        return Given(self.model.placed(everywhere), self.shared.placed(everywhere))

    @property
    def key_words(self) -> int:
        """The most words in any key that the loss is given."""
        return max((key.dtype.itemsize // 4 for key in self.shared.keys), default=0)


@dataclass(frozen=True, eq=False)
class Programs:
    """`sharding` is that of a part, or None."""

    loss_fn: Callable[..., Any]
    options: dict[str, Any]
    with_stats: bool
    sharding: Any
    _compiled: dict[Any, _Compiled] = field(default_factory=dict)

    @property
    def everywhere(self) -> Any:
        """The sharding that gives each of the run's devices a copy, or None."""
        return for_rank(self.sharding, 0)

    def given(self, params: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Given:
        model = for_jit.split_model(params, self.options.get("wrt"), _CALLER)
        shared = for_jit.split((args, kwargs), _CALLER)
        return Given(model, shared)

    def read_rule(self, rescale: Rule, trained: parameters.Params, multiplier: float) -> rule.Reading:
        axes = stacks.axes_of(
            self.options.get("stacks"), trained, self.options.get("wrt") is not None, "grad"
        )
        return rule.read(rescale, trained, axes, multiplier)

    def plan(self, given: Given, rescale: Rule, record: tuple[Any, ...], rows: int) -> Plan:
        """For a part of `rows` records like this one. Only its shapes and prices mean anything."""
        plans = []

        def keep_plan(options: Options, inputs: Inputs) -> None:
            plans.append(pipelines.prepare(options, inputs)[0].plan)

        def trace(given: Given, arguments: tuple[Any, ...]) -> None:
            secrets = jnp.zeros((rows, given.key_words), jnp.uint32)
            loss, options, call = self._call(given, Part(arguments, jnp.ones(rows), secrets))
            on_its_mesh(keep_plan, Options(caller="grad", loss_fn=loss, rescale=rescale, **options), call)

        def in_a_part(x: np.ndarray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                (rows, *x.shape[1:]), x.dtype, sharding=for_rank(self.sharding, x.ndim)
            )

        with muted():  # The step itself gives the warnings.
            jax.eval_shape(trace, given, jax.tree.map(in_a_part, record))
        return plans[0]

    def noisy_mean(
        self,
        given: Given,
        rescale: Rule,
        reader: Reader,
        sample: np.ndarray,
        step_keys: Keys,
        settings: Settings,
    ) -> tuple[Any, Stats | None]:
        """`given` is on the run's devices."""
        trained = given.trained
        reading = self.read_rule(rescale, trained, settings.noise_multiplier)
        compiled = self._compile(trained.leaves)
        on_the_host = reading, np.asarray(reading.sensitivity), step_keys.noise
        reading, sensitivity, noise_key = copied(on_the_host, self.everywhere)
        parts = reader.parts(sample, step_keys.loss, given.key_words)
        total, stats = compiled.add_parts(compiled.zeros(), (given, reading), parts, reader.count(sample))

        key = settings, tuple((x.sharding, x.committed) for x in total)
        if key not in compiled.releases:
            dtypes = [sum_dtype(x.dtype, self.options.get("dtype")) for x in trained.leaves]
            compiled.releases[key] = release.compiled(settings, total, dtypes)
        means = compiled.releases[key](total, sensitivity, noise_key)
        return trained.like(means), _of_sample(stats, len(sample)) if self.with_stats else None

    def _compile(self, leaves: Sequence[jax.Array]) -> _Compiled:
        """The sums are sharded like the parameters, and stay in float32 or wider until the noise is in."""
        types = tuple((x.shape, x.dtype, x.sharding if x.committed else None) for x in leaves)
        if types not in self._compiled:
            shapes, dtypes, shardings = map(list, zip(*types, strict=True))

            def zeros() -> list[jax.Array]:
                return list(map(jnp.zeros, shapes, map(wide_dtype, dtypes)))

            add_part = jax.jit(self._add_part, out_shardings=(shardings, self.everywhere), donate_argnums=0)
            self._compiled[types] = _Compiled(
                jax.jit(zeros, out_shardings=shardings), overlap.Scan(add_part), {}
            )
        return self._compiled[types]

    def _add_part(
        self, total: list[jax.Array], given: Given, reading: rule.Reading, part: Part
    ) -> tuple[list[jax.Array], Stats | None]:
        loss, options, call = self._call(given, part)
        widest = max((real_dtype(x.dtype) for x in total), key=lambda dtype: dtype.itemsize)
        options["dtype"] = widest
        clipped_sum = grad(loss, reading.rule, **options)
        summed, stats = clipped_sum(call.params, *call.args, example_weights=call.example_weights)
        total = [x + y.astype(x.dtype) for x, y in zip(total, jax.tree.leaves(summed), strict=True)]
        return total, stats if self.with_stats else None

    def _call(self, given: Given, part: Part) -> tuple[Callable[..., Any], dict[str, Any], Arguments]:
        """A loss, the options of `pergrad.grad` for it, and the arguments for one part."""
        kinds = list(map(jax.random.key_impl, given.shared.keys))

        def loss(params: Any, record: Any, secrets: Any, key_data: list[jax.Array], arrays: list[Any]) -> Any:
            keys = [_own_key(data, kind, secrets) for data, kind in zip(key_data, kinds, strict=True)]
            args, kwargs = given.shared.template.fill(arrays, keys)
            return self.loss_fn(params, *record, *args, **kwargs)

        params, wrt = for_jit.join_model(given.model)
        key_data = list(map(jax.random.key_data, given.shared.keys))
        args = part.arguments, part.secrets, key_data, given.shared.arrays
        options = self.options | {"in_axes": (0, 0, None, None), "wrt": wrt}
        return loss, options, Arguments(params, args, {}, part.weights)


def _own_key(data: jax.Array, kind: Any, secrets: jax.Array) -> jax.Array:
    """A key's data, xor an example's secrets. Equal keys stay equal, and different ones different."""
    own = secrets.reshape(-1, secrets.shape[-1])[0, : data.size]  # It may come as a batch of one.
    return jax.random.wrap_key_data(data ^ own.reshape(data.shape), impl=kind)


def _of_sample(of_parts: Sequence[Stats], count: int) -> Stats:
    """Joined on the host, where a new size of sample compiles nothing."""

    def joined(*parts: Any) -> Any:
        return (jnp.concatenate(parts) if is_key(parts[0]) else np.concatenate(parts))[:count]

    return jax.tree.map(joined, *jax.device_get(of_parts))
