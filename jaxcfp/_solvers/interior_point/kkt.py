"""The KKT matrix [P + ρI, Gᵀ; G, −H − δI], which is quasi-definite and needs no pivoting.

The bounds on x are eliminated into its diagonal.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.arrays import padded, split, take
from jaxcfp._linalg.ldl.base import Factorisation
from jaxcfp._linalg.ldl.choice import factorisation_for
from jaxcfp._linalg.pattern import Pattern
from jaxcfp._program.cone import Cone
from jaxcfp._program.program import Hessian, PerCone, Program

# √(ρδ). The factor is stable only while ρδ is above the rounding.
REGULARIZATION = 1e-8


class Factor(NamedTuple):
    """`stiffness` is 1/(H + δ) for the bounds."""

    of_matrix: Any
    stiffness: Array


class KKTMatrix:
    """Its pattern and the way to factorise it. `upper` picks one triangle of the Hessian."""

    def __init__(self, factorisation: Factorisation, upper: np.ndarray) -> None:
        self.factorisation, self.upper = factorisation, upper

    @classmethod
    def of(
        cls, hessian: Pattern, jacobian: Pattern, cones: Sequence[Cone], most_products: float
    ) -> "KKTMatrix | None":
        """`cones` are those after the first, in whose unknowns x takes the place of its bounds."""
        (height, size), upper = jacobian.shape, np.flatnonzero(hessian.rows < hessian.columns)
        first = height - sum(cone.size for cone in cones)
        signs = [np.repeat([1, -1], [size, first])]
        signs += [np.r_[np.full(cone.size, -1), cone.added_signs] for cone in cones]
        pairs = list(zip(cones, np.cumsum([len(each) for each in signs]), strict=False))
        later = (start + np.arange(cone.size) for cone, start in pairs)
        of_rows = np.concatenate([size + np.arange(first), *later])
        blocks = [
            (hessian.rows[upper], hessian.columns[upper]),
            (of_rows[jacobian.rows], jacobian.columns),
            *(start + np.stack(cone.coordinates()) for cone, start in pairs),
        ]
        rows, columns = np.concatenate(blocks, axis=1)
        found = factorisation_for(rows, columns, np.concatenate(signs), most_products)
        return cls(found, upper.astype(np.int32)) if found else None

    def factor(
        self,
        program: Program,
        P: Hessian,
        A: Array,
        scalings: Sequence[Any],
        rho: Array | float,
        delta: Array | float,
    ) -> Factor:
        diagonals, blocks = zip(*program.each("kkt_entries", scalings), strict=True)
        shifts = [np.arange(d.size) < c.size for d, c in zip(diagonals, program.cones, strict=True)]
        shifted = [jnp.where(own, d - delta, d) for d, own in zip(diagonals, shifts, strict=True)]
        size = P.diagonal.size
        stiffness = -1 / shifted[0][:size]
        diagonal = jnp.concatenate([P.diagonal + rho + stiffness, shifted[0][size:], *shifted[1:]])
        values = jnp.concatenate([take(P.others, self.upper), A, *blocks])
        return Factor(self.factorisation.factor(values, diagonal), stiffness)

    def solve(
        self, program: Program, factor: Factor, *rights: tuple[Array, PerCone]
    ) -> list[tuple[Array, PerCone]]:
        """x and y for one right-hand side, or for two at little more cost."""
        size, cones = factor.stiffness.size, program.cones

        def joined(top: Array, rows: PerCone) -> Array:
            pairs = zip(rows[1:], cones[1:], strict=True)
            others = [padded(each, 0, cone.added_signs.size) for each, cone in pairs]
            return jnp.concatenate(
                [top + factor.stiffness * rows[0][:size], rows[0][size:], *others]
            )

        def parted(solution: Array, rows: PerCone) -> tuple[Array, PerCone]:
            pieces = split(solution, [cone.size + cone.added_signs.size for cone in cones])
            x, first = pieces[0][:size], pieces[0][size:]
            on_bounds = factor.stiffness * (x - rows[0][:size])
            others = [each[: cone.size] for each, cone in zip(pieces[1:], cones[1:], strict=True)]
            return x, [jnp.concatenate([on_bounds, first]), *others]

        columns = [joined(*right) for right in rights]
        given = columns[0] if len(rights) == 1 else jnp.stack(columns, axis=1)
        solved = self.factorisation.solve(factor.of_matrix, given).reshape(-1, len(rights))
        return [parted(solved[:, i], rows) for i, (_, rows) in enumerate(rights)]
