"""The compiled work of a step: add up the parts' clipped sums, and hand the total to `release`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._backward.plan import Plan
from pergrad._core.messages import muted
from pergrad._core.numerics import real_dtype, sum_dtype, wide_dtype
from pergrad._devices import platform
from pergrad._gradients.trees import NOT_PRIVATE
from pergrad._inputs import for_jit, parameters, sharing, stacks
from pergrad._inputs.arrays import is_key
from pergrad._inputs.for_jit import Split
from pergrad._privacy.rules import Rule
from pergrad._run import overlap, records, release, rule, sizing
from pergrad._run.monitor import Ranges
from pergrad._run.parts import Part, copied, for_rank
from pergrad._summing.stats import Stats
from pergrad._tracing.program import Body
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


@dataclass(frozen=True, eq=False)
class Adder:
    """The compiled addition of one part, for one kind of arguments and one shape of record.

    Attributes:
      program: the loss of one example, whose first `leaves` inputs are parameters.
      cost: that of a part.
      sizes: those of the parts that runs have used it for.
      bodies: by the shardings of the sum.
    """

    program: Body
    leaves: int
    cost: sizing.Cost
    sizes: set[int] = field(default_factory=set)
    bodies: dict[Hashable, overlap.Body] = field(default_factory=dict)


class Total(NamedTuple):
    """A sample's clipped sum. For each part, its `Stats` and the sums of its metrics, or None."""

    leaves: list[jax.Array]
    stats: Sequence[Any]
    metrics: Sequence[Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Given:
    """The arguments of `PrivateRun.grad`: the model with `wrt`, and the others."""

    model: Split
    shared: Split

    @cached_property
    def kind(self) -> Hashable:
        """What is equal for arguments that trace alike."""
        return jax.tree.structure(self), *((x.shape, x.dtype) for x in jax.tree.leaves(self))

    @cached_property
    def trained(self) -> parameters.Params:
        return parameters.split(*for_jit.join_model(self.model), _CALLER)

    def placed(self, everywhere: Any) -> "Given":
        return Given(self.model.placed(everywhere), self.shared.placed(everywhere))

    @property
    def key_words(self) -> int:
        """The most words in any key that the loss is given."""
        return max((key.dtype.itemsize // 4 for key in self.shared.keys), default=0)


@dataclass(eq=False)
class Programs:
    """What one run compiles, or finds in `of_loss`. `sharding` is that of a part, or None."""

    of_loss: sharing.OfLoss
    options: dict[str, Any]
    with_stats: bool
    sharding: Any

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

    def adder(self, given: Given, rescale: Rule, record: tuple[Any, ...], rows: int) -> Adder:
        """For records like this one. A part has at least `rows` of them."""

        def make() -> Adder:
            with muted():  # The step itself gives the warnings.
                plan = self._plan(given, rescale, record, rows)
            cost = sizing.cost_of(plan, self.options.get("microbatch_size"))
            return Adder(plan.traced.original, len(plan.traced.leaves), cost)

        options = repr(sorted((name, x) for name, x in self.options.items() if name != "wrt"))
        key = (
            options,
            self.with_stats,
            self.sharding,
            platform.current(),
            given.kind,
            records.types_of(record),
        )
        adder: Adder = self.of_loss.compiled(key, make)
        return adder

    def _plan(self, given: Given, rescale: Rule, record: tuple[Any, ...], rows: int) -> Plan:
        """Only its shapes and prices mean anything."""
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

        jax.eval_shape(trace, given, jax.tree.map(in_a_part, record))
        return plans[0]

    def total(
        self,
        given: Given,
        reading: rule.Reading,
        ranges: Ranges | None,
        parts: Iterator[tuple[Adder, Part, bool]],
    ) -> Total:
        """`given` is on the run's devices. Each part comes with its adder, and with whether it is the last.

        The sums are sharded like the parameters, and stay in float32 or wider until the noise is in.
        """
        types = tuple((x.shape, x.dtype, x.sharding if x.committed else None) for x in given.trained.leaves)
        shapes, dtypes, shardings = map(list, zip(*types, strict=True))

        def zeros() -> list[jax.Array]:
            return list(map(jnp.zeros, shapes, map(wide_dtype, dtypes)))

        def body(adder: Adder) -> overlap.Body:
            if types not in adder.bodies:
                results = shardings, self.everywhere
                adder.bodies[types] = overlap.Body(
                    jax.jit(self._add_part, out_shardings=results, donate_argnums=0)
                )
            return adder.bodies[types]

        start = self.of_loss.compiled(("zeros", types), lambda: jax.jit(zeros, out_shardings=shardings))()
        constant = given, *copied((reading, ranges), self.everywhere)
        leaves, results = overlap.scan(
            start, constant, ((body(x), part, is_last) for x, part, is_last in parts)
        )
        return Total(leaves, *zip(*results, strict=True))

    def noisy_mean(
        self, given: Given, total: list[jax.Array], numbers: Sequence[float], key: np.ndarray
    ) -> Any:
        """`numbers` are those of a `Release`."""
        dtypes = [sum_dtype(x.dtype, self.options.get("dtype")) for x in given.trained.leaves]
        types = tuple((x.shape, x.dtype, x.sharding, x.committed) for x in total)
        noisy_mean = self.of_loss.compiled(
            ("release", types, *dtypes), lambda: release.compiled(total, dtypes)
        )
        on_the_host = np.array(numbers, jax.dtypes.canonicalize_dtype(float)), key
        return given.trained.like(noisy_mean(total, *copied(on_the_host, self.everywhere)))

    def _add_part(
        self, total: list[jax.Array], given: Given, reading: rule.Reading, ranges: Ranges | None, part: Part
    ) -> tuple[list[jax.Array], Any]:
        loss, options, call = self._call(given, part)
        widest = max((real_dtype(x.dtype) for x in total), key=lambda dtype: dtype.itemsize)
        options["dtype"] = widest
        clipped_sum = grad(loss, reading.rule, **options)
        summed, stats = clipped_sum(call.params, *call.args, example_weights=call.example_weights)
        total = [x + y.astype(x.dtype) for x, y in zip(total, jax.tree.leaves(summed), strict=True)]
        metrics = None if ranges is None else ranges.sums(stats, reading.rule, part.weights)
        return total, (stats if self.with_stats else None, metrics)

    def _call(self, given: Given, part: Part) -> tuple[Callable[..., Any], dict[str, Any], Arguments]:
        """A loss, the options of `pergrad.grad` for it, and the arguments for one part."""
        kinds = list(map(jax.random.key_impl, given.shared.keys))

        def loss(params: Any, record: Any, secrets: Any, key_data: list[jax.Array], arrays: list[Any]) -> Any:
            keys = [_own_key(data, kind, secrets) for data, kind in zip(key_data, kinds, strict=True)]
            args, kwargs = given.shared.template.fill(arrays, keys)
            return self.of_loss.loss()(params, *record, *args, **kwargs)

        params, wrt = for_jit.join_model(given.model)
        key_data = list(map(jax.random.key_data, given.shared.keys))
        args = part.arguments, part.secrets, key_data, given.shared.arrays
        options = self.options | {"in_axes": (0, 0, None, None), "wrt": wrt}
        return loss, options, Arguments(params, args, {}, part.weights)


def _own_key(data: jax.Array, kind: Any, secrets: jax.Array) -> jax.Array:
    """A key's data, xor an example's secrets. Equal keys stay equal, and different ones different."""
    own = secrets.reshape(-1, secrets.shape[-1])[0, : data.size]  # It may come as a batch of one.
    return jax.random.wrap_key_data(data ^ own.reshape(data.shape), impl=kind)


def of_sample(of_parts: Sequence[Stats], places: Sequence[np.ndarray]) -> Stats:
    """In the sample's order. They are joined on the host, where a new size of sample compiles nothing."""
    order = np.argsort(np.concatenate(places))

    def joined(*parts: Any) -> Any:
        if len({x.shape[1:] for x in parts}) > 1:
            raise ValueError(
                "PrivateRun.grad: aux has other shapes for records of other shapes, so with_stats cannot "
                "join it. Reduce it to one shape in the loss. No step was spent."
            )
        rows = [x[: len(own)] for x, own in zip(parts, places, strict=True)]
        return (jnp.concatenate(rows) if is_key(parts[0]) else np.concatenate(rows))[order]

    # A weight may be used once in the records of one shape, and more often in those of another.
    paths = [path for path in of_parts[0].dense if all(path in x.dense for x in of_parts)]
    of_parts = [x._replace(dense={path: x.dense[path] for path in paths}) for x in of_parts]
    return jax.tree.map(joined, *jax.device_get(of_parts))
