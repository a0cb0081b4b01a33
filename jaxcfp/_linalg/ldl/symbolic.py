"""The pattern of a sparse factor, from the elimination tree.

See Liu, "The role of elimination trees in sparse factorization" (1990).
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from jaxcfp._linalg.ldl.ordering import inverse
from jaxcfp._linalg.ranges import ranges, starts_of


class EliminationTree:
    """Numbered in postorder. It takes memory of the matrix's size, not of the factor's.

    Column j of the factor is row `order[j]` of the matrix, and has `counts[j]` entries below the
    diagonal. Its subtree is the columns from `first[j]` to j. A root's parent is N.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        size = len(order)
        parent, sizes = _tree(*lower_triangle(inverse(order), rows, columns), size)
        number = _postorder(parent, sizes)
        old = inverse(number)
        self.order, self.parent = order[old], np.r_[number, size][parent[old]]
        self.first = np.arange(size) + 1 - sizes[old]

        # A row of the factor is a union of paths: from each entry of the matrix's row up to where
        # the next one's joins it. Counting them is Gilbert, Ng and Peyton's method.
        row, column = lower_triangle(inverse(self.order), rows, columns)
        row, start = np.divmod(np.sort(row * size + column), size)
        following = np.where(np.diff(row, append=size) == 0, np.roll(start, -1), row)
        # In postorder, the common ancestor of u < v is the largest parent of u, ..., v − 1.
        stop = _range_maxima(self.parent, start, following)
        self._paths = row, start, stop
        opened = np.bincount(start, minlength=size) - np.bincount(stop, minlength=size)
        self.counts = self.subtree_sums(opened)
        self.entries = int(self.counts.sum()) + size
        self.products = int(self.counts @ (self.counts + 1.0) / 2)

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        sums = starts_of(values)
        return sums[1:] - sums[self.first]

    @functools.cached_property
    def depths(self) -> np.ndarray:
        """The number of each column's ancestors: of the subtrees that have begun and not ended."""
        return np.cumsum(np.bincount(self.first, minlength=len(self.first)) - 1)

    @functools.cached_property
    def runs(self) -> "Runs":
        """The entries below the factor's diagonal."""
        size = len(self.parent)
        ends = np.flatnonzero(np.r_[self.parent[:-1] != np.arange(1, size), True])
        top = np.repeat(ends, np.diff(ends, prepend=-1))
        (row, start, stop), found = self._paths, [np.zeros((3, 0), int)]
        # The largest child comes just before its parent, so a path has at most log₂ N runs.
        while len(row):
            found.append(np.stack([row, start, np.minimum(top[start] + 1, stop)]))
            start = self.parent[top[start]]
            row, start, stop = (array[start < stop] for array in (row, start, stop))
        runs = np.concatenate(found, axis=1)
        return Runs(*runs[:, np.argsort(runs[0] * size + runs[1], kind="stable")]).merged()


class Runs(NamedTuple):
    """A pattern as ranges of columns, sorted by row and then by column."""

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def merged(self) -> "Runs":
        """With those that touch or overlap made one."""
        row, start, stop = self
        opens = (np.diff(row, prepend=-1) != 0) | (start > np.roll(stop, 1))
        return Runs(row[opens], start[opens], stop[np.roll(opens, -1)])

    def within(self, mask: np.ndarray) -> "Runs":
        """In these columns alone, which are counted from 0."""
        before = starts_of(mask)
        start, stop = before[self.start], before[self.stop]
        return Runs(*(array[start < stop] for array in (self.row, start, stop))).merged()

    def keys(self, height: int) -> np.ndarray:
        """Column × height + row, for each entry."""
        lengths = self.stop - self.start
        return ranges(self.start, lengths) * height + np.repeat(self.row, lengths)


def lower_triangle(
    place: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = place[rows], place[columns]
    return np.maximum(rows, columns), np.minimum(rows, columns)


def _tree(row: np.ndarray, column: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Each column's parent, and the size of its subtree."""
    # A spanning forest that prefers early rows has the same tree, and leaves Python only N edges.
    edges = row.astype(np.int32), column.astype(np.int32)
    forest = minimum_spanning_tree(sp.csr_array((row + 1.0, edges), shape=(size, size))).tocoo()
    parent, sizes, ancestor = [size] * size, [1] * size, list(range(size))
    for i, j in zip(forest.row.tolist(), forest.col.tolist(), strict=True):
        while (above := ancestor[j]) != j:
            ancestor[j], j = i, above
        parent[j] = ancestor[j] = i
        sizes[i] += sizes[j]
    return np.array(parent), np.array(sizes)


def _postorder(parent: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each column's number, with siblings in order of size."""
    size = len(parent)
    by_family = np.lexsort((sizes, parent))
    before, family = starts_of(sizes[by_family])[:-1], parent[by_family]
    first = np.zeros(size + 1, int)
    first[by_family] = before - before[np.searchsorted(family, family)]
    # Add up those offsets along the path to the root, by pointer jumping.
    ancestor = np.r_[parent, size]
    while ancestor.min() < size:
        first, ancestor = first + first[ancestor], ancestor[ancestor]
    return first[:-1] + sizes - 1


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Each range is covered by two windows whose width is a power of 2."""
    maxima, levels = np.empty_like(starts), np.frexp(stops - starts)[1]
    for level in range(levels.max(initial=0)):
        width, these = 2**level, np.flatnonzero(levels == level + 1)
        maxima[these] = np.maximum(values[starts[these]], values[stops[these] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
