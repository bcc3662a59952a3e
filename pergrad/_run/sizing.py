"""The size of a part, from what an example costs.

A run has one size for each shape of record. A second compiled program would round differently, so a
record that pushed others into it would change their gradients.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import primitives

from pergrad._backward.plan import Plan
from pergrad._devices import profile
from pergrad._tracing.flow import Node
from pergrad._tracing.program import Body

_PASSES_OVER_PARAMS = 6
"""Each part reads the parameters twice, writes its sum, and adds that to the total."""
_MEMORY_IF_UNKNOWN = 2**34
_COMPILING = 30_000
"""The time of compiling a step, in calls of a compiled function: about 10 s."""
_SHARES = 1, 1 / 4, 1 / 16
"""Those of a sample that a shape may have. Its true share is private."""
_USUAL_ROWS = 256
"""So many rows are allowed beyond a cache, or with microbatches."""


class Cost(NamedTuple):
    """For one device. Time is counted in the bytes that could be moved meanwhile.

    Attributes:
      of_part: the time of a part, whatever its size.
      of_example: the time that each row adds.
      most_rows: how many fit in memory.
    """

    of_part: float
    of_example: float
    most_rows: int


def cost_of(plan: Plan, microbatch_size: int | None) -> Cost:
    """The estimate of memory is high, since it counts arrays that XLA fuses away."""
    traced, device = plan.traced, profile.current()
    activations = sum(_activation_bytes(traced.program, traced.dependence.on_example))
    factors = sum(price.held + price.stacked for price in plan.prices)
    passing = max(price.passing for price in plan.prices)
    records = sum(value.bytes for value in traced.program.inputs[len(traced.leaves) :])
    held = max(records + activations + factors + passing, 1)
    # The forward and the backward pass each multiply about as much as the sum does.
    products = 3 * sum(price.products for price in plan.prices)
    of_example = held + products / device.rates.tf32

    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNKNOWN)
    most_rows = memory // 2 // held  # The other half is for the parameters, their sum and the optimiser.
    if microbatch_size is not None:  # Only so many are held at once, and the others wait as records.
        most_rows = max(most_rows, min(_USUAL_ROWS, memory // 8 // max(records, 1)))
    if device.cache is not None:
        most_rows = min(most_rows, max(_USUAL_ROWS, device.cache // held))
    of_part = device.call + _PASSES_OVER_PARAMS * sum(leaf.bytes for leaf in traced.leaves)
    return Cost(of_part, of_example, max(most_rows, 1))


def _activation_bytes(body: Body, on_example: set[Node]) -> tuple[int, int]:
    """What a body keeps for the backward pass, and the most that one of its checkpoints computes again."""
    kept = recomputed = 0
    for step in body.steps:
        kept += sum(value.bytes for value in step.outputs if value in on_example)
        for inner in step.bodies:
            inner_kept, inner_recomputed = _activation_bytes(inner, on_example)
            if step.primitive is primitives.remat_p:
                inner_kept, inner_recomputed = 0, inner_kept + inner_recomputed
            kept += inner_kept * (step.params["length"] if step.is_scan else 1)
            recomputed = max(recomputed, inner_recomputed)
    return kept, recomputed


class Samples(NamedTuple):
    """What is public about the samples. With `may_vary`, their records may have several shapes."""

    batch_size: float
    records: int
    may_vary: bool = False


def best_size(cost: Cost, samples: Samples, shards: int, steps: int, compiled: Collection[int] = ()) -> int:
    """The size with the least expected time for a run, of those that are `compiled` and any other.

    Small parts repeat a fixed cost. Large ones add padding.
    """
    deviates = np.linspace(-4, 4, 161)
    means = samples.batch_size * np.array(_SHARES if samples.may_vary else [1])[:, None]
    counts = np.clip(means + deviates * np.sqrt(means * (1 - means / samples.records)), 1, samples.records)
    # Rows for each device. Multiples of 8 suit the matrix units.
    eights = 8 * np.unique(np.ceil(np.geomspace(1, max(counts.max() / shards / 8, 1), 1000)))
    rows = np.array([*range(1, 8), *eights, *(size // shards for size in compiled)])
    rows = rows[rows <= cost.most_rows]
    parts = np.ceil(counts / (shards * rows[:, None, None])).mean(1)
    expected_parts = np.average(parts, axis=1, weights=np.exp(-(deviates**2) / 2))
    compiling = _COMPILING * profile.current().call * ~np.isin(shards * rows, list(compiled))
    time = steps * expected_parts * (cost.of_part + rows * cost.of_example) + compiling
    return shards * int(rows[np.argmin(time)])
