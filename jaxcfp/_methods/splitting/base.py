"""What the two stages of the splitting method share."""

from typing import Any, ClassVar, Self

from jax import Array

from jaxcfp._methods.base import Method
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.normal_form import NormalForm
from jaxcfp._problem.objective import Distance


class SplittingStage(Method):
    """Its state has a field `settled`. Without an objective it projects its start.

    `warm` holds multipliers to start from.
    """

    _all_gradients: ClassVar[bool] = False
    _differentiable: ClassVar[bool] = False
    _stays_in_domain: ClassVar[bool] = False
    _by_sets: ClassVar[bool] = True
    _cuts_at_one_point: ClassVar[bool] = True
    objective: Any = None
    warm: Any = None
    form: Any = None
    tol: Any = None

    def _inside(self, point: Point) -> Array:
        """Whether the point is plainly feasible, and the target."""
        plain = not any(each.has_domain for each in self.form.sets)
        return (point.envelope <= 0) & (point.x == self.objective.target).all() & plain

    def _bound(self, problem: FlatProblem, x0: Array, tol: Array) -> Self:
        objective = Distance(x0) if self.objective is None else self.objective
        return self._replace(objective=objective, form=NormalForm(problem), tol=tol)
