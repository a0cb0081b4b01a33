"""Projection by the matrix-free splitting method: dual ascent, then an augmented Lagrangian."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._adjoint.on_terms import attach
from jaxcfp._constraints.base import DIFFERENTIATED
from jaxcfp._core.arrays import largest
from jaxcfp._driver.final_check import Claim
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.plan import Plan
from jaxcfp._driver.solvers.base import Answer, PlannedSolver
from jaxcfp._driver.task import Task
from jaxcfp._methods.splitting.method import Splitting
from jaxcfp._problem.flat import FlatProblem
from jaxcfp._problem.instance import Instance
from jaxcfp._problem.normal_form import Found, NormalForm, PerTerm
from jaxcfp._problem.objective import Distance


class BySplitting(PlannedSolver):
    """Its memory is the multipliers of the normal form."""

    @classmethod
    def of(cls, instance: Instance, warm: PerTerm | None = None) -> "BySplitting":
        first, *rest = Splitting()._stages(instance)
        return cls(Plan.of(instance, first._replace(warm=warm), *rest))

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        target = task.target(problem)
        is_evaluated = any(each.needs_box for each in problem.traits)
        x0 = task.instance.usable(target) if is_evaluated else target
        run = self.plan.each(objective=Distance(target)).run(problem, goal, x0)
        claim = Claim(NormalForm(problem).row_multipliers(run.state), by_sets=True)
        evidence = (run.state, _inexactness(problem, run.state)) if differentiated else None
        return Answer(run, claim, evidence, run.state.multipliers)

    def sensitivities(self, task: Task, x: Array, evidence: Any, solved: Array) -> Sensitivities:
        found, inexactness = evidence
        balanced = _balanced(*_build(lax.stop_gradient(task.instance)), found)
        moving = attach(_build, task.instance, balanced, solved, inexactness)
        return Sensitivities.of(solved, moving.z[: x.size])


def cold_multipliers(instance: Instance) -> PerTerm:
    """Zeros like its memory. Dual ascent needs none for the set that it keeps."""
    ascends = len(Splitting()._stages(instance)) > 1

    def values(instance: Instance) -> PerTerm:
        form = NormalForm(instance.flat(BySplitting.usage))
        values = form.values(jnp.zeros(form.size, form.dtype))
        return [y[:0] if i == form.kept and ascends else y for i, y in enumerate(values)]

    # Not `zeros_like`, which would take on a mesh that may not be in context.
    return [jnp.zeros(y.shape, y.dtype) for y in jax.eval_shape(values, instance)]


def _inexactness(problem: FlatProblem, found: Found) -> Array:
    """The share of a residual in the data's precision that is the search's, and not rounding."""
    if problem.dtype == problem.data_type:
        return jnp.ones_like(found.error)
    rounding = jnp.finfo(problem.data_type).eps * largest([found.z])
    return jnp.where(found.error < rounding, found.error / rounding, 1)


def _build(instance: Instance) -> tuple[NormalForm, Distance]:
    problem = instance.flat(DIFFERENTIATED)
    return NormalForm(problem), Distance(instance.start(problem))


def _balanced(form: NormalForm, objective: Distance, found: Found) -> Found:
    """With weights at which no multiplier dwarfs x, or the derivative would lose its digits."""
    moves = [i != form.kept for i in range(len(form.terms))]
    scaled = [y / jnp.sqrt(w) for y, w in zip(found.multipliers, found.weights, strict=True)]
    size = objective.size(found.z)
    factor = largest([size, *itertools.compress(scaled, moves)]) / size
    weights = [factor * w if m else w for w, m in zip(found.weights, moves, strict=True)]
    error = (found.error + jnp.finfo(form.dtype).eps * largest([found.z])) * jnp.sqrt(factor)
    return found._replace(weights=weights, error=jnp.where(factor > 1, error, found.error))
