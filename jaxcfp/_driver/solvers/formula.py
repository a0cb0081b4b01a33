"""Projection onto a single set that has a formula, in memory linear in the size of x."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._constraints.ball import Ball
from jaxcfp._constraints.function import FromProjection
from jaxcfp._constraints.linear import Box
from jaxcfp._core.derivatives import derivative_of, only_where, undefined_zero
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.loop import drive
from jaxcfp._driver.solvers.base import Answer, Solver
from jaxcfp._driver.task import Task
from jaxcfp._methods.base import Method, Step
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance
from jaxcfp._sets.base import SimpleSet

_MOST_STEPS = 8


def has_formula(instance: Instance) -> bool:
    kinds = [type(constraint) for constraint in instance.constraints]
    return kinds in ([Box], [Ball], [FromProjection])


def _set(problem: FlatProblem, like: Array) -> SimpleSet:
    return problem.blocks[0].terms(like)[0].set


class _State(NamedTuple):
    settled: Array


class _Formula(Method):
    def init(self, problem: FlatProblem, point: Point) -> _State:
        return _State(point.envelope <= 0)

    def step(self, problem: FlatProblem, point: Point, state: _State, k: Array) -> Step:
        # Later steps are taken only if rounding left x outside. They overshoot, to land inside.
        nearest = _set(problem, point.x).project(point.x, jnp.ones((), problem.dtype))
        x = nearest + k.astype(problem.dtype) * (nearest - point.x)
        return Step(x, _State(jnp.bool_(True)), stalled=k >= _MOST_STEPS)


class ByFormula(Solver):
    by_member: ClassVar[bool] = False

    @property
    def words(self) -> str:
        return "a formula"

    def default_steps(self, task: Task) -> int:
        return _MOST_STEPS + 2

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        return Answer(drive(problem, _Formula(), goal, task.target(problem)), None, None)

    def sensitivities(self, task: Task, x: Array, evidence: Any, solved: Array) -> Sensitivities:
        live, fixed = task.instance, lax.stop_gradient(task.instance)
        target, zero = live.layout.flatten(live.x), jnp.zeros((), x.dtype)
        aside = _set(fixed.flat(self.usage), x).aside(lax.stop_gradient(target))
        nearest = _set(live.flat(self.usage), x).differentiated(aside).project(target, 1 + zero)
        moving = jnp.where(solved, nearest, 0)
        if aside is not None:
            moving += undefined_zero(only_where(~aside.trusted, live), x.dtype)
        return Sensitivities(derivative_of(jnp.zeros_like(x), moving, zero))
