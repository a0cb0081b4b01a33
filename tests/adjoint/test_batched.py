"""Derivatives of a batch that JAX has already staged, where a rule must batch as its call does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcfp as cfp

pytestmark = pytest.mark.core

POINT, RADII = np.array([3.0, 4.0]), np.array([1.0, 2.0])


def test_second_derivatives_through_a_batch_of_projections():
    # Onto a·x ≤ 0 with a = (1, r), the first coordinate is 3 − (3 + 4r)/(1 + r²).
    first = lambda r: cfp.project(cfp.Problem(cfp.Halfspaces(jnp.array([1, r]), 0)), POINT).x[0]
    formula = lambda r: 3 - (3 + 4 * r) / (1 + r**2)
    hessian = lambda fn: jax.jit(jax.hessian(lambda radii: jax.vmap(fn)(radii).sum()))(RADII)
    np.testing.assert_allclose(hessian(first), hessian(formula), atol=1e-10)


@pytest.mark.parametrize("constrained", [True, False])
def test_results_that_do_not_depend_on_the_batch(constrained):
    def squares(radius):
        problem = cfp.Problem(*[cfp.Ball(0, radius)] * constrained)
        solution = cfp.solve(problem, radius * POINT, cfp.Cyclic(), max_steps=2, certify=False)
        return solution.x @ solution.x + solution.certificate.multipliers.sum()

    slopes = jax.grad(lambda radii: jax.jit(jax.vmap(squares))(radii).sum())(RADII)
    np.testing.assert_allclose(slopes, (2 if constrained else 50) * RADII)
