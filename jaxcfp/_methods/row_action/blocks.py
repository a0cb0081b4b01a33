"""Block-iterative projections, after Aharoni and Censor (1989)."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._methods.base import Step
from jaxcfp._methods.row_action.groups import as_groups, staged_groups
from jaxcfp._methods.row_action.visits import Pass, RowAction, as_relaxation, relaxed
from jaxcfp._methods.schedule import Schedule, staged_schedule, value_at
from jaxcfp._methods.simultaneous import averaged_step
from jaxcfp._problem.cuts import Cut
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance


class Blocks(RowAction):
    """For each block B in turn: x ← x − α/|B| Σᵢ max(fᵢ, 0)/‖gᵢ‖² gᵢ, over i in B.

    `blocks` is a count of equal blocks, or lists of positions in `Problem.values`. With
    `weighting="component"`, |B| counts for each variable only the rows that touch it (DROP).
    """

    blocks: Any
    relaxation: Any
    weighting: str

    def __init__(self, blocks: Any, relaxation: Schedule = 1.0, weighting: str = "uniform") -> None:
        if not isinstance(weighting, str) or weighting not in ("uniform", "component"):
            raise ValueError(f'weighting is {weighting!r}. Pass "uniform" or "component".')
        groups = as_groups("blocks", blocks)
        self._assign(blocks=groups, relaxation=as_relaxation(relaxation), weighting=weighting)

    def _staged(self, instance: Instance) -> Self:
        return self._replace(
            blocks=staged_groups("blocks", self.blocks, instance.count),
            relaxation=staged_schedule("relaxation", self.relaxation),
        )

    def step(self, problem: FlatProblem, point: Point, state: None, k: Array) -> Step:
        visitor, relaxation = self._visitor(problem), value_at(self.relaxation, k, problem.dtype)
        blocks, by_component = self.blocks, self.weighting == "component"

        def at_once(carry: tuple[Array, Cut], block: tuple[Array, Array]) -> tuple[Any, None]:
            (x, cut), offsets = carry, jnp.arange(len(blocks.members)) - block[0]
            inside = (offsets >= 0) & (offsets < block[1])
            weights = jnp.zeros(problem.count, x.dtype).at[blocks.members].add(inside)
            step = averaged_step(problem, problem.at(x), relaxation, weights)
            assert step.cut is not None
            return (step.x, cut.plus(step.cut)), None

        def by_rows(trail: Pass, block: tuple[Array, Array]) -> tuple[Pass, None]:
            x, zeros, size = trail.x, jnp.zeros_like(trail.x), block[1].astype(problem.dtype)
            apart = trail._replace(x=zeros, source=x, touches=zeros if by_component else None)
            summed = visitor.along(
                apart, blocks.members, (*block, blocks.longest), relaxed(relaxation), 1 / size
            )
            x += summed.x / (size if summed.touches is None else positive_or_one(summed.touches))
            return Pass(x, summed.sums, summed.cut), None

        each = blocks.starts, blocks.lengths
        if visitor.sparse is None and not by_component:
            (x, cut), _ = lax.scan(at_once, (point.x, problem.empty_cut()), each)
            return Step(x, cut=cut)
        trail, _ = lax.scan(by_rows, visitor.start(point.x), each)
        return Step(trail.x, cut=visitor.cut(point, trail))
