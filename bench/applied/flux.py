"""Metabolic fluxes: the nearest steady state to an optimal one, after a reaction is knocked out."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

import jaxcfp as cfp
from bench.applied.family import Case, Data, Family, log_uniform
from bench.applied.objectives import ABSOLUTE


class Flux(Family):
    sizes = (12, 40, 100)
    objective = ABSOLUTE

    def draw(self, generator: np.random.Generator, size: int) -> Case:
        rows, repeated = size * 3 // 5, max(2, size // 10)
        S = np.zeros((rows, size))
        for column in S.T:
            touched = generator.choice(rows, generator.integers(1, 4), replace=False)
            column[touched] = generator.choice([-2, -1, -1, 1, 1, 2], len(touched))
        biomass = generator.choice(rows, max(2, rows // 5), replace=False)
        S[:, -1], S[biomass, -1] = 0, -log_uniform(generator, 0.05, 60, len(biomass))
        first, second = generator.integers(rows, size=(2, repeated))
        S = np.vstack([S, S[first] + generator.integers(2, size=(repeated, 1)) * S[second]])

        lower, upper = generator.choice([0.0, -1000.0], size), np.full(size, 1000.0)
        lower[-1] = 0
        gain = np.eye(size)[-1] + 1e-3 * generator.normal(size=size)
        best = linprog(-gain, A_eq=S, b_eq=0 * S[:, 0], bounds=np.column_stack([lower, upper]))
        point = best.x * generator.choice([1, 1, 0.1, 0.01])
        knocked_out = np.argmax((point != 0) + generator.random(size))
        lower[knocked_out] = upper[knocked_out] = 0
        # At a large vertex there is seldom a derivative, so some points are measured with noise.
        point += generator.normal(size=size) * np.abs(point).max() * generator.choice([0, 0, 0.01])
        return Case.of(
            {"S": S, "lower": lower, "upper": upper, "point": point},
            point=generator.normal(size=size) * np.abs(point).max(initial=1),
            lower=lower * generator.normal(size=size),
            upper=upper * generator.normal(size=size),
        )

    def built_in(self, data: Data) -> cfp.Problem:
        return cfp.Problem(cfp.Hyperplanes(data["S"], 0), cfp.Box(data["lower"], data["upper"]))

    def as_callables(self, data: Data) -> cfp.Problem:
        return cfp.Problem(
            cfp.Equal(lambda x: data["S"] @ x), lambda x: (data["lower"] - x, x - data["upper"])
        )

    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        return [data["S"] @ x], [data["lower"] - x, x - data["upper"]]
