"""The nearest safe input, among barrier rows that are nearly parallel, repeated or vanishing."""

from typing import Any

import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import COUPLED


class Safety(Family):
    sizes = (2, 5, 12)
    objective = COUPLED

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        A = generator.normal(size=(size + 1, size))
        b = generator.normal(size=size + 1) + 0.5
        first, second = generator.integers(len(b), size=(2, size))
        tilt = log_uniform(generator, 1e-5, 1e-1, (size, 1)) * generator.normal(
            size=(size, size + 1)
        )
        A = np.vstack([A, A[first] + tilt[:, 1:], A[second], generator.normal(size=(2, size))])
        b = np.concatenate([b, b[first] + tilt[:, 0], b[second], [1e9, 0]])
        # Powers of two, so that repeated rows stay so.
        scales = 2.0 ** generator.integers(-9, 10, len(b))
        scales[-2:] = 1e-9, 0
        limit = log_uniform(generator, 0.5, 20)
        return Case.of(
            {
                "A": scales[:, None] * A,
                "b": scales * b,
                "limit": limit,
                "point": limit * generator.normal(size=size),
            },
            point=limit * generator.normal(size=size),
            b=scales * (A @ generator.normal(size=size)),
            limit=limit,
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            cfp.Halfspaces(data["A"], data["b"]), cfp.Box(-data["limit"], data["limit"])
        )

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(lambda u: data["A"] @ u - data["b"], lambda u: abs(u) - data["limit"])

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        return [], [data["A"] @ x - data["b"], x - data["limit"], -x - data["limit"]]
