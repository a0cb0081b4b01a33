"""A block LDLᵀ of a bordered block-tridiagonal matrix, by cyclic reduction (Heller, 1976).

Each level eliminates every other block, so the depth is logarithmic. The levels are cut into steps
of one shape, which a scan runs, so the program does not grow with the chain.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxcfp._linalg.ldl.base import Factorisation
from jaxcfp._linalg.ldl.loops import rows_at
from jaxcfp._linalg.ldl.ordering import inverse, narrow_band
from jaxcfp._linalg.ldl.pivots import DAMPING, factor_block
from jaxcfp._linalg.ldl.symbolic import lower_triangle

# A block or a border takes a few launches for each of its columns.
_WIDEST = 192
# A step takes one in so many of the blocks. Larger steps would waste work on the last levels.
_GROUPS = 8
# A product with the inverse would be quicker, but loses every digit where pivots are tiny.
_substitute = partial(lax.linalg.triangular_solve, left_side=True, lower=True, unit_diagonal=True)


class Chain(NamedTuple):
    """An order in which all but the last `border` rows lie within `width` of the diagonal."""

    order: np.ndarray
    width: int
    border: int

    @property
    def blocks(self) -> int:
        return -(-(len(self.order) - self.border) // self.width)

    @property
    def entries(self) -> int:
        return self.blocks * self.width * (3 * self.width + self.border) + self.border**2

    @property
    def products(self) -> int:
        """Each block is factorised, solved for its neighbours' rows, and multiplied by them."""
        width, neighbours = self.width, 2 * self.width + self.border
        each = 2 * width**3 + neighbours * width**2 + neighbours**2 * width
        return self.blocks * each + 2 * self.border**3


def chain_in(graph: sp.csr_array) -> Chain | None:
    """The cheapest, among borders whose rows are at least twice as long as all the others."""
    degrees = np.diff(graph.indptr)
    by_degree = np.argsort(-degrees, kind="stable")
    longest, chains = degrees[by_degree[: _WIDEST + 1]], []
    for border in (0, *np.flatnonzero(longest[:-1] > 2 * longest[1:]) + 1):
        if longest[border] <= 2 * _WIDEST:
            rest = np.sort(by_degree[border:])
            order, width = narrow_band(graph[rest][:, rest])
            order = np.r_[rest[order], by_degree[:border]]
            chains.append(Chain(order, max(width, 1), int(border)))
    narrow = [chain for chain in chains if chain.width <= _WIDEST]
    return min(narrow, key=lambda chain: chain.products, default=None)


class ChainLDL(Factorisation):
    """After the chain's blocks comes an identity, which stands in for any that is missing."""

    words = "block-tridiagonal LDLᵀ"

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray, chain: Chain
    ) -> None:
        super().__init__(chain.entries, chain.products)
        (order, width, border), size = chain, len(signs)
        self._width, self._length = width, (length := (chain.blocks + 1) * width)
        self._schedule = _schedule(chain.blocks)
        places = np.r_[: size - border, length : length + border]
        # Within a block the positive pivots go first, which was measured to lose fewer digits.
        order = order[np.lexsort((-signs[order], places // width))]
        self._place = places[inverse(order)]
        self._order, self._signs = np.full(length + border, size), np.ones(length + border)
        self._order[self._place], self._signs[self._place] = np.arange(size), signs

        # A row of the chain holds the block before its own, its own block, and the border.
        row, column = lower_triangle(self._place, np.r_[rows, :size], np.r_[columns, :size])
        is_edge = (row >= length) & (column < length)
        row, column = np.where(is_edge, (column, row), (row, column))
        first = np.where(column < length, (row // width - 1) * width, length - 2 * width)
        # What is not given points beyond the values: to a zero, or on the diagonal to a one.
        self._sources = np.full((length + border, 2 * width + border), len(row), np.int32)
        padding = np.arange(size - border, length)
        self._sources[padding, width + padding % width] += 1
        self._sources[row, column - first] = np.arange(len(row))

    def _factor(self, values: Array, diagonal: Array) -> Any:
        width, length = self._width, self._length
        sources, signs = lax.optimization_barrier((self._sources, self._signs))
        given = jnp.concatenate([values, diagonal, jnp.arange(2, dtype=diagonal.dtype)])
        matrix, block_signs = rows_at(given, sources), signs[:length].reshape(-1, width)
        border_signs = jnp.tile(signs[length:], (self._schedule.shape[2], 1))

        def eliminate(chain: Array, step: Any) -> tuple[Array, Any]:
            left, own, right = step
            before, block, edge = jnp.split(rows_at(chain, own), [width, 2 * width], axis=2)
            after = rows_at(chain, right)[..., :width]
            stack = jnp.concatenate([block, before.mT, after, edge.mT], axis=1)
            unit, pivots, lower = jax.vmap(factor_block)(stack, rows_at(block_signs, own))
            schur = (lower * pivots[:, None]) @ lower.mT
            around = [rows_at(block_signs, left), rows_at(block_signs, right), border_signs]
            sizes = (lower * lower * abs(pivots[:, None])).sum(2)
            schur -= (DAMPING * jnp.concatenate(around, 1) * sizes)[:, None] * jnp.eye(len(sizes.T))
            of_left, of_right, of_border = jnp.split(schur, [width, 2 * width], axis=1)
            # The right neighbour's tie to this block gives way to one to the left neighbour.
            to_right = [after + of_right[..., :width], of_right[..., width:]]
            to_left = [0 * after, of_left[..., :width], of_left[..., 2 * width :]]
            changes = jnp.concatenate([jnp.concatenate(to_left, 2), jnp.concatenate(to_right, 2)])
            chain = chain.at[step[::2].ravel()].subtract(changes)
            return chain, ((unit, pivots, lower), of_border[..., 2 * width :].sum(0))

        chain = matrix[:length].reshape(length // width, width, -1)
        _, (steps, corners) = lax.scan(eliminate, chain, self._schedule)
        corner = matrix[length:, 2 * width :] - corners.sum(0)
        return steps, factor_block(corner, signs[length:])[:2] if len(corner) else None

    def _solve(self, factor: Any, b: Array) -> Array:
        (steps, corner), width, length = factor, self._width, self._length
        order, place = lax.optimization_barrier((self._order, self._place))
        ordered = rows_at(jnp.pad(b.reshape(len(b), -1), ((0, 1), (0, 0))), order)

        def forward(x: Array, item: Any) -> tuple[Array, Any]:
            step, (unit, pivots, lower) = item
            own = _substitute(unit, rows_at(x, step[1]))
            *sides, border = jnp.split(lower @ own, [width, 2 * width], 1)
            x = x.at[step[::2].ravel()].subtract(jnp.concatenate(sides))
            return x, (own / pivots[..., None], border.sum(0))

        def backward(x: Array, item: Any) -> tuple[Array, None]:
            (left, own, right), (unit, _, lower), value = item
            border = jnp.broadcast_to(last, (len(own), *last.shape))
            value -= lower.mT @ jnp.concatenate([rows_at(x, left), rows_at(x, right), border], 1)
            return x.at[own].set(_substitute(unit, value, transpose_a=True)), None

        x = ordered[:length].reshape(length // width, width, -1)
        x, (values, borders) = lax.scan(forward, x, (self._schedule, steps))
        last = ordered[length:] - borders.sum(0)
        if corner is not None:
            unit, pivots = corner
            last = _substitute(unit, _substitute(unit, last) / pivots[:, None], transpose_a=True)
        x, _ = lax.scan(backward, x, (self._schedule, steps, values), reverse=True)
        return rows_at(jnp.concatenate([x.reshape(length, -1), last]), place).reshape(b.shape)


def _schedule(blocks: int) -> np.ndarray:
    """For each step: the left neighbours, the blocks that it eliminates, and the right ones."""
    together, remaining, steps = -(-blocks // _GROUPS), np.arange(blocks), []
    while len(remaining):
        padded = np.r_[blocks, remaining, blocks]
        level = np.stack([padded[:-2:2], padded[1:-1:2], padded[2::2]])
        level = np.pad(level, ((0, 0), (0, -level.shape[1] % together)), constant_values=blocks)
        steps += np.split(level, level.shape[1] // together, axis=1)
        remaining = remaining[1::2]
    return np.stack(steps)
