"""Portfolios with limits on their risk, their turnover, and their mean loss in bad scenarios."""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import WEIGHTED


class Trading(Family):
    sizes = (5, 20, 100)
    objective = WEIGHTED
    verdict_calls = ("solve",)

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        factors = 0.1 * generator.normal(size=(size, 3))
        specific = generator.uniform(0.05, 0.2, size)
        returns = generator.normal(size=(40, 3)) @ factors.T + specific * generator.normal(
            size=(40, size)
        )
        held = (
            generator.dirichlet(np.ones(size)) * (generator.random(size) < 0.7)
            + np.eye(size)[0] / size
        )
        held /= held.sum()
        risk = np.hypot(np.linalg.norm(held @ factors), np.linalg.norm(specific * held))
        loss = np.sort(-returns @ held)[-4:].mean()
        limits = np.array([risk, loss, 1]) * log_uniform(generator, [0.7, 0.7, 0.05], [1.5, 1.5, 1])
        point = np.round(held + 2 * generator.normal(size=size) / size, generator.choice([2, 9]))
        data = {"factors": factors, "specific": specific, "returns": returns, "held": held}
        return Case.of(
            {**data, "limits": limits, "point": point},
            point=generator.normal(size=size) / size**0.5,
            limits=0.1 * limits * generator.normal(size=3),
            returns=0.01 * generator.normal(size=returns.shape),
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        factors, specific, limits = data["factors"], data["specific"], data["limits"]
        return cfp.Problem(
            cfp.Box(0, np.inf),
            cfp.Equal(lambda x: x.sum() - 1),
            lambda x: (
                jnp.sqrt(((x @ factors) ** 2).sum() + ((specific * x) ** 2).sum()) - limits[0]
            ),
            lambda x: jax.lax.top_k(-data["returns"] @ x, 4)[0].mean() - limits[1],
            lambda x: jnp.abs(x - data["held"]).sum() - limits[2],
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        risk = cp.norm(cp.hstack([x @ data["factors"], cp.multiply(data["specific"], x)]))
        used = risk, cp.sum_largest(-data["returns"] @ x, 4) / 4, cp.norm1(x - data["held"])
        return [cp.sum(x) - 1], [-x, cp.hstack(used) - data["limits"]]
