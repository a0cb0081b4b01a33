"""A first-order method for problems too large to factorise."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._methods import conjugate
from jaxcfp._methods.base import Method, Step
from jaxcfp._methods.line_search import backtrack
from jaxcfp._methods.simultaneous import projection_multipliers
from jaxcfp._problem.cuts import Cut
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class Extrapolated(Method):
    """Simultaneous projections, lengthened to the cut that they add up to, with momentum.

    With y = max(f, 0)/‖g‖², every feasible z has Σ yᵢ(fᵢ + gᵢ·(z − x)) ≤ 0. A step projects x onto
    the intersection of that cut and the one that the last step ended on. When all constraints
    are linear it follows conjugate directions on Σ yᵢfᵢ instead, which also settle, at a
    least-squares point, when there is no solution. It forms no Jacobian.
    """

    _all_gradients: ClassVar[bool] = False
    _differentiable: ClassVar[bool] = False
    _keeps_to_box: ClassVar[bool] = True

    def _default_steps(self, instance: Instance) -> int:
        return 5000

    def init(self, problem: FlatProblem, point: Point) -> Any:
        if problem.linear:
            return conjugate.init(problem, point)
        return jnp.zeros_like(point.x), problem.empty_cut()

    def step(self, problem: FlatProblem, point: Point, state: Any, k: Array) -> Step:
        if problem.linear:
            return conjugate.step(problem, point, state, k)
        last_normal, last_cut = state
        y = projection_multipliers(point.values, problem.rough_norms(point))
        y = y / y.max()
        normal, cut = problem.jacobian(point).rmatvec(y), problem.cut(point, y)
        height = y @ jnp.maximum(point.values, 0)

        # x lies on the last cut. Where the new step would cross back over it, slide along it.
        carried = jnp.maximum(-normal @ last_normal, 0) / positive_or_one(last_normal @ last_normal)
        direction = normal + carried * last_normal
        cut = cut.plus(_scaled(last_cut, carried))
        squared = direction @ direction
        cancelled = squared <= jnp.square(64 * jnp.finfo(y.dtype).eps) * (normal @ normal)
        length = jnp.where(cancelled, 0, height / positive_or_one(squared))
        share = jnp.ones_like(length)
        if problem.has_callables:
            share = backtrack(problem, point.x, -length * direction, lambda *_: jnp.bool_(True))
        x = point.x - share * length * direction
        # A shortened step does not end on its cut, so it leaves no momentum.
        kept = jnp.where(share == 1, length, 0)
        state = kept * direction, _scaled(cut, jnp.where(cancelled, 1, kept))
        return Step(x, state, stalled=cancelled | (x == point.x).all())

    def _moved(self, problem: FlatProblem, point: Point, state: Any) -> Any:
        fresh = self.init(problem, point)
        if not problem.linear:
            return fresh
        return fresh._replace(boldness=state.boldness, reviewed=state.reviewed, cut=state.cut)

    def _review(self, problem: FlatProblem, point: Point, state: Any, summed: Cut) -> Any:
        return state, state.cut if problem.linear else state[1]


def _scaled(cut: Cut, factor: Array) -> Cut:
    scaled = jax.tree.map(lambda part: factor * part, cut)
    return scaled._replace(epsilons=jnp.where(factor > 0, cut.epsilons, 0))
