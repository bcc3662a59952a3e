"""The compiled work of a step: add up the parts' clipped sums, then add noise once and divide."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pergrad._core.numerics import real_dtype, wide_dtype
from pergrad._inputs.arrays import is_key
from pergrad._privacy.keys import Purpose, derive, from_words
from pergrad._privacy.optimizers import add_dp_noise
from pergrad._privacy.rules import Rule
from pergrad._run import arguments
from pergrad._run.arguments import Split
from pergrad._run.ledger import Settings
from pergrad._run.parts import Part
from pergrad._transforms.api import Stats, grad
from pergrad._transforms.call import sum_dtype

_OPTIONS = "keep_batch_dim", "has_aux", "microbatch_size", "recompute", "precision", "wrt", "stacks", "dtype"


def check_options(loss_fn: Any, rule: Rule, options: dict[str, Any]) -> None:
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


class _Compiled(NamedTuple):
    zeros: Callable[[], list[jax.Array]]
    add_part: Callable[..., tuple[list[jax.Array], Stats | None]]
    release: Callable[..., list[jax.Array]]


@dataclass(frozen=True)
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
        model = arguments.split_model(params, self.options.get("wrt")).placed(self.everywhere)
        shared = arguments.split(shared).placed(self.everywhere)
        trained = arguments.trained(*arguments.join_model(model))
        compiled = self._compile(trained.leaves)

        totals, stats = compiled.zeros(), []
        for number, part in enumerate(parts):
            totals, own = compiled.add_part(
                totals, model, shared, part.arguments, part.weights, step_keys.loss, number
            )
            if own is not None:
                stats.append(_first_rows(own, part.real))
        means = compiled.release(trained.like(totals), step_keys.noise, settings)
        return trained.like(means), jax.tree.map(_joined, *stats) if stats else None

    def _compile(self, leaves: Sequence[jax.Array]) -> _Compiled:
        """The sums are sharded like the parameters, and stay in float32 or wider until the noise is in."""
        types = tuple((x.shape, x.dtype, x.sharding if x.committed else None) for x in leaves)
        if types in self._compiled:
            return self._compiled[types]
        shapes, dtypes, shardings = map(list, zip(*types, strict=True))

        def zeros() -> list[jax.Array]:
            return list(map(jnp.zeros, shapes, map(wide_dtype, dtypes)))

        def release(summed: Any, key: jax.Array, settings: Settings) -> list[jax.Array]:
            noise = add_dp_noise(
                self.rule,
                noise_multiplier=settings.noise_multiplier,
                expected_batch_size=settings.batch_size,
                key=key,
            )
            means = jax.tree.leaves(noise.update(summed, noise.init(summed))[0])
            wanted = self.options.get("dtype")
            return [x.astype(sum_dtype(own, wanted)) for x, own in zip(means, dtypes, strict=True)]

        self._compiled[types] = _Compiled(
            jax.jit(zeros, out_shardings=shardings),
            jax.jit(self._add_part, out_shardings=(shardings, self.everywhere), donate_argnums=0),
            jax.jit(release, out_shardings=shardings, static_argnums=2),
        )
        return self._compiled[types]

    def _add_part(
        self,
        totals: list[jax.Array],
        model: Split,
        shared: Split,
        data: Any,
        weights: Any,
        key: jax.Array,
        number: Any,
    ) -> tuple[list[jax.Array], Stats | None]:
        def loss(params: Any, data: Any, keys: list[jax.Array], arrays: list[Any]) -> Any:
            args, kwargs = shared.template.fill(arrays, keys)
            return self.loss_fn(params, *data, *args, **kwargs)

        params, wrt = arguments.join_model(model)
        keys = arguments.mixed(shared.keys, jax.random.fold_in(key, number))
        widest = max((real_dtype(x.dtype) for x in totals), key=lambda dtype: dtype.itemsize)
        options: dict[str, Any] = self.options | {"in_axes": (0, 0, None), "wrt": wrt, "dtype": widest}
        summed, stats = grad(loss, self.rule, **options)(
            params, data, keys, shared.arrays, example_weights=weights
        )
        totals = [x + y.astype(x.dtype) for x, y in zip(totals, jax.tree.leaves(summed), strict=True)]
        return totals, stats if self.with_stats else None


def _first_rows(stats: Stats, count: int) -> Stats:
    """On the host, where a new size of sample compiles nothing."""
    return jax.tree.map(lambda x: x[:count], jax.device_get(stats))


def _joined(*parts: Any) -> Any:
    return jnp.concatenate(parts) if is_key(parts[0]) else np.concatenate(parts)
