"""Comparisons with JAX's dense derivatives."""

import jax
import numpy as np

from jaxcfp._sparsity.jacobian import sparse_jacobian
from jaxcfp._sparsity.knowledge import knowledge_of
from jaxcfp._sparsity.lifting import lifted

MOST = 10**6


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def jacobian_of(fn, data, size, most=MOST, use_values=True):
    return sparse_jacobian(fn, knowledge_of(data, use_values), size, np.float64, most)


def lift(fn, data, size, most=MOST):
    return lifted(fn, knowledge_of(data, True), size, np.float64, most)


def dense(jacobian, values):
    matrix = np.zeros(jacobian.shape)
    matrix[jacobian.rows, jacobian.columns] = values
    return matrix


def checked_jacobian(fn, data, size, use_values=True, reference=jax.jacfwd):
    flat = lambda data, z: fn(data, z).ravel()
    jacobian, z = jacobian_of(flat, data, size, use_values=use_values), normal(size, seed=1)
    assert (np.diff(jacobian.rows * size + jacobian.columns) > 0).all()
    both = lambda data, z: (jacobian.values(data, z), reference(flat, 1)(data, z))
    values, expected = jax.jit(both)(data, z)
    np.testing.assert_allclose(dense(jacobian, values), expected, rtol=1e-9, atol=1e-9)
    return jacobian


def checked_lifting(fn, data, size):
    lifting = lift(fn, data, size)

    def both(data, z):
        return lifting(data, jax.numpy.concatenate([z, lifting.start(data, z)])), fn(data, z)

    (outputs, equations), expected = jax.jit(both)(data, normal(size, seed=1))
    assert equations.shape == (lifting.extra,)
    np.testing.assert_allclose(equations, 0, atol=1e-9)
    for found, wanted in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
    return lifting


def nonzeros(lifting, data, size):
    """In the Jacobian of the outputs and the equations, and in the Hessian of the outputs' sum."""
    rows = lambda data, zw: jax.numpy.concatenate(jax.tree.leaves(lifting(data, zw)))
    gradient = jax.grad(lambda data, zw: sum(a.sum() for a in lifting(data, zw)[0]), 1)
    return [len(jacobian_of(fn, data, size + lifting.extra).rows) for fn in (rows, gradient)]
