"""What a call asks of the interior point."""

from jaxcfp._constraints.base import Constraint
from jaxcfp._constraints.read_function import ReadFunction
from jaxcfp._core.pytree import Layout, Node, PyTree, static


class Statement(Node):
    """Minimise the `cost`, or half the squared distance to the `target`, or else find any point."""

    constraints: tuple[Constraint, ...]
    cost: ReadFunction | None
    target: PyTree
    layout: Layout = static()
    # Whether its barrier must be that of the user's own inequalities, and not only its set.
    for_barrier: bool = static(default=False)

    @property
    def has_objective(self) -> bool:
        return self.cost is not None or self.target is not None
