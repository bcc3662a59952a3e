"""Poisson sampling: each record joins a sample on its own, with probability `rate`.

The gaps between the chosen records are geometric. Drawing those costs what the sample does, however many
records there are.
"""

import math

import numpy as np

from pergrad._run import randomness

_GAPS_AT_ONCE = 2048


def sample(key: np.ndarray, records: int, rate: float) -> np.ndarray:
    """The numbers of the chosen records, in increasing order."""
    if rate == 1:
        return np.arange(records)
    chosen: list[np.ndarray] = []
    last = -1
    while last < records:
        uniforms = randomness.uniform(
            key, len(chosen), _GAPS_AT_ONCE
        )  # float32 could not resolve a small rate.
        skipped = np.floor(np.log(uniforms) / math.log1p(-rate))
        chosen.append(last + np.cumsum(np.minimum(skipped, records).astype(np.int64) + 1))
        last = int(chosen[-1][-1])
    numbers = np.concatenate(chosen)
    return numbers[numbers < records]
