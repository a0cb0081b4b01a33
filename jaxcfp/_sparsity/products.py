"""The terms of contractions and convolutions: which two entries meet in which result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcfp._linalg.ranges import owned_ranges, starts_of
from jaxcfp._sparsity.errors import check_size
from jaxcfp._sparsity.facts import Facts
from jaxcfp._sparsity.graph import Operation
from jaxcfp._sparsity.indexing import numbered

# For each term, the flat positions of its result, its left factor and its right factor.
Triples = tuple[np.ndarray, np.ndarray, np.ndarray]


def contraction(
    op: Operation, left: np.ndarray, right: np.ndarray, facts: Facts, most_entries: int
) -> Triples:
    """Of a dense, BCOO or BCSR `dot_general`, for the entries in the masks `left` and `right`."""
    summed, batch = op.params["dimension_numbers"]
    check_size(max(np.count_nonzero(left), np.count_nonzero(right)), most_entries)
    if op.name == "dot_general":
        shape, left_at = left.shape, np.flatnonzero(left)
        coordinates = _coordinates(left_at, shape)
    else:
        shape = op.params["lhs_spinfo"].shape
        left_at, coordinates = stored_entries(op, left, shape, facts)
    right_at = np.flatnonzero(right)

    def parts(side: int, at: Any, coordinates: Any, shape: Sequence[int]) -> Any:
        """The numbers of each entry's batch, of what it is matched on, and of its free axes."""
        matched = [*batch[side], *summed[side]]
        free = [axis for axis in range(len(shape)) if axis not in matched]
        flat = [_flat(len(at), coordinates, shape, axes) for axes in (batch[side], matched, free)]
        return *flat, math.prod(shape[axis] for axis in free)

    member, left_key, row, height = parts(0, left_at, coordinates, shape)
    _, right_key, column, width = parts(
        1, right_at, _coordinates(right_at, right.shape), right.shape
    )
    order = np.argsort(right_key, kind="stable")
    counts = np.bincount(right_key, minlength=left_key.max(initial=0) + 1)
    check_size(counts[left_key].sum(), most_entries)
    i, j = owned_ranges(starts_of(counts)[left_key], counts[left_key])
    j = order[j]
    return (member * height + row)[i] * width + column[j], left_at[i], right_at[j]


def stored_entries(
    op: Operation, mask: np.ndarray, shape: Sequence[int], facts: Facts
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The positions in the data of a BCOO or BCSR matrix, and their coordinates in the matrix."""
    indices = facts.value(op.inputs[1]).astype(np.int64)
    if op.name.startswith("bcsr"):
        rows = lambda pointers: np.searchsorted(pointers, np.arange(indices.shape[-1]), "right") - 1
        found = np.apply_along_axis(rows, -1, facts.value(op.inputs[2]))
        indices = np.stack(np.broadcast_arrays(found, indices), -1)
    batch = indices.ndim - 2
    # Data and indices may each be shared along the batch.
    full = (*shape[:batch], *mask.shape[batch:])
    live = np.nonzero(np.broadcast_to(mask, full))
    stored = np.broadcast_to(indices, (*shape[:batch], *indices.shape[batch:]))[live[: batch + 1]]
    bounds = np.array(shape[batch : batch + indices.shape[-1]], np.int64)
    stored = np.where(stored < 0, stored + bounds, stored)
    real = ((stored >= 0) & (stored < bounds)).all(axis=1)
    coordinates = [*live[:batch], *stored.T, *live[batch + 1 :]]
    return np.broadcast_to(numbered(mask.shape), full)[live][real], [c[real] for c in coordinates]


def _coordinates(at: np.ndarray, shape: Sequence[int]) -> Sequence[np.ndarray]:
    return np.unravel_index(at, shape) if len(shape) > 1 else [at]


def _flat(count: int, coordinates: Any, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    flat = np.zeros(count, np.int64)
    for axis in axes:
        flat = flat * shape[axis] + coordinates[axis]
    return flat


def _taps(
    results: int, length: int, window: int, stride: int, low: int, spread: int, gap: int, most: int
) -> Triples:
    """Along one axis of a sliding window: the positions in the result, the input and the window."""
    check_size(results * window, most)
    at = np.arange(results)[:, None] * stride + np.arange(window) * gap - low
    result, tap = np.nonzero((at >= 0) & (at % spread == 0) & (at // spread < length))
    return result, at[result, tap] // spread, tap


def _crossed(
    factors: Sequence[Triples], shapes: Any, axes: Sequence[Sequence[int]], most_entries: int
) -> Triples:
    """All combinations of one term from each factor. `axes` places those in the three arrays."""
    check_size(math.prod(len(factor[0]) for factor in factors), most_entries)

    def flat(k: int) -> np.ndarray:
        total = np.zeros(1, np.int64)
        for factor, axis in zip(factors, axes[k], strict=True):
            total = np.add.outer(total, factor[k] * math.prod(shapes[k][axis + 1 :])).ravel()
        return total

    return flat(0), flat(1), flat(2)


def window_sum(op: Operation, most_entries: int) -> Triples:
    p = op.params
    shapes = op.outputs[0].shape, op.inputs[0].shape, p["window_dimensions"]
    lows = [low for low, _ in p["padding"]]
    settings = p["window_strides"], lows, p["base_dilation"], p["window_dilation"]
    factors = [_taps(*each, most_entries) for each in zip(*shapes, *settings, strict=True)]  # type: ignore[call-arg]
    return _crossed(factors, shapes, [range(len(lows))] * 3, most_entries)


def convolution(op: Operation, most_entries: int) -> Triples:
    p, d = op.params, op.params["dimension_numbers"]
    shapes = op.outputs[0].shape, op.inputs[0].shape, op.inputs[1].shape
    specs = d.out_spec, d.lhs_spec, d.rhs_spec
    out, image, kernel = ([s[axis] for axis in spec] for s, spec in zip(shapes, specs, strict=True))
    lows = [low for low, _ in p["padding"]]
    settings = p["window_strides"], lows, p["lhs_dilation"], p["rhs_dilation"]
    spatial = zip(out[2:], image[2:], kernel[2:], *settings, strict=True)
    factors = [_taps(*each, most_entries) for each in spatial]  # type: ignore[call-arg]
    within = _crossed(factors, shapes, [spec[2:] for spec in specs], most_entries)
    check_size(out[0] * out[1] * kernel[1] * len(within[0]), most_entries)
    member, feature, channel = np.indices((out[0], out[1], kernel[1])).reshape(3, -1)
    group = lambda kind: feature * p[f"{kind}_group_count"] // max(out[1], 1)
    leading = (
        (member, feature),
        (member + group("batch") * out[0], channel + group("feature") * kernel[1]),
        (feature, channel),
    )

    def flat(k: int) -> np.ndarray:
        first, second = (math.prod(shapes[k][axis + 1 :]) for axis in specs[k][:2])
        return np.add.outer(leading[k][0] * first + leading[k][1] * second, within[k]).ravel()

    return flat(0), flat(1), flat(2)
