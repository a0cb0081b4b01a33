"""What a family of problems supplies."""

import abc
from typing import Any, NamedTuple

import numpy as np

import jaxcfp as cfp
from bench.applied.objectives import Objective

Data = dict[str, np.ndarray]


class Case(NamedTuple):
    """The arrays of one problem, its `point` among them, and a change that keeps its structure."""

    data: Data
    change: Data

    @classmethod
    def of(cls, data: Data, **changes: Any) -> "Case":
        exact = {name: np.asarray(a, float) for name, a in data.items()}
        return cls(
            exact, {name: np.zeros_like(a) + changes.get(name, 0) for name, a in exact.items()}
        )


class Family(abc.ABC):
    # Three sizes for the benchmark. Tests take the first.
    sizes: tuple[int, int, int]
    objective: Objective
    verdict_calls: tuple[str, ...] = ("solve", "minimax")

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, size: int) -> Case:
        """Cases of one size have arrays of the same shapes."""

    @abc.abstractmethod
    def as_callables(self, data: Data) -> cfp.Problem:
        """A family whose sets jaxcfp has built in also has `built_in`."""

    @abc.abstractmethod
    def for_judge(self, data: Data, x: Any) -> tuple[list[Any], list[Any]]:
        """CVXPY expressions that must be zero, and others that must be at most zero."""

    def cases(self, size: int, count: int, seed: int = 0) -> list[Case]:
        return [self.draw(np.random.default_rng([seed, size, i]), size) for i in range(count)]


def log_uniform(generator: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(generator.uniform(np.log(low), np.log(high), size))
