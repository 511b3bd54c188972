"""TensorFlow's stateless random stream in NumPy, so that a permutation test gives one p-value on both.

It is Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). NumPy's own Philox is the 4x64 form.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
# TensorFlow turns a seed into a key and a counter by encrypting it with this key.
_SEED_KEY = 0x3EC8F720, 0x02461E29
_WORD, _LOW_WORD = np.uint64(32), np.uint64(2**32 - 1)
_MANTISSA = np.uint64(2**23 - 1)
_BATCH_SIZE = 2**16


def permutations(size: int, count: int) -> Iterator[np.ndarray]:
    """`argsort(tf.random.stateless_uniform([size], [seed, 0], alg="philox"))` for each seed below `count`."""
    step, place = max(1, _BATCH_SIZE // size), np.arange(size, dtype=np.uint64)
    for start in range(0, count, step):
        seeds = np.arange(start, min(start + step, count))[:, None]
        mixed = _encrypt([seeds, 0, 0, 0], _SEED_KEY)
        words = _encrypt([np.arange((size + 3) // 4), 0, *mixed[2:]], mixed[:2])
        uniform = np.stack(words, axis=-1).reshape(len(seeds), -1)[:, :size] & _MANTISSA
        # Sorting each value together with its place is a stable argsort, and quicker.
        yield from (np.sort(uniform << _WORD | place) & _LOW_WORD).astype(np.intp)


def _encrypt(counter: Sequence[Any], key: Sequence[Any]) -> list[np.ndarray]:
    """Four 32-bit words from four words of counter and two of key."""
    a, b, c, d = (np.asarray(word, np.uint64) for word in counter)
    keys = [np.asarray(word, np.uint64) for word in key]
    for _ in range(10):
        first, second = a * _MULTIPLIERS[0], c * _MULTIPLIERS[1]
        a, b, c, d = second >> _WORD ^ b ^ keys[0], second & _LOW_WORD, first >> _WORD ^ d ^ keys[1], first & _LOW_WORD
        keys = [(word + step) & _LOW_WORD for word, step in zip(keys, _KEY_STEPS, strict=True)]
    return [a, b, c, d]
