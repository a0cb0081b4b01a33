"""The implicit function theorem. Each form of the KKT conditions lends it a linear solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxcfp._core.derivatives import moving_zero

Linear = Callable[[Array], Array]
# From the linearised conditions and a right-hand side to the solution, or NaN if there is none.
Solve = Callable[[Linear, Array], Array]

# As shares of the right-hand side, by the type of the data: the residual that a solve seeks, and
# the one that it accepts. Rows that are dependent only to the solution's own error leave far more
# than rounding.
SOUGHT_RESIDUAL = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-13}
ACCEPTED_RESIDUAL = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-6}


class Sensitivities(NamedTuple):
    """Zeros that have the derivatives of these. A projection has only the first."""

    x: Array
    value: Array | None = None
    multipliers: Array | None = None

    @classmethod
    def of(cls, solved: Array, *results: Array) -> "Sensitivities":
        """Unless it is `solved`, they have none."""
        return cls(*(moving_zero(each, solved) for each in results))


def implicit(
    conditions: Callable[[Array], Array], root: Array, solve: Solve, transposed: Solve | None = None
) -> Array:
    """The `root` of the conditions, with derivatives of any order in all that they close over.

    Without a `transposed` solve, their Jacobian must be symmetric.
    """

    def tangent_solve(linear: Linear, b: Array) -> Array:
        return lax.custom_linear_solve(linear, b, solve, transposed, symmetric=transposed is None)

    return lax.custom_root(conditions, root, lambda _, known: known, tangent_solve)
