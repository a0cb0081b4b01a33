"""A sparse LDLᵀ for a CPU, as loops over index arrays. The program does not grow with them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import put
from jaxcfp._linalg.ldl.base import Factorisation
from jaxcfp._linalg.ldl.columns import ShortColumns
from jaxcfp._linalg.ldl.layout import cheapest_layout
from jaxcfp._linalg.ldl.loops import for_each, indices, rows_at
from jaxcfp._linalg.ldl.ordering import inverse
from jaxcfp._linalg.ldl.panels import Panels
from jaxcfp._linalg.ldl.symbolic import EliminationTree, lower_triangle

# So many entries can be gathered in the time that one is scattered.
_GATHERS_PER_SCATTER = 4


class SparseLDL(Factorisation):
    words = "sparse LDLᵀ"

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray, tree: EliminationTree
    ) -> None:
        super().__init__(tree.entries, tree.products)
        layout = cheapest_layout(tree)
        place = layout.number[inverse(tree.order)]
        # A column that pads a panel is tied to no other, so it may hold anything.
        order = np.zeros(layout.size, int)
        order[place] = np.arange(len(signs))
        self._order, self._place = indices(order), indices(place)
        row, column = lower_triangle(place, rows, columns)
        self._slots = indices(layout.slots(np.r_[row, place], np.r_[column, place]))
        self._length, self._width = layout.length, layout.width
        self._panels_start = layout.panels_start
        ordered_signs = signs[order].astype(float)
        self._short, self._long = ShortColumns(layout, ordered_signs), Panels(layout, ordered_signs)

    def _factor(self, values: Array, diagonal: Array) -> Any:
        work = self._short.eliminate(self._placed(jnp.concatenate([values, diagonal])))
        short, first = self._short.factor(work)
        long, second = self._long.factor(work[self._panels_start :].reshape(-1, self._width))
        return short, long, jnp.concatenate([first, second])

    def _solve(self, factor: Any, b: Array) -> Array:
        (by_row, by_column), long, reciprocals = factor
        order, place = lax.optimization_barrier((self._order, self._place))
        x = self._short.forward(by_row, rows_at(b.reshape(len(b), -1), order))
        x = self._long.backward(long, self._long.forward(long, x.T) * reciprocals)
        return rows_at(self._short.backward(by_column, x.T), place).reshape(b.shape)

    def _placed(self, given: Array) -> Array:
        """The matrix in the factor's layout."""
        if self._length > _GATHERS_PER_SCATTER * len(given):
            zeros = jnp.zeros(self._length, given.dtype)
            place = lambda slot, work, value: put(work, slot, value)
            return for_each(self._slots, place, zeros, each=given)
        sources = np.full(self._length, len(given), np.uint32)
        sources[self._slots] = np.arange(len(given))
        return rows_at(*lax.optimization_barrier((jnp.pad(given, (0, 1)), sources)))
