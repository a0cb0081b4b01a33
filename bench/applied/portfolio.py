"""Long-only portfolios with a limit on their variance under a factor model."""

from typing import Any

import cvxpy as cp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import GAIN


class Portfolio(Family):
    sizes = (5, 20, 200)
    objective = GAIN

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        factors = 0.1 * generator.normal(size=(size, max(2, size // 10)))
        covariance = factors @ factors.T + np.diag(generator.uniform(0.005, 0.05, size))
        covariance *= log_uniform(generator, 0.1, 1e3)
        least = 1 / np.linalg.inv(covariance).sum()
        point = generator.dirichlet(np.full(size, 0.3)) + generator.normal(size=size) / size
        # Ties, and weights that sit exactly on their bound.
        point = np.round(point * (generator.random(size) < 0.8), generator.choice([1, 2, 9]))
        limit = least * log_uniform(generator, 0.8, 10)
        return Case.of(
            {"covariance": covariance, "limit": limit, "budget": 1, "point": point},
            point=generator.normal(size=size) / size**0.5,
            covariance=np.diag(np.diag(covariance) * generator.normal(size=size)),
            limit=limit,
            budget=0.1,
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            cfp.Box(0, 1),
            cfp.Hyperplanes(np.ones(len(data["point"]), data["point"].dtype), data["budget"]),
            cfp.Quadratics(data["covariance"], 0, -data["limit"]),
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        budget = cfp.Equal(lambda x: x.sum() - data["budget"])
        return cfp.Problem(
            lambda x: -x, budget, lambda x: x @ data["covariance"] @ x - data["limit"]
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        risk = cp.sum_squares(np.linalg.cholesky(data["covariance"]).T @ x)
        return [cp.sum(x) - data["budget"]], [-x, x - 1, risk - data["limit"]]
