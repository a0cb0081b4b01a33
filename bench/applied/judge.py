"""The truth about a case, from Clarabel through CVXPY. Nothing here uses jaxcfp."""

import contextlib
import functools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from bench.truth import TIGHT


class Judge:
    """Each question is answered "wrong" only on the evidence of a point that NumPy has checked."""

    def __init__(self, family: Any, data: dict[str, np.ndarray]) -> None:
        self.point, self.x = data["point"], cp.Variable(data["point"].shape)
        self.zero, self.negative = family.for_judge(data, self.x)
        self.cost = family.objective.for_judge(self.x, self.point)
        self.size = max(np.abs(self.point).max(), 1e-3)

    def envelope(self, x: np.ndarray) -> float:
        self.x.value = np.asarray(x, float)
        parts = [np.abs(e.value) for e in self.zero] + [e.value for e in self.negative]
        return max(np.max(part) for part in parts)

    def _minimiser(self, objective: Any, constraints: list[Any]) -> np.ndarray | None:
        for settings in (TIGHT, {}):
            self.x.value = None
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
                cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **settings)
                break
        return self.x.value

    def best(self, objective: Any) -> np.ndarray | None:
        inside = [e == 0 for e in self.zero] + [e <= 0 for e in self.negative]
        x = self._minimiser(objective, inside)
        return x if x is not None and self.envelope(x) <= 1e-8 * max(self.size, 1) else None

    @functools.cached_property
    def nearest(self) -> np.ndarray | None:
        return self.best(cp.sum_squares(self.x - self.point))

    @functools.cached_property
    def least_envelope(self) -> float:
        """The envelope at Clarabel's best point: an upper bound on the least."""
        level = cp.Variable()
        below = [e <= level for e in [*map(cp.abs, self.zero), *self.negative]]
        x = self._minimiser(level, [*below, level >= -1e3 * self.size])
        return np.inf if x is None else self.envelope(x)

    def rounding(self, x: np.ndarray) -> float:
        """About how far rounding in the precision of x can move a value at x."""
        size = np.abs(x).max() * np.finfo(x.dtype).eps
        signs = np.random.default_rng(0).choice([-1, 1], (4, *x.shape))
        at_x, *beside = (self._rows(x.astype(float) + sign * size) for sign in [0, *signs])
        return 4 * np.abs(np.array(beside) - at_x).max()

    def least_tol(self, x: np.ndarray | None, dtype: Any) -> float:
        """Just above how far a tight row moves, when each entry of a solution x is rounded."""
        if x is None:
            return 0.0
        signs = np.random.default_rng(0).choice([-1, 1], (8, *x.shape))
        points = (x + sign * np.abs(x) * np.finfo(dtype).eps for sign in [0, *signs])
        at_x, *beside = map(self._rows, points)
        changes = np.abs(np.array(beside) - at_x).max(0)
        return 1.25 * changes[at_x >= -changes - 1e-8 * max(self.size, 1)].max(initial=0)

    def _rows(self, x: np.ndarray) -> np.ndarray:
        self.x.value = x
        return np.concatenate([np.ravel(e.value) for e in self.zero + self.negative])

    def refutes_point(self, x: np.ndarray, tol: float) -> bool:
        return self.envelope(x) > tol + self.rounding(x)

    def refutes_proof(self) -> bool:
        return self.least_envelope <= 1e-10

    def refutes_nearest(self, x: np.ndarray, accuracy: float) -> bool:
        """x is not Clarabel's point, and is farther from the target."""
        if self.nearest is None:
            return False
        size = max(self.size, np.abs(self.nearest).max())
        gain = np.linalg.norm(x - self.point) - np.linalg.norm(self.nearest - self.point)
        return np.abs(x - self.nearest).max() > accuracy * size and gain > 0

    @functools.cached_property
    def cheapest(self) -> np.ndarray | None:
        return self.best(self.cost)

    def cost_at(self, x: np.ndarray) -> float:
        self.x.value = np.asarray(x, float)
        return float(self.cost.value)

    def refutes_optimum(self, x: np.ndarray, accuracy: float) -> bool:
        """Clarabel's point is cheaper, by more than an error of that share in x would explain."""
        if self.cheapest is None:
            return False
        least, size = self.cost_at(self.cheapest), max(self.size, np.abs(self.cheapest).max())
        signs = np.random.default_rng(0).choice([-1, 1], (4, *x.shape))
        moved = [self.cost_at(self.cheapest + accuracy * size * sign) for sign in [*signs, *-signs]]
        # The signs may all miss a sparse cost, so a point that near is never refuted.
        is_far = np.abs(x - self.cheapest).max() > accuracy * size
        return is_far and self.cost_at(x) > max(moved) + 1e-12 * abs(least)
