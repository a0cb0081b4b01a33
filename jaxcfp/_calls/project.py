"""`project`."""

from jax.typing import ArrayLike

from jaxcfp._calls.explain import warn_unless_convex
from jaxcfp._calls.problem import Problem, instance_of
from jaxcfp._core.pytree import PyTree
from jaxcfp._core.sharding import gathering
from jaxcfp._driver.choice import solvers_for
from jaxcfp._driver.optimize import optimize
from jaxcfp._driver.smoothing import barrier_for
from jaxcfp._driver.task import Task
from jaxcfp._problem.results import Solution


@gathering("point")
def project(
    problem: Problem,
    point: PyTree,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    progress: bool = False,
    smoothing: float = 0.0,
) -> Solution:
    """The feasible point nearest to `point`, or a proof that there is none.

        minimise ½‖x − point‖²  subject to  fᵢ(x) ≤ 0

    Args:
        point: An array or pytree.
        tol: For the violation and the KKT residuals: 1e-6 in float64, 1e-4 in float32.
        max_steps: None is each solver's own limit.
        progress: Show a bar with the steps and the errors. Not under `jit`, `vmap` or `grad`.
        smoothing: A Python number μ. It changes only the derivatives of x, to those of the
            minimiser of the objective − μ Σ log(slack), if that exists.

    Returns:
        A `Solution`. Its `x` is differentiable in the point, in the constraints' data and in what
        callables close over. That derivative is zero unless the status is FEASIBLE, and NaN where
        it cannot be found.

    References:
        Goldfarb and Idnani (1983), for small polyhedra; docs/methods.md names the other solvers.
        Amos and Kolter, "OptNet" (2017), for derivatives from the KKT conditions.

    >>> disc = cfp.Problem(cfp.Ball([0, 0], 1), cfp.Halfspaces([0, 1], 0.6))
    >>> print(project(disc, jnp.array([3.0, 4.0])).x.round(3))
    [0.8 0.6]
    """
    if point is None:
        raise TypeError("point is None. Pass the point to project, or use solve for any point.")
    instance = instance_of(problem, point, "point").confined()
    warn_unless_convex(instance)
    task = Task(instance.with_rows())
    barrier = barrier_for(task, smoothing)
    found = optimize(task, solvers_for(task), tol, max_steps, progress, barrier).result
    return found if instance.count else found._without_rows()
