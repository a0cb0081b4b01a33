"""Algorithm 2.2 of the paper."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcfp._core.checks import as_weights, normalized_weights
from jaxcfp._methods.base import Method, Step
from jaxcfp._methods.schedule import Schedule, as_schedule, staged_schedule, value_at
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


def projection_multipliers(values: Array, norms: Array) -> Array:
    """max(f, 0)/‖g‖², so that x − y·g is the subgradient projection.

    A violated row with g = 0 moves nothing but keeps a multiplier: it is a proof by itself.
    """
    norms = jnp.where(norms == 0, 1, norms)
    return jnp.where(values > 0, values, 0) / norms / norms


class Simultaneous(Method):
    """Average the subgradient projections: x ← x − α Σᵢ wᵢ max(fᵢ, 0)/‖gᵢ‖² gᵢ.

    `relaxation` is α, a number in (0, 2) or a schedule `k -> α`. `weights` has one entry per
    constraint and is scaled to sum to 1; None means equal weights.
    """

    relaxation: Any
    weights: Array | None

    def __init__(self, relaxation: Schedule = 1.0, weights: ArrayLike | None = None) -> None:
        self._assign(
            relaxation=as_schedule("relaxation", relaxation, lambda a: 0 < a < 2, "0 < α < 2"),
            weights=None if weights is None else as_weights(weights),
        )

    def _staged(self, instance: Instance) -> Self:
        return self._replace(relaxation=staged_schedule("relaxation", self.relaxation))

    def step(self, problem: FlatProblem, point: Point, state: None, k: Array) -> Step:
        return averaged_step(
            problem, point, value_at(self.relaxation, k, problem.dtype), self.weights
        )


def averaged_step(
    problem: FlatProblem, point: Point, relaxation: Array, weights: Array | None
) -> Step:
    shares = problem.spread(normalized_weights(weights, problem.count, problem.dtype))
    y = relaxation * shares * projection_multipliers(point.values, problem.gradient_norms(point))
    return Step(point.x - problem.jacobian(point).rmatvec(y), cut=problem.cut(point, y))
