"""An objective too large to factorise, by Rockafellar's proximal method of multipliers (1976)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._adjoint.on_terms import attach
from jaxcfp._constraints.base import DIFFERENTIATED
from jaxcfp._core.arrays import largest, positive_or_one, split
from jaxcfp._core.derivatives import at_rest
from jaxcfp._driver.final_check import Claim
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.loop import drive
from jaxcfp._driver.solvers.base import Answer, Solver
from jaxcfp._driver.task import Task
from jaxcfp._methods.minimizing.proximal import Proximal
from jaxcfp._methods.minimizing.start import Guess
from jaxcfp._problem.flat import FlatProblem
from jaxcfp._problem.normal_form import Found, NormalForm
from jaxcfp._problem.objective import Objective
from jaxcfp._problem.optimality import readable_length, residuals_of_terms, stiffness_of


class ByProximal(Solver):
    """Its memory is the added variables and the multipliers of the normal form."""

    widens: ClassVar[bool] = True

    @property
    def words(self) -> str:
        return "proximal method of multipliers"

    def default_steps(self, task: Task) -> int:
        return Proximal()._default_steps(task.instance)

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        objective, size = task.objective(), problem.dimension
        form = NormalForm(problem, objective)
        guess = _first_guess(task, form)
        method = Proximal(task.warm is not None, objective, guess)
        method = method._bound(problem, guess.z[:size], goal.tol)
        run = drive(problem, method, goal, guess.z[:size])

        found, start = run.state.found, method.start
        z = jnp.concatenate([run.point.x, found.z[size:]])
        length = readable_length(start.form, start.objective, z, found.multipliers, found.weights)
        multipliers = problem.one_sided(_in_own_units(start.form, found, length))
        claim = Claim(multipliers, True, ray=run.state.ray)
        evidence = (Guess(z, found.multipliers), found.error, length) if differentiated else None
        residuals = residuals_of_terms(form, objective, found._replace(z=z))
        return Answer(run, claim, evidence, [z[size:], *found.multipliers], residuals)

    def sensitivities(self, task: Task, x: Array, evidence: Any, solved: Array) -> Sensitivities:
        (z, ys), error, length = evidence
        form, objective = _build(lax.stop_gradient((task, jnp.ones((), z.dtype))))
        weights, objective = form.weights(z, length), objective.but(shortest=length)
        stiffness = positive_or_one(stiffness_of(form, objective, z, ys, weights))
        found = Found(z, [y / stiffness for y in ys], weights, error * jnp.minimum(length, 1))
        data = task, 1 / stiffness
        z, us, form = attach(_build, data, found, solved)
        nearest = form.nearest(us, weights)
        ys = jax.tree.map(lambda w, u, a: w * (u - a), weights, us, nearest)
        value = stiffness * at_rest(_lagrangian, data, (z, us, weights, ys, nearest))
        return Sensitivities.of(
            solved, z[: x.size], value, stiffness * form.multipliers(us, weights)
        )


def _first_guess(task: Task, form: NormalForm) -> Guess:
    x = task.start(form.problem, by_tangents=False)
    sizes = [form.extras, *(y.size for y in jax.eval_shape(form.values, form.extended(x)))]
    memory, _ = task.memory(jnp.zeros(sum(sizes), x.dtype))
    extras, *ys = split(memory, sizes)
    return Guess(jnp.concatenate([x, extras]), ys)


def _in_own_units(form: NormalForm, found: Found, size: Array) -> Array:
    """The multipliers of the user's rows, read off at a distance that keeps their digits."""
    scaled = [y / jnp.sqrt(w) for y, w in zip(found.multipliers, found.weights, strict=True)]
    weights = [positive_or_one(largest(scaled) / size) * w for w in found.weights]
    return form.multipliers(form.points(found._replace(weights=weights)), weights)


def _build(data: tuple[Task, Array]) -> tuple[NormalForm, Objective]:
    task, weight = data
    objective = task.objective().but(weight=weight, differentiated=True)
    problem = task.instance.flat(DIFFERENTIATED)
    return NormalForm(problem, objective).weighted(weight), objective


def _lagrangian(data: tuple[Task, Array], solution: Any) -> Array:
    (form, objective), (z, *per_term) = _build(data), solution
    total = objective.weight * objective.smooth(z)
    for each, value, u, w, y, nearest in zip(form.sets, form.values(z), *per_term, strict=True):
        total += y @ value + each.worth(u, w, y, nearest)
    return total
