"""The end of a step: add noise to the whole sum once, and divide. The result takes the sum's memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType

from pergrad._privacy.optimizers import add_dp_noise
from pergrad._privacy.rules import clip
from pergrad._run.ledger import Settings

Release = Callable[[list[jax.Array], jax.Array, jax.Array], list[jax.Array]]
"""From the sum's leaves, its sensitivity and a secret key's data, to the noisy mean's leaves."""

_ONE_DEVICE = AbstractMesh((1,), ("device",), (AxisType.Explicit,))


def compiled(settings: Settings, total: Sequence[jax.Array], dtypes: Sequence[Any]) -> Release:
    """For sums like `total`, and results of `dtypes`."""
    is_reused = [x.dtype == dtype for x, dtype in zip(total, dtypes, strict=True)]
    shardings = [x.sharding if x.committed else None for x in total]

    def noisy_mean(leaves: list[jax.Array], sensitivity: jax.Array, key: jax.Array) -> list[jax.Array]:
        noise = add_dp_noise(
            clip(sensitivity),
            noise_multiplier=settings.noise_multiplier,
            expected_batch_size=settings.batch_size,
            key=key,
        )
        means, _ = noise.update(leaves, noise.init(leaves))
        return [x.astype(dtype) for x, dtype in zip(means, dtypes, strict=True)]

    noisy_mean = _with_known_shardings(noisy_mean, [x.sharding for x in total])

    def of_both(reused: list[Any], others: list[Any], sensitivity: jax.Array, key: jax.Array) -> Any:
        leaves = [y if x is None else x for x, y in zip(reused, others, strict=True)]
        return noisy_mean(leaves, sensitivity, key)

    jitted = jax.jit(of_both, out_shardings=shardings, donate_argnums=0)

    def release(leaves: list[jax.Array], sensitivity: jax.Array, key: jax.Array) -> list[jax.Array]:
        reused = [x if flag else None for x, flag in zip(leaves, is_reused, strict=True)]
        others = [None if flag else x for x, flag in zip(leaves, is_reused, strict=True)]
        return jitted(reused, others, sensitivity, key)

    return release


def _with_known_shardings(function: Any, shardings: Sequence[Any]) -> Any:
    """Put the sum's shardings into its types. All its leaves can then share one kernel of the cipher."""
    meshes = {x.mesh.abstract_mesh if isinstance(x, jax.NamedSharding) else None for x in shardings}
    if len(meshes) > 1 or jax.config.jax_disable_jit:
        return function
    if (mesh := meshes.pop()) is None:
        if jax.device_count() == 1 or len(shardings[0].device_set) > 1:
            return function
        mesh = _ONE_DEVICE
    elif mesh.auto_axes:
        specs = [x.spec for x in shardings], jax.P(), jax.P()
        function = jax.sharding.explicit_axes(function, axes=mesh.auto_axes, in_sharding=specs)

    def on_the_mesh(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*args)

    return on_the_mesh
