"""The compiled work of a step: add up the parts' clipped sums, then add noise once and divide."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import real_dtype, sum_dtype, wide_dtype
from pergrad._gradients.trees import NOT_PRIVATE
from pergrad._inputs import for_jit, parameters
from pergrad._inputs.arrays import is_key
from pergrad._inputs.for_jit import Split
from pergrad._privacy.keys import Purpose, derive, from_words
from pergrad._privacy.optimizers import add_dp_noise, sensitivity_of
from pergrad._privacy.rules import Rule, clip
from pergrad._run.ledger import Settings
from pergrad._run.parts import Part
from pergrad._summing.stats import Stats
from pergrad._transforms.api import grad

_CALLER = "PrivateRun.grad"
_OPTIONS = "keep_batch_dim", "has_aux", "microbatch_size", "recompute", "precision", "wrt", "stacks", "dtype"


def check_options(loss_fn: Any, rule: Rule, options: dict[str, Any]) -> None:
    if options.get("axis_name") is not None:
        raise ValueError(f"PrivateRun: it takes no axis_name. {NOT_PRIVATE}")
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(
            f"PrivateRun: {name} is not one of its options, which are {', '.join(_OPTIONS)}. The records lie "
            "along axis 0 of data, and what all of them share goes to run.grad."
        )
    grad(loss_fn, rule, **options)


class Keys(NamedTuple):
    """A step's secret keys: for its sample, for the draws that the loss makes, and for its noise."""

    sample: jax.Array
    loss: jax.Array
    noise: jax.Array


@jax.jit
def keys_of(words: jax.Array, step: jax.Array) -> Keys:
    return Keys(*jax.random.split(derive(from_words(words), Purpose.RUN, step), len(Keys._fields)))


class _Sum(NamedTuple):
    """The parts so far. Each tells the sensitivity that it was clipped to, since a rule can be mutated."""

    leaves: list[Any]
    sensitivity: Any


class _Compiled(NamedTuple):
    zeros: Callable[[], _Sum]
    add_part: Callable[..., tuple[_Sum, Stats | None]]
    release: Callable[..., list[jax.Array]]


@dataclass(frozen=True, eq=False)
class Step:
    """`everywhere` is the sharding that gives each of the run's devices a copy, or None."""

    loss_fn: Callable[..., Any]
    rule: Rule
    options: dict[str, Any]
    with_stats: bool
    everywhere: Any
    _compiled: dict[Any, _Compiled] = field(default_factory=dict)

    def noisy_mean(
        self, params: Any, shared: Any, parts: Iterable[Part], step_keys: Keys, settings: Settings
    ) -> tuple[Any, Stats | None]:
        """`shared` is the pair of the loss's other positional and keyword arguments."""
        model = for_jit.split_model(params, self.options.get("wrt"), _CALLER).placed(self.everywhere)
        shared = for_jit.split(shared, _CALLER).placed(self.everywhere)
        trained = parameters.split(*for_jit.join_model(model), _CALLER)
        compiled = self._compile(trained.leaves, settings)

        total, stats = compiled.zeros(), []
        for part in parts:
            total, part_stats = compiled.add_part(total, model, shared, part, step_keys.loss)
            if part_stats is not None:
                stats.append(_first_rows(part_stats, part.real))
        mean = trained.like(compiled.release(total, step_keys.noise))
        return mean, jax.tree.map(_joined, *stats) if stats else None

    def _compile(self, leaves: Sequence[jax.Array], settings: Settings) -> _Compiled:
        """The sums are sharded like the parameters, and stay in float32 or wider until the noise is in."""
        types = tuple((x.shape, x.dtype, x.sharding if x.committed else None) for x in leaves)
        if (types, settings) in self._compiled:
            return self._compiled[types, settings]
        shapes, dtypes, shardings = map(list, zip(*types, strict=True))
        widest = max(map(real_dtype, dtypes), key=lambda dtype: dtype.itemsize)
        result_dtypes = [sum_dtype(dtype, self.options.get("dtype")) for dtype in dtypes]

        def zeros() -> _Sum:
            return _Sum(list(map(jnp.zeros, shapes, map(wide_dtype, dtypes))), jnp.zeros((), widest))

        like_a_sum = _Sum(shardings, self.everywhere)
        self._compiled[types, settings] = _Compiled(
            jax.jit(zeros, out_shardings=like_a_sum),
            jax.jit(
                partial(self._add_part, settings),
                out_shardings=(like_a_sum, self.everywhere),
                donate_argnums=0,
            ),
            jax.jit(partial(_release, settings, result_dtypes), out_shardings=shardings),
        )
        return self._compiled[types, settings]

    def _add_part(
        self, settings: Settings, total: _Sum, model: Split, shared: Split, part: Part, key: jax.Array
    ) -> tuple[_Sum, Stats | None]:
        def loss(params: Any, data: Any, keys: list[jax.Array], arrays: list[Any]) -> Any:
            args, kwargs = shared.template.fill(arrays, keys)
            return self.loss_fn(params, *data, *args, **kwargs)

        params, wrt = for_jit.join_model(model)
        keys = _mixed(shared.keys, jax.random.fold_in(key, part.number))
        widest = total.sensitivity.dtype
        # `grad` splits a single key into one for each example, unless its axis is None.
        options: dict[str, Any] = self.options | {"in_axes": (0, 0, None), "wrt": wrt, "dtype": widest}
        clipped_sum = grad(loss, self.rule, **options)
        summed, stats = clipped_sum(params, part.arguments, keys, shared.arrays, example_weights=part.weights)

        leaves = [x + y.astype(x.dtype) for x, y in zip(total.leaves, jax.tree.leaves(summed), strict=True)]
        sensitivity = jnp.asarray(
            sensitivity_of(self.rule, summed, settings.noise_multiplier, "PrivateRun"), widest
        )
        return _Sum(leaves, jnp.maximum(total.sensitivity, sensitivity)), stats if self.with_stats else None


def _mixed(keys: Sequence[jax.Array], secret: jax.Array) -> list[jax.Array]:
    """Each key's data, xor secret bits. Equal keys stay equal, and different ones different."""

    def one(key: jax.Array) -> jax.Array:
        data = jax.random.key_data(key)
        data ^= jax.random.bits(secret, data.shape, jnp.uint32)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))

    return list(map(one, keys))


def _release(settings: Settings, dtypes: Sequence[Any], total: _Sum, key: jax.Array) -> list[jax.Array]:
    noise = add_dp_noise(
        clip(total.sensitivity),
        noise_multiplier=settings.noise_multiplier,
        expected_batch_size=settings.batch_size,
        key=key,
    )
    means, _ = noise.update(total.leaves, noise.init(total.leaves))
    return [x.astype(dtype) for x, dtype in zip(means, dtypes, strict=True)]


def _first_rows(stats: Stats, count: int) -> Stats:
    """On the host, where a new size of sample compiles nothing."""
    return jax.tree.map(lambda x: x[:count], jax.device_get(stats))


def _joined(*parts: Any) -> Any:
    return jnp.concatenate(parts) if is_key(parts[0]) else np.concatenate(parts)
