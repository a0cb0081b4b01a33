"""Pivots that rounding has spoilt, and the LDLᵀ of a small dense block."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import diagonal, entry

# Clarabel's dynamic regularisation: a pivot below the first is raised to the second. The first is
# far below δ, which falls without bound as the multipliers of a certificate outgrow x.
_TINY_PIVOT, _RAISED_PIVOT = 1e-40, 2e-7
# A pivot grows by this share of each term that went into it. With dependent rows those terms
# cancel, and a pivot that is smaller than their rounding would magnify it without bound.
DAMPING = 6e-16


def regularised(pivot: Array, sign: Array | int) -> Array:
    """One of the wrong sign keeps its size, which shows that of the rounding."""
    return sign * jnp.where(abs(pivot) < _TINY_PIVOT, _RAISED_PIVOT, abs(pivot))


def factor_block(stack: Array, signs: Array) -> tuple[Array, Array, Array]:
    """From a block's lower triangle, with any rows B stacked below it: L − I, D and BL⁻ᵀD⁻¹."""
    width = len(signs)
    index, on_diagonal = lax.iota(np.int32, width), np.eye(len(stack), width)

    def eliminate(k: Array, stack: Array) -> Array:
        column = lax.dynamic_index_in_dim(stack, k, 1, False, allow_negative_indices=False)
        pivot = regularised(entry(column, k), entry(signs, k))
        multipliers = jnp.where(index > k, column[:width] / pivot, 0)
        margins = signs * DAMPING * abs(multipliers * column[:width])
        return stack - column[:, None] * multipliers + on_diagonal * margins

    stack = lax.fori_loop(np.int32(0), np.int32(width), eliminate, stack)
    pivots = regularised(diagonal(stack[:width]), signs)
    stack *= 1 / pivots
    return jnp.where(index[:, None] > index, stack[:width], 0), pivots, stack[width:]
