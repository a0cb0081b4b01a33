"""The conditions of a central point, ∇f + Gᵀy = 0 and v + μy⁻¹ = 0, linearised.

Their matrix is the symmetric [P, Gᵀ; G, −H], where H is the Nesterov-Todd scaling there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcfp._linalg.krylov import conjugate_residual
from jaxcfp._program.program import Hessian, Program
from jaxcfp._program.sides import Sides
from jaxcfp._solvers.interior_point.face import LEAST_GAIN, SHIFT
from jaxcfp._solvers.interior_point.iterate import Iterate
from jaxcfp._solvers.interior_point.kkt import Factor, KKTMatrix


class CentralFactor(NamedTuple):
    """All the numbers of the system."""

    P: Hessian
    A: Array
    bounds: tuple[Array, Array]
    scalings: list[Any]
    factor: Factor

    @classmethod
    def of(cls, program: Program, kkt: KKTMatrix, at: Iterate, data_type: Any) -> "CentralFactor":
        P, A = program.hessian(at.x, program.each("net", at.y)), at.at.jacobian
        scalings, sides = program.each("scaling", at.s, at.y), program.cones[0]
        assert isinstance(sides, Sides)
        factor = kkt.factor(program, P, A, scalings, SHIFT[data_type], SHIFT[data_type])
        return cls(P, A, (sides.lower, sides.upper), scalings, factor)


class CentralSystem:
    """On vectors that hold x and then y, in each cone's own layout.

    Its rows are multiplied by `weights`, so that a distant side counts by its multiplier.
    """

    def __init__(self, program: Program, kkt: KKTMatrix, numbers: CentralFactor) -> None:
        self.program, self.kkt, self.numbers = program, kkt, numbers
        x, dtype = jnp.ones_like(numbers.P.diagonal), numbers.A.dtype
        ones = program.each("spread", [jnp.ones(cone.size, dtype) for cone in program.cones])
        of_sides = jnp.abs(ones[0]) / (1 + numbers.scalings[0].ratio)
        self.weights, self._parts = ravel_pytree((x, [of_sides, *ones[1:]]))

    def apply(self, w: Array) -> Array:
        program, (P, A, _, scalings, _), (x, ys) = self.program, self.numbers, self._parts(w)
        top = program.curved(P, x) + program.rmatvec(A, program.each("net", ys))
        Gx, Hy = program.each("spread", program.matvec(A, x)), program.each("applied", scalings, ys)
        return self.weights * ravel_pytree((top, list(map(jnp.subtract, Gx, Hy))))[0]

    def roughly_solved(self, right: Array) -> Array:
        program, scalings = self.program, self.numbers.scalings
        top, rows = self._parts(jnp.where(self.weights > 0, right / self.weights, 0))
        condensed = top, program.each("condensed", scalings, rows)
        ((x, ys),) = self.kkt.solve(program, self.numbers.factor, condensed)
        return ravel_pytree((x, program.each("expanded", scalings, rows, ys)))[0]

    def solve(self, right: Array, enough: Array, data_type: Any, most: int) -> tuple[Array, Array]:
        """The solution, or else a fit by least squares, and its residual."""
        limits = enough, LEAST_GAIN[data_type], SHIFT[data_type], most
        return conjugate_residual(self.apply, self.roughly_solved, right, *limits)
