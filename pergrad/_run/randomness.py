"""A step's secret randomness, on the host, so that no step waits for the device to learn its sample.

OpenSSL's ChaCha20 gives the words that `_privacy/keys` gives on a device. Stored runs rely on how they are
derived here: `derive(key, RUN, step)`, split into the four keys.
"""

from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from pergrad._privacy.chacha import KEY_WORDS
from pergrad._privacy.keys import Purpose


class Keys(NamedTuple):
    """The data of a step's secret keys: its sample, the loss's draws, its noise and its metrics' noise."""

    sample: np.ndarray
    loss: np.ndarray
    noise: np.ndarray
    metrics: np.ndarray


def keys_of(words: np.ndarray, step: int) -> Keys:
    of_step = _keystream(words, KEY_WORDS, Purpose.RUN, step)
    return Keys(*_keystream(of_step, len(Keys._fields) * KEY_WORDS, Purpose.SPLIT).reshape(-1, KEY_WORDS))


def for_stage(words: np.ndarray, earlier_steps: int) -> np.ndarray:
    """A run that follows others shares no sample and no noise with them, even if it is given their key."""
    return _keystream(words, KEY_WORDS, Purpose.STAGE, earlier_steps % 2**32) if earlier_steps else words


def uniform(words: np.ndarray, number: int, count: int) -> np.ndarray:
    """float64 in (0, 1], from 64 bits each."""
    high, low = bits(words, number, 2 * count).reshape(2, -1).astype(np.float64)
    return np.asarray((high + (low + 1) * 2.0**-32) * 2.0**-32)


def normal(words: np.ndarray, count: int) -> np.ndarray:
    """Standard Gaussians, by Box and Muller's method."""
    radius, turn = uniform(words, 0, 2 * count).reshape(2, -1)
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * turn))


def bits(words: np.ndarray, number: int, count: int) -> np.ndarray:
    """`jax.random.bits(jax.random.fold_in(key, number), [count])`."""
    return _keystream(_keystream(words, KEY_WORDS, Purpose.FOLD_IN, number), count, Purpose.BITS)


def _keystream(words: np.ndarray, count: int, purpose: Purpose, data: int = 0) -> np.ndarray:
    counter_and_nonce = np.array([0, 0, data, purpose], "<u4").tobytes()
    cipher = Cipher(algorithms.ChaCha20(words.astype("<u4").tobytes(), counter_and_nonce), mode=None)
    return np.frombuffer(cipher.encryptor().update(bytes(4 * count)), "<u4")
