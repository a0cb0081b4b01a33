"""Lyapunov inequalities, and norm balls around matrices with repeated singular values."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import TRACE, WEIGHTED


class Lyapunov(Family):
    """About two systems in five are unstable, and have no such function."""

    sizes = (2, 4, 8)
    objective = TRACE
    verdict_calls = ("solve",)

    def __init__(self, discrete: bool) -> None:
        self.discrete = discrete

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        A, G, turn = generator.normal(size=(3, size, size))
        growth = generator.choice([-1, -1, -1, 1, 1]) * log_uniform(generator, 0.03, 0.6)
        poles = np.linalg.eigvals(A)
        if self.discrete:
            A *= (1 + growth) / np.abs(poles).max()
        else:
            A += (growth - poles.real.max()) * np.eye(size)
        point = np.eye(size) + (G + G.T) * generator.choice([0, 1])
        return Case.of({"A": A, "point": point}, point=turn + turn.T, A=0.01 * G)

    def _decay(self, A: Any, P: Any) -> Any:
        return A.T @ P @ A - P if self.discrete else A.T @ P + P @ A

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            lambda P: jnp.linalg.eigvalsh(self._decay(data["A"], (P + P.T) / 2))[-1] + 1,
            lambda P: 1 - jnp.linalg.eigvalsh(P)[0],
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        P = (x + x.T) / 2
        decay = self._decay(data["A"], P)
        return [], [cp.lambda_max((decay + decay.T) / 2) + 1, cp.lambda_max(-P) + 1]


class NormBalls(Family):
    sizes = (2, 5, 10)
    objective = WEIGHTED
    verdict_calls = ("solve",)

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        unit, shape = log_uniform(generator, 0.01, 30), (size, size + 2)
        left, _, right = np.linalg.svd(generator.normal(size=shape), full_matrices=False)
        values = unit * generator.choice([0, 1, 1, 2, 3, 3], size) + unit * np.eye(size)[0]
        limits = np.array([values.sum(), values.max(), values.max()]) * generator.uniform(
            [0.2, 0.3, 0], [1.1, 1.2, 0.4]
        )
        return Case.of(
            {"limits": limits, "point": (left * values) @ right},
            point=unit * generator.normal(size=shape),
            limits=0.1 * limits * generator.normal(size=3),
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            lambda X: jnp.linalg.norm(X, "nuc") - data["limits"][0],
            lambda X: jnp.linalg.norm(X, 2) - data["limits"][1],
            lambda X: data["limits"][2] - X[0, 0],
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        nuclear, spectral, corner = data["limits"]
        return [], [cp.normNuc(x) - nuclear, cp.sigma_max(x) - spectral, corner - x[0, 0]]
