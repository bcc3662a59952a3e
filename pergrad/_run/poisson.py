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
        skipped = np.floor(np.log(_uniforms(key, len(chosen))) / math.log1p(-rate))
        chosen.append(last + np.cumsum(np.minimum(skipped, records).astype(np.int64) + 1))
        last = int(chosen[-1][-1])
    numbers = np.concatenate(chosen)
    return numbers[numbers < records]


def _uniforms(key: np.ndarray, draw: int) -> np.ndarray:
    """float64 in (0, 1], from 64 bits each. float32 could not resolve a small rate."""
    high, low = randomness.bits(key, draw, 2 * _GAPS_AT_ONCE).reshape(2, -1).astype(np.float64)
    return (high + (low + 1) * 2.0**-32) * 2.0**-32
