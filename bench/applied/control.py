"""A cart and pole over `size` steps, from a given state to rest. Some starts cannot be saved."""

from typing import Any

import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import WEIGHTED


class Control(Family):
    sizes = (10, 30, 60)
    objective = WEIGHTED

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        dt, fall = generator.uniform(1.5, 3) / size, generator.uniform(5, 25)
        A = np.eye(4) + dt * np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, fall, 0]])
        B = dt * np.array([[0], [1], [0], [-2]])
        states = np.kron(np.eye(size, size + 1), A) - np.eye(4 * size, 4 * size + 4, 4)
        dynamics = np.hstack([states, np.kron(np.eye(size), B)])

        limits = np.array([2, 3, 0.5, 3])
        upper = np.concatenate([np.tile(limits, size + 1), np.full(size, 10.0)])
        lower, start = -upper, limits * generator.uniform(-1, 1, 4) * generator.uniform(0, 0.9)
        lower[:4] = upper[:4] = start
        lower[4 * size : -size] = upper[4 * size : -size] = 0
        point = generator.normal(size=len(upper)) * generator.choice([0, 0.1, 3])
        # Other units for the whole problem.
        unit, moved = log_uniform(generator, 0.05, 20), generator.normal(size=len(upper))
        return Case.of(
            {"A": dynamics, "lower": unit * lower, "upper": unit * upper, "point": unit * point},
            point=unit * generator.normal(size=len(upper)),
            lower=unit * lower * moved,
            upper=unit * upper * moved,
            A=0.01 * dynamics * generator.normal(size=dynamics.shape),
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return cfp.Problem(cfp.Hyperplanes(data["A"], 0), cfp.Box(data["lower"], data["upper"]))

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            cfp.Equal(lambda x: data["A"] @ x), lambda x: (data["lower"] - x, x - data["upper"])
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        return [data["A"] @ x], [data["lower"] - x, x - data["upper"]]
