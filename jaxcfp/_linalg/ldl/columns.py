"""The short columns of a sparse factor, run from lists of operations that the host prepares.

XLA spends as much on a loop's turn as on three entries, so each turn takes a chunk of several.
"""

import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import entry
from jaxcfp._linalg.ldl.layout import Storage, cheapest_chunk
from jaxcfp._linalg.ldl.loops import for_each, indices, rows_at, subtract, times
from jaxcfp._linalg.ldl.pivots import DAMPING, regularised
from jaxcfp._linalg.ranges import ranges, starts_of

# The longest chunk of a substitution, and the cost of a turn in entries.
_LONGEST_CHUNK, _TURN = 8, 3


class ShortColumns:
    def __init__(self, layout: Storage, signs: np.ndarray) -> None:
        count, chunk = layout.shorts, cheapest_chunk(layout.counts)
        column, row = np.divmod(layout.short_keys, layout.size)
        self._signs, self._columns = signs[:count], indices(column)
        entries, by_row = np.arange(len(row)), np.argsort(row, kind="stable")
        self.forward = Substitution(row[by_row], column[by_row], by_row)
        self.backward = Substitution(column[::-1], row[::-1], entries[::-1])

        # Each entry multiplies itself and the rest of its column.
        stops = starts_of(layout.counts)[column + 1]
        turns = -(-(stops - entries) // chunk)
        by = np.repeat(entries, turns)
        start = by + chunk * ranges(0 * turns, turns)
        targets = np.tile(layout.spare_start + np.arange(chunk), (len(by), 1))
        turn, k = np.nonzero(start[:, None] + np.arange(chunk) < stops[by, None])
        targets[turn, k] = layout.slots(row[start[turn] + k], row[by[turn]])
        self._updates = indices(np.c_[column[by], count + by, count + start, targets])
        # Only the first of a chunk can reach a pivot, and it cancels only one of the same sign.
        sign = signs[column[by]]
        cancels = (start == by) & (signs[row[by]] == sign)
        self._weights = np.c_[sign, sign * (1 - 2 * DAMPING * cancels)]

    def eliminate(self, work: Array) -> Array:
        """Right-looking. The columns are left as those of LD."""

        def update(item: Array, work: Array, weights: Array) -> Array:
            pivot, by, start, *targets = item
            ratio = entry(work, by) / regularised(entry(work, pivot), 1)
            for k, target in enumerate(targets):
                amount = ratio * weights[int(k == 0)] * entry(work, start + k)
                work = subtract(work, target, amount)
            return work

        return for_each(self._updates, update, work, each=self._weights)

    def factor(self, work: Array) -> tuple[tuple[Array, Array], Array]:
        """L's entries as each substitution takes them, and the reciprocals of the pivots."""
        signs, columns = lax.optimization_barrier((self._signs, self._columns))
        reciprocals, lower = 1 / regularised(work[: len(signs)], signs), work[len(signs) :]
        if not len(columns):
            return (lower[:0], lower[:0]), reciprocals
        lower = lax.pad(lower[: len(columns)] * rows_at(reciprocals, columns), 0.0, [(0, 1, 0)])
        lower = lax.optimization_barrier(lower)
        return (self.forward.arranged(lower), self.backward.arranged(lower)), reciprocals


class Substitution:
    """x[target] −= L[entry] · x[source], in the given order, in which equal targets are adjacent.

    A turn writes once. XLA fuses several writes in a way that makes it copy x.
    """

    def __init__(self, targets: np.ndarray, sources: np.ndarray, entries: np.ndarray) -> None:
        firsts = np.flatnonzero(np.diff(targets, prepend=-1))
        lengths = np.diff(firsts, append=len(targets))
        cost = lambda chunk: (-(-lengths // chunk)).sum() * (_TURN + chunk)
        chunk = min(range(1, _LONGEST_CHUNK + 1), key=cost)
        turns = -(-lengths // chunk)
        # Padding multiplies the first source by a zero, which follows L's entries.
        padded = np.repeat(sources[firsts], turns * chunk)
        place = ranges(chunk * starts_of(turns)[:-1], lengths)
        self._entries = np.full((turns.sum(), chunk), len(entries), np.uint32)
        padded[place], self._entries.ravel()[place] = sources, entries
        self._steps = indices(np.c_[np.repeat(targets[firsts], turns), padded.reshape(-1, chunk)])

    def arranged(self, lower: Array) -> Array:
        return rows_at(lower, lax.optimization_barrier(self._entries))

    def __call__(self, arranged: Array, x: Array) -> Array:
        step = lambda item, x, values: subtract(x, item[0], times(values, rows_at(x, item[1:])))
        return for_each(self._steps, step, x, each=arranged)
