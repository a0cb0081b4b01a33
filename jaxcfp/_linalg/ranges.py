"""Consecutive pieces of an index array, on the host."""

import numpy as np


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of some consecutive pieces starts, and where the last ends."""
    return np.r_[0, np.cumsum(lengths)]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of an `arange` for each start and length."""
    offsets = starts_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def owned_ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """To which range each member of `ranges` belongs, and those members."""
    return np.repeat(np.arange(len(lengths)), lengths), ranges(starts, lengths)
