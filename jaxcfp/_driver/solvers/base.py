"""What the driver asks of a solver."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxcfp._adjoint.implicit import Sensitivities
from jaxcfp._constraints.base import Usage
from jaxcfp._core.pytree import Node
from jaxcfp._driver.final_check import Claim
from jaxcfp._driver.goals import Goal
from jaxcfp._driver.loop import Run
from jaxcfp._driver.plan import Plan
from jaxcfp._driver.task import Task
from jaxcfp._problem.flat import FlatProblem


class Answer(NamedTuple):
    """A run, and the `claim` that the final check tests. A formula makes none.

    `memory` is for a warm start, and `evidence` for the derivative. With an objective, `residuals`
    are the dual residual and the duality gap, and it may be `doubted` that it is convex.
    """

    run: Run
    claim: Claim | None
    evidence: Any
    memory: Sequence[Array] = ()
    residuals: tuple[Array, Array] | None = None
    doubted: Array | bool = True


class Solver(Node):
    usage: ClassVar[Usage] = Usage(all_gradients=False)
    # Whether a CPU solves the members of a batch in turn.
    by_member: ClassVar[bool] = True
    # Whether the driver widens a small problem for it. The others see to their own precision.
    widens: ClassVar[bool] = False

    @property
    def words(self) -> str:
        """Its name, for `explain`."""
        raise NotImplementedError

    def default_steps(self, task: Task) -> int:
        raise NotImplementedError

    def without_fallback(self) -> Self:
        """Itself, unless it holds a fallback that an eager call need not compile at once."""
        return self

    def search(self, task: Task, problem: FlatProblem, goal: Goal, differentiated: bool) -> Answer:
        """Only if it is `differentiated` does it leave evidence."""
        raise NotImplementedError

    def sensitivities(self, task: Task, x: Array, evidence: Any, solved: Array) -> Sensitivities:
        """The derivatives of the solution x in the task's data, which has none unless `solved`."""
        raise NotImplementedError


class PlannedSolver(Solver):
    """A method and its fallback, which leave the same evidence."""

    widens: ClassVar[bool] = True
    plan: Plan

    @property
    def words(self) -> str:
        return self.plan.words

    def default_steps(self, task: Task) -> int:
        return sum(self.plan.budgets)

    def without_fallback(self) -> Self:
        shortened = self.plan.without_fallback()
        return self if shortened is self.plan else self._replace(plan=shortened)
