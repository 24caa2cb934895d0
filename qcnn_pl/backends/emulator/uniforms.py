"""Uniform variates for compiled loops: xoshiro256+ (Blackman and Vigna, 2021), in many lanes.

NumPy's generators cannot be inlined or vectorised there, and cost several times as much.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # A read-only install has nowhere to keep the compiled code.
        return numba.njit(error_model="numpy", **options)(function)


compiled = partial(_compile, nogil=True)
inlined = partial(_compile, inline="always")

#: Independent streams, and so the size of the blocks in which the samplers work.
LANES = 256
_EXPONENT_OF_ONE = np.uint64(0x3FF << 52)


def new_state(rng: np.random.Generator) -> np.ndarray:
    return rng.bit_generator.random_raw(4 * LANES)


@inlined
def _next_bits(state: np.ndarray, lane: int) -> np.uint64:
    a, b = state[lane], state[LANES + lane]
    c, d = state[2 * LANES + lane], state[3 * LANES + lane]
    bits = (a + d) >> np.uint64(12)
    c ^= a
    d ^= b
    state[lane] = a ^ d
    state[LANES + lane] = b ^ c
    state[2 * LANES + lane] = c ^ (b << np.uint64(17))
    state[3 * LANES + lane] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return bits


@inlined
def uniform(state: np.ndarray, lane: int) -> float:
    """The lane's next number in (0, 1). A loop over lanes becomes vector instructions."""
    from_one_to_two = np.uint64(_next_bits(state, lane) | _EXPONENT_OF_ONE).view(np.float64)
    return from_one_to_two - (1 - 2.0**-53)
