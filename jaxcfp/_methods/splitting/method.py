"""`Splitting`."""

from typing import ClassVar

from jaxcfp._methods.base import Method
from jaxcfp._methods.splitting.ascent import Ascent
from jaxcfp._methods.splitting.multipliers import Multipliers
from jaxcfp._problem.instance import Instance

# Up to this many variables, Newton's steps cost less than the many more of the ascent.
FEW_VARIABLES = 100


class Splitting(Method):
    """Head for the feasible point nearest to x0, meeting each simple set by its own projection.

    It forms no large matrix, and copes with dependent rows. It does not take a
    callable with kinks that it cannot read.
    """

    _keeps_to_box: ClassVar[bool] = True

    @property
    def _is_first_order(self) -> bool:
        return False

    def _stages(self, instance: Instance) -> list[Method]:
        if instance.obstacle:
            raise ValueError(
                f"Splitting cannot take {instance.obstacle} Spell it as docs/constraints.md does, "
                "give its set as a FromProjection, or use method=None."
            )
        affine = all(each.affine_terms for each in instance.traits)
        if affine and instance.layout.size > FEW_VARIABLES:
            return [Ascent(), Multipliers()]
        return [Multipliers()]
