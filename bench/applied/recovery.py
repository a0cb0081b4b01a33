"""Sparse recovery: few measurements, and a ball in a norm that favours the true signal."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import ELASTIC

NORMS = {
    "l1": (lambda x: jnp.abs(x).sum(), cp.norm1),
    "group": (
        lambda x: jnp.linalg.norm(x[: len(x) // 2 * 2].reshape(-1, 2), axis=1).sum(),
        lambda x: cp.sum(cp.norm(cp.reshape(x[: x.size // 2 * 2], (-1, 2), order="C"), axis=1)),
    ),
    "variation": (lambda x: jnp.abs(jnp.diff(x)).sum(), cp.tv),
}


class Recovery(Family):
    """With `noise`, the measurements need only be met to within a distance."""

    sizes = (12, 60, 200)
    objective = ELASTIC
    verdict_calls = ("solve",)

    def __init__(self, norm: str, noise: bool) -> None:
        self.norm, self.noise = norm, noise

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        unit, A = log_uniform(generator, 0.03, 10), generator.normal(size=(size // 4, size))
        signal = np.zeros(size)
        signal[generator.choice(size, 1 + size // 25, replace=False)] = unit * generator.normal(
            size=1 + size // 25
        )
        signal = np.cumsum(signal) if self.norm == "variation" else signal
        limit = (
            NORMS[self.norm][1](cp.Constant(signal)).value * generator.choice([0.6, 1.02, 1.1, 1.5])
            + 1e-3
        )
        point = unit * generator.normal(size=size) * generator.choice([0, 0.3, 1])
        return Case.of(
            {"A": A, "b": A @ signal, "limit": limit, "distance": 0.1 * unit, "point": point},
            point=unit * generator.normal(size=size),
            b=0.1 * unit * generator.normal(size=len(A)),
            limit=0.1 * limit,
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        misfit = lambda x: data["A"] @ x - data["b"]
        fitted = (
            (lambda x: jnp.linalg.norm(misfit(x)) - data["distance"])
            if self.noise
            else cfp.Equal(misfit)
        )
        return cfp.Problem(fitted, lambda x: NORMS[self.norm][0](x) - data["limit"])

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        misfit, small = data["A"] @ x - data["b"], NORMS[self.norm][1](x) - data["limit"]
        return (
            ([], [cp.norm(misfit) - data["distance"], small]) if self.noise else ([misfit], [small])
        )
