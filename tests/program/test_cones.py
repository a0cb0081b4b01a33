"""Each cone's algebra, against the definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcfp._program.second_order import SecondOrder
from jaxcfp._program.semidefinite import Semidefinite, as_matrices

CONES = [SecondOrder(2, 3), SecondOrder(2, 9), Semidefinite(2, 6)]
each_cone = pytest.mark.parametrize("cone", CONES, ids=["block", "expanded", "semidefinite"])


def least_eigenvalue(cone, u):
    u = np.asarray(u)
    if isinstance(cone, Semidefinite):
        return np.linalg.eigvalsh(as_matrices(jnp.asarray(u))).min()
    return (u[:, 0] - np.linalg.norm(u[:, 1:], axis=1)).min()


def drawn(cone):
    s, y, ds, dy = np.random.default_rng(0).normal(size=(4, cone.count, cone.width))
    inside = lambda u: u + (0.1 - least_eigenvalue(cone, u)) * cone.identity
    return map(jnp.asarray, (inside(s), inside(y), ds, dy))


@each_cone
def test_the_kkt_block_is_the_nesterov_todd_scaling(cone):
    s, y, _, dy = drawn(cone)

    @jax.jit
    def computed():
        scaling = cone.scaling(s, y)
        return cone.applied(scaling, y), cone.applied(scaling, dy), *cone.kkt_entries(scaling)

    at_y, at_dy, diagonal, others = computed()
    np.testing.assert_allclose(at_y, s, atol=1e-11)
    block = np.zeros((diagonal.size, diagonal.size))
    block[cone.coordinates()] = others
    block, n = block + block.T + np.diag(diagonal), cone.size
    schur = block[:n, :n] - block[:n, n:] @ np.linalg.solve(block[n:, n:], block[n:, :n])
    np.testing.assert_allclose(-schur @ dy.ravel(), at_dy.ravel(), atol=1e-10)
    negative = np.r_[np.ones(n, bool), cone.added_signs < 0]
    assert np.linalg.eigvalsh(block[np.ix_(negative, negative)]).max() < 0


@each_cone
def test_the_longest_step_ends_on_the_boundary(cone):
    s, y, ds, dy = drawn(cone)
    step = 1 / jax.jit(lambda: cone.steepness(cone.scaling(s, y), ds, dy))()
    assert abs(min(least_eigenvalue(cone, u) for u in (s + step * ds, y + step * dy))) < 1e-11


@each_cone
def test_a_faces_scaling_is_the_derivative_of_the_projection(cone):
    _, _, u, change = drawn(cone)

    @jax.jit
    def both():
        kept = jax.jvp(cone.positive_part, (jnp.asarray(u),), (change,))[1]
        # The positive part has the derivative (I + H)⁻¹.
        scaling = cone.face_scaling(u)
        H = jax.jacfwd(lambda v: cone.face_applied(scaling, v))(change.ravel())
        return kept.ravel(), jnp.linalg.solve(jnp.eye(cone.size) + H, change.ravel())

    np.testing.assert_allclose(*both(), atol=5e-3)
