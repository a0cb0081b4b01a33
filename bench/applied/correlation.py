"""Correlation matrices nearest to spoiled ones, some with an entry fixed where none can have it."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import WEIGHTED
from bench.planted import semidefinite


class Correlation(Family):
    sizes = (3, 7, 14)
    objective = WEIGHTED
    verdict_calls = ("solve",)

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        factors = generator.normal(size=(size, generator.integers(1, size + 1)))
        noise, turn = generator.normal(size=(2, size, size))
        G = np.corrcoef(np.hstack([factors, -factors])) + log_uniform(generator, 1e-2, 3) * (
            noise + noise.T
        )
        variances = (
            np.ones(size) if generator.random() < 0.7 else log_uniform(generator, 0.03, 30, size)
        )
        fixed = np.sqrt(variances[0] * variances[1]) * generator.uniform(-1.15, 1.15)
        return Case.of(
            {
                "variances": variances,
                "fixed": fixed,
                "point": np.round(G, generator.choice([1, 9])),
            },
            point=turn + turn.T,
            variances=0.1 * variances * generator.normal(size=size),
            fixed=0.1 * fixed,
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            cfp.FromProjection(semidefinite),
            cfp.Equal(lambda X: (jnp.diag(X) - data["variances"], X[0, 1] - data["fixed"])),
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            lambda X: -jnp.linalg.eigvalsh(X)[0],
            self.built_in(data).constraints[1],
            cfp.Equal(lambda X: X - X.T),
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        equal = [cp.diag(x) - data["variances"], x[0, 1] - data["fixed"], (x - x.T) / 2]
        return equal, [cp.lambda_max(-(x + x.T) / 2)]
