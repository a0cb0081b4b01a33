"""Where each entry of a sparse factor is stored.

Short columns near the leaves of the elimination tree are kept entry by entry. The rest form panels:
relaxed supernodes (Ashcraft and Grimes, 1989), padded to one width and stored by dense rows.
"""

import functools

import numpy as np

from jaxcfp._linalg.ldl.symbolic import EliminationTree, Runs
from jaxcfp._linalg.ranges import ranges, starts_of

# The choices: the longest short column, the updates in a turn, and a panel's width.
_LONGEST_SHORT, _CHUNKS, _WIDTHS = (0, 4, 8, 16, 32, 64), (1, 2, 3, 4), (4, 8, 16)
# The rows of a panel that are divided by its diagonal block together.
TILE = 16
# Two columns may share a panel if they have this share of their rows in common.
_LEAST_SHARED = 0.3
# Costs are in nanoseconds as measured on one core, for a factorisation and this many substitutions.
_SUBSTITUTIONS = 8
# Either kind of column lengthens compilation, so it has to save this much.
_ANOTHER_KIND = 10_000


class Storage:
    """Columns are numbered anew: the `shorts` short ones, and then `width` for each panel.

    One array holds the short columns' pivots, their other entries, the panels from `panels_start`,
    and from `spare_start` room for the last tile and for updates that are only padding.
    """

    def __init__(self, tree: EliminationTree, longest_short: int, width: int) -> None:
        is_short = tree.subtree_sums(tree.counts > longest_short) == 0
        short, long = np.flatnonzero(is_short), np.flatnonzero(~is_short)
        # By depth, successive columns are independent, so the processor overlaps their work.
        short = short[np.argsort(-tree.depths[short], kind="stable")]
        self._tree, self._is_short = tree, is_short
        self.width, self.shorts, self.counts = width, len(short), tree.counts[short]

        runs = tree.runs.within(~is_short)
        lengths = _supernodes(tree, long, runs)
        firsts = starts_of(-(-lengths // width))
        self.panels = int(firsts[-1])
        self.size = self.shorts + width * self.panels
        self.number = np.empty(len(is_short), int)
        self.number[short] = np.arange(self.shorts)
        self.number[long] = self.shorts + ranges(width * firsts[:-1], lengths)

        # A panel has the rows of its diagonal block, and then those of any of its columns.
        panel, row = self._panel_of(self.number[long]), self.number[runs.row]
        stop = np.minimum(panel[runs.stop - 1] + 1, self._panel_of(row))
        below = Runs(row, panel[runs.start], stop).merged().keys(self.size)
        own = np.arange(self.shorts, self.size)
        self._panel_keys = np.sort(np.r_[self._panel_of(own) * self.size + own, below])
        self.panel, self.panel_rows = np.divmod(self._panel_keys, self.size)
        self.panel_starts = starts_of(np.bincount(self.panel, minlength=self.panels))
        # Where a panel's rows enter the columns of a later one, an update of that one starts.
        met = self._panel_of(self.panel_rows)
        self.updates = np.flatnonzero((met != np.roll(met, 1)) & (met != self.panel))

        self.panels_start = self.shorts + int(self.counts.sum())
        self.spare_start = self.panels_start + width * len(self.panel)
        self.length = self.spare_start + width * TILE

    def _panel_of(self, column: np.ndarray) -> np.ndarray:
        return (column - self.shorts) // self.width

    @functools.cached_property
    def short_keys(self) -> np.ndarray:
        """Column × size + row, sorted, for the short columns' entries below the diagonal."""
        column, row = np.divmod(self._tree.runs.within(self._is_short).keys(self.size), self.size)
        return np.sort(self.number[self._is_short][column] * self.size + self.number[row])

    def slots(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The places of entries on or below the diagonal."""
        slots, long = column.copy(), column >= self.shorts
        short = ~long & (row != column)
        found = np.searchsorted(self.short_keys, column[short] * self.size + row[short])
        slots[short] = self.shorts + found
        panel, within = np.divmod(column[long] - self.shorts, self.width)
        found = np.searchsorted(self._panel_keys, panel * self.size + row[long])
        slots[long] = self.panels_start + self.width * found + within
        return slots

    def cost(self) -> float:
        width, rows, entries = self.width, len(self.panel), self.counts.sum()
        updated = (self.panel_starts[self.panel[self.updates] + 1] - self.updates).sum()
        row_products = (updated + rows) * (5 + width**2 / 9)
        blocks = len(self.updates) * (20 + 0.8 * width**2) + self.panels * (80 + 0.8 * width**3)
        elimination = _short_cost(self.counts, cheapest_chunk(self.counts)) + 3 * entries
        substitution = rows * (3 + width / 3) + 1.5 * entries
        kinds = _ANOTHER_KIND * (int(rows > 0) + int(entries > 0))
        return row_products + blocks + elimination + _SUBSTITUTIONS * substitution + kinds


def cheapest_layout(tree: EliminationTree) -> Storage:
    """The short columns are chosen at the middle width, and then the width."""
    limits = np.unique(np.minimum(_LONGEST_SHORT, tree.counts.max())).tolist()
    narrow, middle, wide = _WIDTHS
    limit = min(limits, key=lambda limit: Storage(tree, limit, middle).cost())
    choices = (limit, middle), (limit, wide), (limit, narrow), (limit // 2, narrow)
    return min((Storage(tree, *choice) for choice in choices), key=Storage.cost)


def cheapest_chunk(counts: np.ndarray) -> int:
    return min(_CHUNKS, key=lambda chunk: _short_cost(counts, chunk))


def _short_cost(counts: np.ndarray, chunk: int) -> float:
    often = np.bincount(counts)
    turns = float(often @ np.cumsum(-(-np.arange(len(often)) // chunk)))
    return turns * (4 + 1.7 * chunk)


def _supernodes(tree: EliminationTree, long: np.ndarray, runs: Runs) -> np.ndarray:
    """Their lengths. A column joins the one before if it is its parent, or has many of its rows."""
    counts = tree.counts[long]
    shared = counts - np.bincount(runs.start, minlength=len(long))
    joins = shared > _LEAST_SHARED * np.maximum(counts, np.roll(counts, 1))
    joins[1:] |= tree.parent[long[:-1]] == long[1:]
    return np.diff(np.flatnonzero(~joins), append=len(long))
