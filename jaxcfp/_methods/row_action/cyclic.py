"""Algorithm 2.1 of the paper."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcfp._methods.base import Step
from jaxcfp._methods.row_action.groups import require_each
from jaxcfp._methods.row_action.visits import RowAction, as_relaxation, relaxed
from jaxcfp._methods.schedule import Schedule, staged_schedule, value_at
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class Cyclic(RowAction):
    """Project onto one constraint after another: x ← x − α max(fᵢ, 0)/‖gᵢ‖² gᵢ.

    One step is one pass through `order`, which lists positions in `Problem.values`: each at least
    once, and by default in turn. `relaxation` is α, a number in (0, 2) or a schedule `k -> α`.
    """

    relaxation: Any
    order: Array | None

    def __init__(self, relaxation: Schedule = 1.0, order: ArrayLike | None = None) -> None:
        if order is not None:
            with jax.ensure_compile_time_eval():
                order = jnp.asarray(order)
            if order.ndim != 1 or (order.size and not jnp.issubdtype(order.dtype, jnp.integer)):
                raise TypeError("order must be a sequence of integers, such as [2, 0, 1].")
        self._assign(relaxation=as_relaxation(relaxation), order=order)

    def _staged(self, instance: Instance) -> Self:
        require_each("order", self.order, instance.count)
        return self._replace(relaxation=staged_schedule("relaxation", self.relaxation))

    def step(self, problem: FlatProblem, point: Point, state: None, k: Array) -> Step:
        visitor, relaxation = self._visitor(problem), value_at(self.relaxation, k, problem.dtype)
        order = jnp.arange(problem.count) if self.order is None else self.order
        whole = 0, len(order), len(order)
        trail = visitor.along(visitor.start(point.x), order, whole, relaxed(relaxation))
        return Step(trail.x, cut=visitor.cut(point, trail))
