"""What a run must reach."""

from typing import Any, ClassVar

from jax import Array

from jaxcfp._core.pytree import Node, static
from jaxcfp._problem.flat import Point


class Goal(Node):
    """When to stop: at a point within `tol`, or at a proof if `certify` is set."""

    # Whether it asks for more than any feasible point, and so for what the method has found.
    optimal: ClassVar[bool] = False
    tol: Array
    max_steps: Array
    step_tol: Array | None
    certify: bool = static()
    progress_bar: Any = None

    def outcome(self, point: Point, state: Any, refuted: Any) -> tuple[Any, Any]:
        """Whether the run has earned FEASIBLE, and whether INFEASIBLE."""
        return point.envelope <= self.tol, refuted

    def unbounded(self, point: Point, state: Any) -> Any:
        """Whether the run has earned UNBOUNDED, or None if it never can."""
        return None


class Settled(Goal):
    """FEASIBLE only at a point that the method has also found to be optimal."""

    optimal: ClassVar[bool] = True

    def outcome(self, point: Point, state: Any, refuted: Any) -> tuple[Any, Any]:
        return state.settled & (point.envelope <= self.tol), refuted

    def unbounded(self, point: Point, state: Any) -> Any:
        return state.has_ray & (point.envelope <= self.tol) if hasattr(state, "has_ray") else None
