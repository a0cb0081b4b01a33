"""Each condition of the final check catches a fault that is planted for it, and no true answer."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcfp as cfp
from jaxcfp._calls.problem import instance_of
from jaxcfp._constraints.base import Usage
from jaxcfp._driver.final_check import Claim, faults
from jaxcfp._linalg import active_set
from jaxcfp._methods.minimizing import proximal
from jaxcfp._problem.objective import Objective
from jaxcfp._reader import walk
from jaxcfp._solvers import active_set as solver
from tests.support import FEASIBLE, STALLED, TOL, UNBOUNDED


def found(constraint, dtype, objective=None, by_sets=False):
    """From x, the multipliers, and the target or the objective's model, to the faults' names."""
    given = [constraint, *filter(None, [objective])]
    both = instance_of(cfp.Problem(*given), np.zeros(2, dtype), "x")
    instance = both._replace(constraints=both.constraints[:1])

    @jax.jit
    def check(x, multipliers, third):
        problem = instance.flat(Usage())
        claim = Claim(multipliers, by_sets, target=third)
        if objective:
            cost = Objective(both.constraints[1], both.layout, None).as_row()
            claim = Claim(multipliers, by_sets, cost=cost, model=third)
        return faults(problem, problem.at(x), jnp.array(TOL[dtype], dtype), claim, True)

    named = lambda result: {name for name, fails in result._asdict().items() if fails}
    return lambda *claim: named(check(*(np.array(each, dtype) for each in claim)))


@pytest.mark.core
def test_the_conditions_on_linear_rows(dtype):
    check = found(cfp.Halfspaces([1, 0], 1), dtype)
    assert check([1, 2], [2], [3, 2]) == set()
    assert check([1.01, 2], [1.99], [3, 2]) == {"violated"}
    assert check([0.9, 2], [2.1], [3, 2]) == {"slack"}
    assert check([1, 2.1], [2], [3, 2]) == check([1, 2], [1.9], [3, 2]) == {"unbalanced"}
    assert check([np.nan, 2], [2], [3, 2]) >= {"violated"}


def test_the_balance_allows_for_curvature(dtype):
    check = found(cfp.Ball([1, 0], 0), dtype)
    assert check([1, 0], [2], [3, 0]) == set()
    assert check([1, 0], [1], [3, 0]) == {"unbalanced"}


def test_a_tangent_above_its_function(dtype):
    # JAX's derivative at 0 says that 0 is the minimum.
    rising = lambda x: (jax.nn.relu(x[0]) - jax.nn.relu(-x[0])) + x[1] ** 2
    check = found(cfp.Halfspaces([-1, 0], 1), dtype, rising)
    assert check([-1, 0], [1], -1) == set()
    assert check([0, 0], [0], 0) == {"false_tangent"}
    assert check([-1, 0], [1], -0.9) == {"false_tangent"}


def test_a_margin_that_is_wide_in_x(dtype):
    def faults_at_the_margin(scale):
        cost = lambda x: (jnp.abs(x) - 1e-12 * jnp.log(scale * x)).sum()
        x = np.full(2, {np.float32: 2e-6, np.float64: 1e-9}[dtype] / scale)
        return found(cfp.Halfspaces([0, 0], 1), dtype, cost, by_sets=True)(x, [0], -1)

    assert faults_at_the_margin(1.0) == set()
    assert faults_at_the_margin(1e-6) == {"short_of_edge"}


def test_a_false_reading_ends_undecided(monkeypatch):
    """This one takes a hinge for an absolute value, whose set lies inside the true one."""
    point = np.array([-3.0, 0.5])
    monkeypatch.setitem(walk.RULES, "max", walk.RULES["abs"])

    def misread(x):
        return jnp.maximum(x, 0).sum() - 1

    assert cfp.project(cfp.Problem(misread), point).status == STALLED
    check = found(misread, np.float64, by_sets=True)
    assert "misread" in check([-0.2, 0.3], [0], [-0.2, 0.3])
    assert check([0.2, 0.3], [0], [0.2, 0.3]) == set()


@pytest.mark.slow
def test_a_solver_that_stops_at_another_feasible_point_is_overruled():
    def astray(*arguments):
        nearest = active_set.nearest_in_polyhedron(*arguments)
        return nearest._replace(point=nearest.point + jnp.array([0, 0.01, 0, 0, 0, 0, 0]))

    problem, point = cfp.Problem(cfp.Halfspaces(np.eye(7)[:1], 1)), np.full(7, 3.0)
    with mock.patch.object(solver, "nearest_in_polyhedron", astray):
        solution = cfp.project(problem, point)
    jax.clear_caches()
    # The fallback has mended it.
    assert solution.status == FEASIBLE and solution.steps > 1
    np.testing.assert_allclose(solution.x, [1, 3, 3, 3, 3, 3, 3], atol=1e-7)


@pytest.mark.slow
def test_a_ray_that_leaves_a_domain_ends_undecided():
    is_ray = proximal.is_ray
    blind = lambda problem, value, ray, arguments: is_ray(problem, value, ray)
    cost = lambda K: 100 * jnp.trace(K) - jnp.linalg.slogdet(K)[1]
    matrix_free = mock.patch("jaxcfp._driver.choice.interior_point_for", return_value=None)
    with matrix_free, mock.patch.object(proximal, "is_ray", blind):
        best = cfp.minimize(cost, cfp.Problem(), np.eye(2))
    jax.clear_caches()
    assert best.status == STALLED
    assert cfp.minimize(lambda K: -jnp.trace(K), cfp.Problem(), np.eye(2)).status == UNBOUNDED
