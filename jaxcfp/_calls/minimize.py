"""`minimize`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxcfp._calls.explain import warn_unless_convex
from jaxcfp._calls.problem import Problem, require_problem
from jaxcfp._constraints.function import Function, as_objective
from jaxcfp._constraints.read_function import ReadFunction
from jaxcfp._core.checks import is_traced
from jaxcfp._core.pytree import Layout, PyTree
from jaxcfp._core.sharding import gathering
from jaxcfp._driver.choice import solvers_for
from jaxcfp._driver.optimize import optimize
from jaxcfp._driver.smoothing import barrier_for
from jaxcfp._driver.task import Task
from jaxcfp._problem.instance import Instance
from jaxcfp._problem.results import Optimum


@gathering("x0")
def minimize(
    objective: Callable[..., Any] | Function,
    problem: Problem,
    x0: PyTree = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm: Optimum | None = None,
    progress: bool = False,
    smoothing: float = 0.0,
) -> Optimum:
    """The feasible point at which a convex `objective` is least, or a proof that there is none.

        minimise f(x)  subject to  fᵢ(x) ≤ 0,  with  ∇f(x) + Σ yᵢ∇fᵢ(x) = 0

    Args:
        objective: A JAX function from x to one number, or a `Function`.
        x0: The start. It is needed if the constraints do not show the shape of x.
        tol: For the violation and the test of optimality: 1e-6 in float64, 1e-4 in float32.
        warm: An earlier result of the same shapes, from which to start instead.
        progress: Show a bar with the steps and the errors. Not under `jit`, `vmap` or `grad`.
        smoothing: A Python number μ. It changes only the derivatives of x, to those of the
            minimiser of the objective − μ Σ log(slack), if that exists.

    Returns:
        An `Optimum`. Its `x`, `value` and `multipliers` y are differentiable in all data and in
        what functions close over. Those derivatives are zero unless the status is FEASIBLE, and
        NaN where they cannot be found.

    References:
        Goulart and Chen, "Clarabel" (2024), for the interior point; docs/minimize.md names the
        other solvers.

    >>> budget = cfp.Problem(cfp.Box(0, 1), cfp.Hyperplanes([1, 1], 1))
    >>> best = minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, budget)
    >>> print(f"{best.x[0]:.2f} {best.x[1]:.2f}, with the multiplier {best.multipliers[2]:.2f}")
    0.75 0.25, with the multiplier -1.50
    """
    require_problem(problem)
    if warm is not None and not isinstance(warm, Optimum):
        raise TypeError(
            f"warm is a {type(warm).__name__}. Pass an earlier Optimum, or a point as x0."
        )
    warm = None if warm is None else lax.stop_gradient(warm)
    if x0 is None and warm is not None:
        x0 = jax.tree.map(jnp.zeros_like, warm.x)
    both = Instance.of((*problem.constraints, as_objective(objective)), x0, "x0")
    both = both.confined(objectives=1)
    *constraints, cost = both.constraints
    instance = both._replace(constraints=tuple(constraints))
    assert isinstance(cost, ReadFunction)
    if cost.fn.output.size != 1:
        raise ValueError(
            f"The objective returned {cost.fn.output.size} numbers. Return one, such as their sum."
        )
    if warm is not None:
        _require_fit(warm, instance)
    warn_unless_convex(instance)
    task = Task(instance.with_rows(), cost, warm)
    barrier = barrier_for(task, smoothing)
    found = optimize(task, solvers_for(task), tol, max_steps, progress, barrier).result
    if warm is not None and is_traced(warm):
        # It may be the carry of a loop, and have come from another solver or an earlier release.
        found = found._resized(warm._memory.size)
    return found if instance.count else found._without_rows()


def _require_fit(warm: Optimum, instance: Instance) -> None:
    layout, earlier = instance.layout, Layout.of(warm.x, instance.layout.dtype)
    if earlier != layout or warm.multipliers.shape != (instance.count,):
        raise ValueError(
            f"warm has x of shapes {list(earlier.shapes)} and {warm.multipliers.size} multipliers, "
            f"but this problem has {list(layout.shapes)} and {instance.count}. Pass warm=None."
        )
