"""A model's fingerprint, which must be the same on every processor.

NumPy's `log` and its like differ in the last bit between processors. So a fingerprint is taken of
what was read and specified, and never of what we computed from that.
"""

import hashlib
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

# What is kept of numbers that a user's code may have computed.
_ROUGH_DIGITS = 7
_DECIMAL = re.compile(r"\d+\.\d+(e[-+]?\d+)?")


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """Round each column on one grid, since a difference near 0 has the error of its terms."""
    sizes = np.max(np.abs(numbers), axis=0, initial=0.0, where=np.isfinite(numbers))
    # Pi keeps a round size, such as 1, away from the powers of two at which the grid changes.
    _, exponents = np.frexp(sizes / math.pi)
    steps = np.rint(np.ldexp(numbers, -exponents) * 10**_ROUGH_DIGITS / math.pi)
    return np.append(steps, exponents)


def fingerprint_of(parts: Iterable[Any], *, roughly: bool) -> str:
    """Hash arrays, and the reprs of other things. `roughly` ignores the last digits of numbers."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            array = np.atleast_1d(part)
            if array.dtype.kind == "f":
                array = (_rounded(array) if roughly else array) + 0.0  # -0 is 0
            digest.update(np.ascontiguousarray(array).tobytes())
            part = part.shape
        text = repr(part)
        if roughly:
            text = _DECIMAL.sub(lambda found: f"{float(found[0]):.{_ROUGH_DIGITS}g}", text)
        digest.update(text.encode())
    return digest.hexdigest()[:20]
