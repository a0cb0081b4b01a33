"""ART3+, by Herman and Chen (2008)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import entry
from jaxcfp._methods.base import Step
from jaxcfp._methods.row_action.visits import RowAction
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class ART3(RowAction):
    """Reflect x in each violated side or, from over half a slab's width away, go to its middle.

    So it ends exactly inside a set that has an interior, also with `tol=0`. A step is a pass over
    the rows that the last pass found violated, or over all if it found none. Rows must be linear.
    """

    def _staged(self, instance: Instance) -> Self:
        for i, traits in enumerate(instance.traits):
            if not traits.linear:
                raise ValueError(
                    f"ART3 takes only linear rows, but constraint {i} is {traits.words}. "
                    "Use Cyclic(), Blocks or Strings."
                )
        return self

    def init(self, problem: FlatProblem, point: Point) -> Array:
        return jnp.ones(problem.count, bool)

    def step(self, problem: FlatProblem, point: Point, state: Array, k: Array) -> Step:
        visitor, listed = self._visitor(problem), state | ~state.any()
        # The least value of a two-sided row is that in its middle.
        depths = -problem.floors()

        def reflected(row: Array, value: Array) -> Array:
            return jnp.where(value > 0, value + jnp.clip(entry(depths, row), 0, value), 0)

        (order,) = jnp.nonzero(listed, size=problem.count)
        span = 0, listed.sum(dtype=jnp.int32), problem.count
        trail = visitor.along(visitor.start(point.x), order, span, reflected)
        return Step(trail.x, trail.sums.any(axis=1), visitor.cut(point, trail))
