"""Answers from code that is not jaxcfp's: Clarabel, and checks in NumPy. Tests use them too."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from bench.families import Data


class Cones(NamedTuple):
    """b − Ax lies in a nonnegative cone of `flat` rows and then `curved` second-order cones.

    Adding t·`lift` to b relaxes every constraint by t.
    """

    A: Any
    b: np.ndarray
    lift: np.ndarray
    flat: int
    curved: int

    @classmethod
    def of(cls, data: Data) -> "Cones":
        """‖Rx‖² ≤ s is ‖(2Rx, s − 1)‖ ≤ s + 1, with RᵀR = U and s = −v·x − c."""
        n, m = len(data.lower), len(data.c)
        roots = np.linalg.cholesky(data.U + 1e-14 * np.eye(n)).swapaxes(1, 2)
        blocks = np.concatenate([data.v[:, None], data.v[:, None], -2 * roots], axis=1)
        sides = np.column_stack([1 - data.c, -1 - data.c, np.zeros((m, n))])
        A = np.concatenate([np.eye(n), -np.eye(n), data.A, blocks.reshape(-1, n)])
        b = np.concatenate([data.upper, -data.lower, data.b, sides.ravel()])
        flat = 2 * n + len(data.b)
        lift = np.concatenate([np.ones(flat), np.tile(np.arange(n + 2) < 2, m)])
        return cls(sp.csc_matrix(A), b, lift, flat, m)

    def solve(self, P: Any, q: np.ndarray, A: Any, **options: Any) -> Any:
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, "max_threads": 1, **options}.items():
            setattr(settings, name, value)
        curved = [clarabel.SecondOrderConeT(self.A.shape[1] + 2)] * self.curved
        cones = [clarabel.NonnegativeConeT(self.flat), *curved]
        return clarabel.DefaultSolver(P, q, A, self.b, cones, settings).solve()


TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
# Far from the origin the cones lose digits, so Clarabel solves again around its first answer.
_PASSES = 2


def least_envelope(data: Data) -> tuple[float, float]:
    """Clarabel's min maxᵢ fᵢ(x): its dual bound, and the envelope at its point."""
    n = len(data.lower)
    x = np.zeros(n)
    for _ in range(_PASSES):
        cones = Cones.of(data.centred(x))
        A = sp.hstack([cones.A, sp.csc_matrix(-cones.lift[:, None])], format="csc")
        solution = cones.solve(sp.csc_matrix((n + 1, n + 1)), np.eye(n + 1)[n], A, **TIGHT)
        x = x + solution.x[:n]
    return solution.obj_val_dual, data.values(x).max()


def nearest_point(data: Data, point: np.ndarray) -> np.ndarray:
    x, identity = np.zeros(len(point)), sp.identity(len(point), format="csc")
    for _ in range(_PASSES):
        cones = Cones.of(data.centred(x))
        x = x + cones.solve(identity, x - point, cones.A, **TIGHT).x
    return x


def excludes_box(normal: Any, offset: Any, lower: Any, upper: Any) -> bool:
    """Whether no point of a finite box has normal·z + offset ≤ 0."""
    normal = np.asarray(normal, np.float64)
    return bool(np.minimum(normal * lower, normal * upper).sum() + float(offset) > 0)


def follows_from(data: Data, multipliers: Any, normal: Any, offset: Any) -> float:
    """min over the box of Σ yᵢfᵢ(z) − (normal·z + offset), for the rows outside the box.

    A cut is a consequence of the constraints when this is not negative.
    """
    from scipy.optimize import minimize

    n, m = len(data.lower), len(data.c)
    y, w = np.split(np.asarray(multipliers, np.float64)[n:], [m])
    U = np.tensordot(y, data.U, 1)
    v, c = y @ data.v + w @ data.A - np.asarray(normal), y @ data.c - w @ data.b - float(offset)
    gap = lambda z: ((U @ z + v) @ z + c, 2 * U @ z + v)
    bounds, exact = list(zip(data.lower, data.upper, strict=True)), {"ftol": 0, "gtol": 1e-12}
    return minimize(gap, data.lower, jac=True, bounds=bounds, options=exact).fun
