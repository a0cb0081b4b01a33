"""Algorithm 2.4 of the paper."""

from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxcfp._core.checks import as_weights
from jaxcfp._methods.base import Method, Step
from jaxcfp._methods.schedule import Schedule, as_schedule, staged_schedule, value_at
from jaxcfp._methods.simultaneous import averaged_step
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class Steered(Method):
    """`Simultaneous` with the vanishing relaxation σₖ = sigma/(k + 1).

    A schedule given as `sigma` is σₖ itself.
    """

    sigma: Any
    weights: Array | None

    def __init__(self, sigma: Schedule = 1.0, weights: ArrayLike | None = None) -> None:
        self._assign(
            sigma=as_schedule("sigma", sigma, lambda s: 0 < s < 2, "0 < σ < 2"),
            weights=None if weights is None else as_weights(weights),
        )

    def _staged(self, instance: Instance) -> Self:
        return self._replace(sigma=staged_schedule("sigma", self.sigma))

    def step(self, problem: FlatProblem, point: Point, state: None, k: Array) -> Step:
        sigma = value_at(self.sigma, k, problem.dtype)
        if not callable(self.sigma):
            sigma = sigma / (k + 1).astype(problem.dtype)
        return averaged_step(problem, point, sigma, self.weights)
