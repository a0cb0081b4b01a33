"""String averaging, after Censor, Elfving and Herman (2001)."""

from typing import Any, Self

from jax import Array, lax
from jax.typing import ArrayLike

from jaxcfp._core.checks import as_weights, normalized_weights
from jaxcfp._methods.base import Step
from jaxcfp._methods.row_action.groups import Groups, as_groups, staged_groups
from jaxcfp._methods.row_action.visits import Pass, RowAction, as_relaxation, relaxed
from jaxcfp._methods.schedule import Schedule, staged_schedule, value_at
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class Strings(RowAction):
    """Run `Cyclic` along each string from the same x, and average the ends: x ← Σₛ wₛ Tₛ(x).

    `strings` is a count of equal strings, or lists of positions in `Problem.values`. `weights` has
    one entry per string and is scaled to sum to 1; None means equal weights.
    """

    strings: Any
    relaxation: Any
    weights: Array | None

    def __init__(
        self, strings: Any, relaxation: Schedule = 1.0, weights: ArrayLike | None = None
    ) -> None:
        groups, shares = (
            as_groups("strings", strings),
            None if weights is None else as_weights(weights),
        )
        count = len(groups.lengths) if isinstance(groups, Groups) else groups.count
        if shares is not None and len(shares) != count:
            raise ValueError(f"There are {len(shares)} weights for {count} strings. Pass one each.")
        self._assign(strings=groups, relaxation=as_relaxation(relaxation), weights=shares)

    def _staged(self, instance: Instance) -> Self:
        return self._replace(
            strings=staged_groups("strings", self.strings, instance.count),
            relaxation=staged_schedule("relaxation", self.relaxation),
        )

    def step(self, problem: FlatProblem, point: Point, state: None, k: Array) -> Step:
        visitor, relaxation = self._visitor(problem), value_at(self.relaxation, k, problem.dtype)
        strings, rule = self.strings, relaxed(relaxation)

        def add(carry: tuple[Array, Pass], string: tuple[Array, ...]) -> tuple[Any, None]:
            (mean, trail), (start, length, weight) = carry, string
            span = start, length, strings.longest
            trail = visitor.along(trail._replace(x=point.x), strings.members, span, rule, weight)
            return (mean + weight * (trail.x - point.x), trail), None

        weights = normalized_weights(self.weights, len(strings.lengths), problem.dtype)
        each = strings.starts, strings.lengths, weights
        (x, trail), _ = lax.scan(add, (point.x, visitor.start(point.x)), each)
        return Step(x, cut=visitor.cut(point, trail))
