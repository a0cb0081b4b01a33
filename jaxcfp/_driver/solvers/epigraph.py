"""A black box with kinks, by the proximal bundle method: the least t with objective(x) ≤ t."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp import kinks
from jaxcfp._adjoint.active_rows import find_active
from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._adjoint.on_basis import attach_to_tangents
from jaxcfp._constraints.base import Usage
from jaxcfp._constraints.function import Function
from jaxcfp._constraints.preimage import Preimage
from jaxcfp._core.arrays import positive_or_one
from jaxcfp._core.derivatives import derivative_of, undefined_zero
from jaxcfp._core.pytree import Layout
from jaxcfp._driver.final_check import Claim
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.loop import drive
from jaxcfp._driver.solvers.base import Answer, Solver
from jaxcfp._driver.task import Task
from jaxcfp._methods.minimizing.proximal_bundle import ProximalBundle
from jaxcfp._problem.flat import FlatProblem

# The first slope is taken so many roundings from the start, which may be a kink.
_OFF_KINK = 1000


class _Units(NamedTuple):
    """t is the objective less its `first` value, over its first `slope`: a length, like x."""

    first: Array
    slope: Array


def _excess(z: Array, fn: Any, args: Any, units: _Units) -> Array:
    return (fn(z[:-1], *args) - units.first) / units.slope - z[-1]


def _epigraph(task: Task, units: _Units, usage: Usage) -> FlatProblem:
    assert task.cost is not None
    size, dtype = task.instance.layout.size, task.instance.layout.dtype
    layout = Layout.of(jax.ShapeDtypeStruct((size + 1,), dtype), dtype)
    on_x = jnp.eye(size, size + 1, dtype=dtype)
    above = Function(_excess, task.cost.fn, task.cost.args, units)._staged(layout)
    lifted = [Preimage(constraint, on_x) for constraint in task.instance.constraints]
    if domain := task.instance.domain:
        domain = jnp.append(domain[0], -jnp.inf), jnp.append(domain[1], jnp.inf)
    return FlatProblem([*lifted, above], layout, usage, domain)


class ByEpigraph(Solver):
    usage: ClassVar[Usage] = Usage()

    @property
    def words(self) -> str:
        return "proximal bundle"

    def default_steps(self, task: Task) -> int:
        return ProximalBundle()._default_steps(task.instance)

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        value, own = task.objective().value, task.objective().as_row()
        x0 = task.start(problem, by_tangents=True)
        slope = kinks.norm(own.jacobian(own.at(own.nudged(x0, _OFF_KINK))).dense()[0])
        units = _Units(value(x0), jnp.where((slope > 0) & (slope < jnp.inf), slope, 1))
        lifted, z0 = _epigraph(task, units, self.usage), jnp.append(x0, 0)
        run = drive(lifted, ProximalBundle()._bound(lifted, z0, goal.tol), goal, z0)
        z, x, drop = run.point.x, run.point.x[:-1], run.state.drop
        multipliers, evidence = run.state.search.multipliers, None
        if differentiated:
            evidence = z, units, find_active(lifted, run.point, z.at[-1].add(-drop), multipliers)

        # Neither t nor its row has a part in a ray's origin or in a proof.
        ray, cut = jax.tree.map(lambda a: a[:-1] if a.ndim else a, (run.state.ray, run.cut))
        model = units.first + units.slope * z[-1]
        claim = Claim(multipliers[:-1] * units.slope / drop, False, model=model, ray=ray)
        # The tangents in use leave this share of the objective's slope, and lie this far below it.
        dual_residual = jnp.abs(z - run.state.center).max() / positive_or_one(drop)
        gap = jnp.abs(value(x) - model) / units.slope / jnp.maximum(jnp.abs(z).max(), 1)
        run = run._replace(point=problem.at(x), cut=cut)
        return Answer(run, claim, evidence, residuals=(dual_residual, gap))

    def sensitivities(self, task: Task, x: Array, evidence: Any, solved: Array) -> Sensitivities:
        z, units, active = evidence
        problem = _epigraph(task, units, Usage(differentiated=True))
        # An objective weight of the size of z, so that a curvature of 1 is a fair one.
        weight = jnp.where(z.any(), jnp.abs(z).max(), 1)
        gradient = lambda at: jnp.zeros_like(at).at[-1].set(weight)
        z, ys, held_terms = attach_to_tangents(problem, gradient, z, active, solved)
        unit = units.slope / weight
        value = derivative_of(0 * unit, unit * held_terms, undefined_zero(task, z.dtype))
        return Sensitivities.of(solved, z[:-1], value, unit * problem.fold(ys, jnp.subtract)[:-1])
