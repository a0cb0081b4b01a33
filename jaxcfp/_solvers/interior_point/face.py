"""The KKT conditions ∇f + Gᵀy = 0 and v = Π(v + y), linearised on one face of the cones.

Their matrix is J = [P, Gᵀ; (I − D)G, −D], with D the derivative of the projection Π. That is
diag(I, I − D) times the KKT matrix with H = D/(I − D), whose factor is the preconditioner.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._linalg.krylov import conjugate_residual
from jaxcfp._program.program import Hessian, PerCone, Program
from jaxcfp._solvers.interior_point.kkt import REGULARIZATION, Factor, KKTMatrix

# By the type of the user's data. Rows are taken to be dependent if their least singular value is
# below the root of the product of these two: what rounding to that type could have left of zero.
SHIFT = {np.dtype(np.float32): 1e-7, np.dtype(np.float64): REGULARIZATION}
LEAST_GAIN = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-6}
# With this gain, refinement does not undo a damping.
_DAMPED_GAIN = 0.03


class FaceFactor(NamedTuple):
    """All the numbers of the system."""

    P: Hessian
    A: Array
    faces: PerCone
    scalings: list[Any]
    factor: Factor
    shift: Array

    @classmethod
    def of(
        cls,
        model: Program,
        kkt: KKTMatrix,
        faces: PerCone,
        data_type: Any,
        damping: Array | float = 0,
    ) -> "FaceFactor":
        """For a quadratic program whose x and y are of one size."""
        P, scalings = model.hessian(model.q, []), model.each("face_scaling", faces)
        shift = jnp.maximum(np.float64(SHIFT[data_type]), damping)
        factor = kkt.factor(model, P, model.A, scalings, shift, shift)
        return cls(P, model.A, faces, scalings, factor, shift)


class FaceSystem:
    """On vectors that hold x and then y. Of the `program`, only the patterns count."""

    def __init__(
        self, program: Program, kkt: KKTMatrix, numbers: FaceFactor, transposed: bool = False
    ) -> None:
        self.program, self.kkt, self.numbers, self.transposed = program, kkt, numbers, transposed
        zeros = [jnp.zeros(cone.size, numbers.A.dtype) for cone in program.cones]
        along = lambda values: program.each("complementarity", values, zeros, numbers.faces)
        # I − D
        self.normal_part = jax.linearize(along, zeros)[1]

    def _parts(self, w: Array) -> tuple[Array, PerCone]:
        size = self.numbers.P.diagonal.size
        return w[:size], self.program.by_cone(w[size:])

    def _amplified(self, ys: PerCone) -> PerCone:
        """(I + H)y, which is about (I − D)⁻¹y."""
        return list(map(jnp.add, ys, self.program.each("face_applied", self.numbers.scalings, ys)))

    def apply(self, w: Array) -> Array:
        program, (P, A, *_), (x, ys) = self.program, self.numbers, self._parts(w)
        Gx = program.matvec(A, x)
        if self.transposed:
            multipliers = self.normal_part(ys)
            rows = [v + held - y for v, held, y in zip(Gx, multipliers, ys, strict=True)]
        else:
            multipliers, held = ys, self.normal_part(list(map(jnp.add, Gx, ys)))
            rows = list(map(jnp.subtract, held, ys))
        return jnp.concatenate([program.curved(P, x) + program.rmatvec(A, multipliers), *rows])

    def roughly_solved(self, right: Array) -> Array:
        top, rows = self._parts(right)
        rows = rows if self.transposed else self._amplified(rows)
        ((x, ys),) = self.kkt.solve(self.program, self.numbers.factor, (top, rows))
        return jnp.concatenate([x, *(self._amplified(ys) if self.transposed else ys)])

    def solve(
        self, right: Array, enough: Array, data_type: Any, most: int, is_damped: bool = False
    ) -> tuple[Array, Array]:
        """The solution, or else a fit by least squares, and its residual."""
        gain = _DAMPED_GAIN if is_damped else LEAST_GAIN[data_type]
        return conjugate_residual(
            self.apply, self.roughly_solved, right, enough, gain, self.numbers.shift, most
        )
