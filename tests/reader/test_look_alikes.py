"""Spellings that are nearly those of a cone: the reading has their values and domain, or stops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import special

import jaxcfp as cfp
from jaxcfp._calls.problem import instance_of
from jaxcfp._reader.masked_domains import without_masked_domains
from tests.support import FEASIBLE, central_differences

INF, MASK, P = np.inf, np.array([0.0, 1]), np.eye(2)
POSITIVE = cfp.Box(0, INF)


def read(fn, x, *others):
    return instance_of(cfp.Problem(fn, *others), x, "x").confined().constraints[0]


def kept(fn, x, *others):
    """The value from which its cones are made, and whether x lies in their domains."""
    own = read(fn, x, *others)
    assert own.reading.obstacle is None
    walk = own.reading.walk
    root = without_masked_domains(walk, own.reading.root)
    return jax.jit(lambda x: walk.exactly([root], x, own.data)[0])(x)


STOPPED = {
    "a root of a size": lambda v: -jnp.sqrt(jnp.sqrt(v[0] * v[0])) * jnp.sqrt(v[1]),
    "a root of a signed square": lambda v: -jnp.sqrt(v[0] ** 2 / abs(v[0])) * jnp.sqrt(v[1]),
    "a guard on another multiple": lambda v: v * jnp.where(MASK * v == 0, 0, jnp.log(v)),
    "a masked divergence": lambda v: optax.losses.kl_divergence(jnp.log(v[::-1]), MASK * v),
    "a quadratic of both signs": lambda v: (v @ P @ v - 1) ** 2,
    "the same over a root": lambda v: (v @ P @ v - 1) / jnp.sqrt(v[0]),
    "an outer product": lambda v: jnp.einsum("i,j->ij", jnp.sort(v), MASK).sum(),
}


@pytest.mark.parametrize("name", STOPPED)
def test_it_stays_a_black_box(name):
    assert read(STOPPED[name], np.ones(2)).reading.obstacle not in (None, "it is concave")


# The function, a point, and other constraints.
ALIKE = {
    "a power of a size": (lambda v: jnp.sqrt(v[0] * v[0]) ** 1.5 / jnp.sqrt(v[1]), [-0.5, 1]),
    "a product with itself": (lambda v: v[0] * v[0] / jnp.sqrt(v[1]), [-0.5, 1]),
    "a masked xlogy": (lambda v: special.xlogy(MASK * v, v).sum(), [-1.5, 2]),
    "a mean of one": (lambda v: -jnp.exp(jnp.log(v[:1]).sum()), [-1.0, 2]),
    "a concave mean of one": (lambda v: -jnp.exp(jnp.log(1 - v[0] ** 2)), [2.0, 2]),
    "a masked perspective": (
        lambda v: jnp.where(MASK > 0, v[2] * jnp.cosh(v[:2] / v[2]), 0).sum(),
        [1.0, 2, 3],
        POSITIVE,
    ),
    "one complex row": (lambda v: jnp.linalg.norm(v[None] * (1 + 2j), 2), [1.0, -2]),
}


@pytest.mark.parametrize("name", ALIKE)
def test_its_cones_have_its_values_and_its_domain(name):
    fn, x, *others = ALIKE[name]
    np.testing.assert_allclose(kept(fn, np.array(x), *others), fn(jnp.array(x)), rtol=1e-12)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_large_entry_hides_no_negative_one(precision):
    fn, x = lambda p: jnp.trace(jnp.linalg.inv(jnp.diag(p))), np.ones(2, precision)
    box = lambda least: cfp.Box(precision([1e15, least]), precision([2e15, 1]))
    assert read(fn, x, box(0)).reading.obstacle is None
    assert "no constraint keeps" in read(fn, x, box(-0.5)).reading.obstacle


def test_a_convex_function_is_not_called_concave():
    fn = lambda v: (v ** -(1 + MASK)).prod()
    assert "exponents are negative" in read(fn, np.ones(2), POSITIVE).reading.obstacle


@pytest.mark.slow
def test_a_weight_of_zero_on_entries_that_are_mixed():
    V = np.array([[1, 0.3, 0, 1], [0, 1, 0.5, 1], [0.2, 0, 1, -1]])
    B = np.array([[1, 0.5], [-1, 2], [0.3, 1]])

    def best(c):
        def cost(v):
            p, x, u = v
            gram = B.T @ jnp.linalg.solve((V * p) @ V.T, B)
            total = jnp.trace(jnp.array([[1, c], [c, 1]]) @ gram) + p.sum()
            total += jnp.array([1, c, 0.2]) @ lax.cummax(x) + ((x - np.array([5, 3, 9])) ** 2).sum()
            return total + jnp.array([1, c]) @ (u[2] * jnp.cosh(u[:2] / u[2])) + (u - 3) @ (u - 3)

        start = np.ones(4), np.ones(3), np.ones(3)
        found = cfp.minimize(cost, cfp.Problem(POSITIVE), start, tol=1e-10)
        return jnp.concatenate(found.x), found.status

    call = jax.jit(lambda c: jax.jvp(best, (c,), (1.0,), has_aux=True))
    _, slope, status = call(0.0)
    assert status == FEASIBLE
    onward = central_differences(lambda c: call(c)[0], 1e-4, 1.0, 1e-4)
    np.testing.assert_allclose(slope, onward, atol=2e-3)
