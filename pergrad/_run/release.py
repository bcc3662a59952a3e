"""The end of a step: add noise to the whole sum once, and divide. The result takes the sum's memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from pergrad._devices.sharding import known_to_be_on_one_device
from pergrad._privacy.optimizers import add_dp_noise
from pergrad._privacy.rules import clip

Release = Callable[[list[jax.Array], jax.Array, jax.Array], list[jax.Array]]
"""From the sum, `[sensitivity, multiplier, batch size]` and a secret key's data, to the noisy mean."""


def compiled(total: Sequence[jax.Array], dtypes: Sequence[Any]) -> Release:
    """For sums like `total`, and results of `dtypes`."""
    is_reused = [x.dtype == dtype for x, dtype in zip(total, dtypes, strict=True)]
    shardings = [x.sharding if x.committed else None for x in total]

    def noisy_mean(leaves: list[jax.Array], numbers: jax.Array, key: jax.Array) -> list[jax.Array]:
        sensitivity, multiplier, batch_size = numbers
        noise = add_dp_noise(
            clip(sensitivity), noise_multiplier=multiplier, expected_batch_size=batch_size, key=key
        )
        means, _ = noise.update(leaves, noise.init(leaves))
        return [x.astype(dtype) for x, dtype in zip(means, dtypes, strict=True)]

    noisy_mean = _with_known_shardings(noisy_mean, [x.sharding for x in total])

    # Only a leaf that keeps its type can be donated, so the leaves come in two lists, with None in the gaps.
    def of_both(reused: list[Any], others: list[Any], numbers: jax.Array, key: jax.Array) -> Any:
        leaves = [y if x is None else x for x, y in zip(reused, others, strict=True)]
        return noisy_mean(leaves, numbers, key)

    jitted = jax.jit(of_both, out_shardings=shardings, donate_argnums=0)

    def release(leaves: list[jax.Array], numbers: jax.Array, key: jax.Array) -> list[jax.Array]:
        reused = [x if flag else None for x, flag in zip(leaves, is_reused, strict=True)]
        others = [None if flag else x for x, flag in zip(leaves, is_reused, strict=True)]
        return jitted(reused, others, numbers, key)

    return release


def _with_known_shardings(function: Any, shardings: Sequence[Any]) -> Any:
    """Tell the noise how the sum is sharded, which `jit` hides. All leaves then share one kernel."""
    meshes = [x.mesh.abstract_mesh if isinstance(x, jax.NamedSharding) else None for x in shardings]
    mesh, is_on_one_device = meshes[0], all(len(x.device_set) == 1 for x in shardings)

    def on_one_device(*args: Any) -> Any:
        with known_to_be_on_one_device(is_on_one_device):
            return function(*args)

    if mesh is None or not mesh.auto_axes or len(set(meshes)) > 1 or jax.config.jax_disable_jit:
        return on_one_device

    def on_explicit_axes(*args: Any) -> Any:
        specs = [x.spec for x in shardings], jax.P(), jax.P()
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.explicit_axes(function, axes=mesh.auto_axes, in_sharding=specs)(*args)

    return on_explicit_axes
