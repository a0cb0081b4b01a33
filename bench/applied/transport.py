"""Transport plans with given sums. One sum is redundant, and most entries end at zero."""

from typing import Any

import cvxpy as cp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import GAIN
from bench.planted import with_sums


class Transport(Family):
    sizes = (4, 12, 30)
    objective = GAIN
    verdict_calls = ("solve",)

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        shape, unit = (size, size + 1), 2.0 ** generator.integers(-6, 4)
        plan = log_uniform(generator, 1e-2, 1, shape) * (generator.random(shape) < 0.6)
        plan[generator.integers(size)] *= generator.random() < 0.7
        excess = generator.choice([0, 0, 0, 0, 0.25])
        point = np.round(generator.normal(size=shape), generator.choice([0, 9, 9]))
        moved = plan * generator.normal(size=shape)
        sums = {"rows": unit * plan.sum(1), "columns": unit * (plan.sum(0) + excess)}
        return Case.of(
            {**sums, "point": unit * point * generator.choice([0.1, 1, 10])},
            point=unit * generator.normal(size=shape),
            rows=unit * moved.sum(1),
            columns=unit * moved.sum(0),
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return with_sums(data["rows"], data["columns"])

    def as_callables(self, data: Data) -> cfp.Problem:
        sums = cfp.Equal(lambda X: (X.sum(1) - data["rows"], X.sum(0) - data["columns"]))
        return cfp.Problem(lambda X: -X, sums)

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        return [cp.sum(x, axis=1) - data["rows"], cp.sum(x, axis=0) - data["columns"]], [-x]
