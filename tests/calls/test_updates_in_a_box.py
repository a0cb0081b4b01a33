"""After `optax.apply_updates`, parameters are inside every box."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcfp as cfp

pytestmark = pytest.mark.core
PRECISIONS = [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]
# A lower and an upper bound, a parameter and its update.
CASES = np.array(
    [
        (1e-8, np.inf, 1, -2),
        (1e-20, np.inf, 1, -2),
        (1e-42, np.inf, 0, -1),
        (-np.inf, -1e-8, -1, 2),
        (0.7, np.inf, 3, -9),
        (-np.inf, 0.1, -100, 200),
        (0.1, 0.3, 0.25, 1),
        (1e-3, 1, 100, -200),
        (0.5, 0.5, 3, 1),
        (-1e6, 1e6, 1, 1),
    ]
).T


def stepped(problem, params, updates):
    layer = cfp.project_updates(problem)
    updates, _ = layer.update(updates, layer.init(params), params)
    assert updates.dtype == params.dtype
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_parameters_land_inside_and_near(precision):
    generator = np.random.default_rng(0)
    drawn = generator.normal(size=(4, 500)) * 10 ** generator.uniform(-3, 2, (4, 500))
    drawn[:2] = np.sort(drawn[:2], axis=0) + np.array([[-1], [1]]) * abs(drawn[2]) / 16
    lower, upper, params, updates = np.concatenate([CASES, drawn], axis=1)
    params, updates = jnp.asarray(params, precision), jnp.asarray(updates, precision)
    step = lambda *given: stepped(cfp.Problem(cfp.Box(lower, upper)), *given)
    wanted = np.clip(np.asarray(params + updates, float), lower, upper)
    spacing = float(jnp.finfo(precision).eps) * (abs(wanted) + abs(np.asarray(params, float)))
    for found in (
        step(params, updates),
        jax.jit(lambda updates: step(params, updates))(updates),
        jax.jit(jax.vmap(step))(params[None], updates[None])[0],
    ):
        found = np.asarray(found, float)
        assert ((lower <= found) & (found <= upper)).all()
        assert (abs(found - wanted) <= 2 * spacing + 1e-7).all()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("bound", [1e-8, 0.7])
def test_a_python_number_is_a_bound_as_written(precision, bound):
    one = jnp.ones(1, precision)
    found = stepped(cfp.Problem(cfp.Box(bound, np.inf), cfp.Box(-1, 5)), one, -2 * one)
    assert Fraction(bound) <= Fraction(float(found[0])) < bound + jnp.finfo(precision).eps


def test_a_box_holds_beside_other_constraints(dtype):
    problem = cfp.Problem(cfp.Box(1e-20, np.inf), cfp.Halfspaces([1, 1], 1.5))
    found = stepped(problem, np.ones(2, dtype), np.array([-2, 3], dtype))
    assert found[0] >= 1e-20
    np.testing.assert_allclose(found, [0, 1.5], atol=1e-4)


def test_a_box_out_of_one_update_s_reach_takes_two():
    problem, params = cfp.Problem(cfp.Box(1e-8, 2e-8)), jnp.ones(1, np.float32)
    for most in (1e-7, 2e-8):
        params = stepped(problem, params, jnp.zeros_like(params))
        assert 0 <= float(params[0]) <= most
    assert float(params[0]) >= 1e-8


def test_the_derivative_is_that_of_the_projection():
    total = lambda updates: stepped(cfp.Problem(cfp.Box(1e-8, 9)), jnp.ones(2), updates).sum()
    np.testing.assert_array_equal(jax.grad(total)(jnp.array([-2.0, 1.0])), [0, 1])
