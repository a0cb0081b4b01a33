"""All that was read and can be factorised, by the interior point of Clarabel (Goulart and Chen)."""

import jax
from jax import Array

from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._adjoint.on_face import Solved, sensitivities_on_face
from jaxcfp._core.pytree import static
from jaxcfp._driver.final_check import Claim
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.interior_point.run import DEFAULT_STEPS, run_interior_point
from jaxcfp._driver.interior_point.suitability import InteriorPointPlan
from jaxcfp._driver.solvers.base import Answer, Solver
from jaxcfp._driver.task import Task
from jaxcfp._problem.flat import FlatProblem
from jaxcfp._problem.rays import Ray


class ByInteriorPoint(Solver):
    """Its memory is the added variables and the program's multipliers."""

    plan: InteriorPointPlan = static()

    @property
    def words(self) -> str:
        return self.plan.words

    def default_steps(self, task: Task) -> int:
        return DEFAULT_STEPS

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        explicit, statement, memory = self.plan.explicit, task.statement(), None
        if task.warm is not None:
            size = 2 * explicit.size - explicit.dimension + explicit.rows
            memory = task.memory(jax.ShapeDtypeStruct((size,), explicit.dtype))
        x0 = task.start(problem, by_tangents=False)
        cost = None if task.cost is None else task.objective().as_row()
        run = run_interior_point(self.plan, statement, problem, goal, x0, cost, memory)

        report, x, (z, y, _, _) = run.state, run.point.x, run.state.solved
        multipliers = problem.one_sided(explicit.multipliers(explicit.form(statement), y))
        claim, evidence = Claim(multipliers, True, is_interior=True), None
        if differentiated:
            evidence = report.solved
        if cost is None:
            return Answer(run, claim, evidence)
        promised = report.promised if explicit.is_lifted else None
        claim = claim._replace(ray=Ray(x, report.ray[: x.size]), promised=promised)
        residuals, memory = (report.dual_residual, report.gap), (z[x.size :], y)
        return Answer(run, claim, evidence, memory, residuals, report.may_be_indefinite)

    def sensitivities(self, task: Task, x: Array, evidence: Solved, solved: Array) -> Sensitivities:
        return sensitivities_on_face(*self.plan, task.statement(), evidence, solved)
