"""The table that chooses the solvers of `project` and `minimize`, from shapes and sparsity.

The first that a function yields is the solver. The rest are fallbacks, which only an eager call
ever asks for.
"""

from collections.abc import Iterator

from jaxcfp._driver.interior_point.suitability import interior_point_for
from jaxcfp._driver.plan import require_dense
from jaxcfp._driver.solvers.active_set import ByActiveSet
from jaxcfp._driver.solvers.base import Solver
from jaxcfp._driver.solvers.epigraph import ByEpigraph
from jaxcfp._driver.solvers.formula import ByFormula, has_formula
from jaxcfp._driver.solvers.interior_point import ByInteriorPoint
from jaxcfp._driver.solvers.proximal import ByProximal
from jaxcfp._driver.solvers.splitting import BySplitting
from jaxcfp._driver.solvers.tangents import ByTangents
from jaxcfp._driver.task import Task

# The multiplications that the dense factors of an active set may take.
_MOST_DENSE_PRODUCTS = 1e8
# Below this many, a quadratic program is not worth a search for its sparsity. Above, the active set
# takes it only while its work is at most so many of the interior point's factorisations.
_FEW_PRODUCTS, _FACTORISATIONS = 1e6, 30


def solvers_for(task: Task) -> Iterator[Solver]:
    return _to_project(task) if task.cost is None else _to_minimize(task)


def _to_project(task: Task) -> Iterator[Solver]:
    instance, size = task.instance, task.instance.layout.size
    if has_formula(instance):
        yield ByFormula()
    elif instance.obstacle:
        cure = (
            f"The cause is {instance.obstacle} Spell it as docs/constraints.md does, give its set "
            "as a FromProjection, or use solve for any feasible point."
        )
        require_dense(instance, "project", cure, size)
        yield ByTangents.of(instance)
    else:
        if sparse := interior_point_for(task.statement(), instance):
            yield ByInteriorPoint(sparse)
        side = min(instance.count, size) if instance.linear else size
        if not instance.prefers_splitting and instance.dense_products(side) <= _MOST_DENSE_PRODUCTS:
            yield ByActiveSet() if instance.linear else ByTangents.of(instance)
        yield BySplitting.of(instance)


def _to_minimize(task: Task) -> Iterator[Solver]:
    assert task.cost is not None
    instance = task.instance
    if cause := task.obstacle:
        cure = f"The cause is {cause} Spell it as docs/constraints.md does."
        require_dense(instance, "minimize", cure, instance.layout.size)
        yield ByEpigraph()
        return
    sparse = lambda: interior_point_for(task.statement(), instance, minimizes=True)
    products = instance.dense_products()
    is_quadratic = instance.linear and task.cost.reading.degree == 2
    is_quadratic &= products <= _MOST_DENSE_PRODUCTS
    is_curved = False
    if is_quadratic and products > _FEW_PRODUCTS and (plan := sparse()):
        is_dense = products <= _FACTORISATIONS * plan.kkt.factorisation.products
        is_quadratic = is_curved = is_dense and plan.explicit.is_strictly_curved
    if is_quadratic:
        yield ByActiveSet(is_curved)
    if plan := sparse():
        yield ByInteriorPoint(plan)
    yield ByProximal()
