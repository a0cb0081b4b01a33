import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.sparsity.support import checked_lifting, jacobian_of, lift, nonzeros, normal

N, T = 200, 100
DATA = {"F": normal(N, 3), "S": np.eye(3) + 0.1, "A": 0.4 * normal(3, 3), "B": normal(3, 2)}
factors = lambda d, x: d["F"].T @ x


def rollout(d, z, reverse=False):
    stage = lambda x, u: (d["A"] @ x + d["B"] @ u,) * 2
    return lax.scan(stage, jnp.ones(3), z.reshape(-1, 2), reverse=reverse)[1]


def accumulated(d, z):
    def stage(carry, u):
        x, cost = carry
        return (d["A"] @ x + d["B"] @ u, cost + x @ d["S"] @ x + u @ u), jnp.exp(x).sum()

    (_, cost), others = lax.scan(stage, (jnp.ones(3), 0.0), z.reshape(-1, 2))
    return cost + others.sum()


def counted(d, z):
    stage = lambda i, x: d["A"] @ x + d["B"] @ z.reshape(-1, 2)[i]
    return lax.fori_loop(0, T, stage, jnp.ones(3))


def coupled(d, z):
    def stage(carry, u):
        p, v, previous = carry
        return (p + 0.1 * v, v - 0.1 * p + u[0], u[1]), (p, u[1] - previous)

    return jnp.stack(lax.scan(stage, (0.0, 0.0, 0.0), z.reshape(-1, 2))[1])


def nested(d, z):
    inner = lambda x, us: lax.scan(lambda x, u: (d["A"] @ x + d["B"] @ u,) * 2, x, us)
    return lax.scan(inner, jnp.ones(3), z.reshape(20, 5, 2))[1]


# Each with its auxiliary variables and its degree.
CASES = {
    "scan": (rollout, 3 * T, 1),
    "reverse scan": (lambda d, z: rollout(d, z, True), 3 * T, 1),
    "two rollouts": (lambda d, z: rollout(d, z) ** 2 + rollout(d, z), 3 * T, 2),
    "stage costs": (accumulated, 3 * T, math.inf),
    "fori_loop": (counted, 3 * T, 1),
    "coupled carries": (coupled, 2 * T, 1),
    "nested scans": (nested, 3 * T + 60, 1),
    "cumsum": (lambda d, x: jnp.cumsum(lax.cumsum(x, reverse=True)), 2 * N, 1),
    "mean": (lambda d, x: x - x.mean(), 1, 1),
    "low rank": (lambda d, x: d["F"] @ factors(d, x), 3, 1),
    "squares": (lambda d, x: (factors(d, x) ** 2).sum() + x @ x, 3, 2),
    "some states": (lambda d, z: rollout(d, z) @ np.diag([1, 0, 2]) * rollout(d, z), 3 * T, 2),
    "budget": (lambda d, x: (x.sum() - 1) ** 2.0, 1, 2),
    "factor model": (lambda d, x: factors(d, x) @ d["S"] @ factors(d, x), 3, 2),
    "softplus": (lambda d, x: jax.nn.softplus(factors(d, x) + 1), 3, math.inf),
    "logsumexp": (lambda d, x: jax.nn.logsumexp(factors(d, x)), 3, math.inf),
    "stencil": (lambda d, x: jnp.diff(x, 2) ** 2, 0, 2),
    "dense rows": (factors, 0, 1),
    "constant": (lambda d, x: d["A"], 0, 0),
}
CORE = ("scan", "stage costs", "fori_loop", "factor model")
listed = lambda fn: lambda d, z: [jnp.ravel(fn(d, z))]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.core] * (name in CORE)) for name in CASES]
)
def test_no_fill(name):
    fn, extra, degree = CASES[name]
    lifting = checked_lifting(listed(fn), DATA, N)
    assert (lifting.extra, lifting.degrees) == (extra, (degree,))
    assert max(nonzeros(lifting, DATA, N)) <= 8 * (N + extra)


@pytest.mark.parametrize(
    "fn",
    [
        lambda d, x: x @ (d["F"] @ factors(d, x)),
        lambda d, x: x @ (x - x.mean()),
        lambda d, x: x @ x - x.sum() ** 2 / N,
        lambda d, x: x @ jnp.cumsum(x),
        lambda d, z: rollout(d, z)[:, 0] @ rollout(d, z)[:, 1],
    ],
)
def test_no_cut_spoils_convexity(fn):
    assert lift(listed(fn), DATA, N).extra == 0


def test_small_things_are_not_cut():
    fn = lambda d, z: [rollout(d, z).ravel(), jnp.cumsum(z), (z - z.mean()) ** 2]
    assert checked_lifting(fn, DATA, 8).extra == 0


def test_infinite_offsets_stay_out_of_the_equations():
    fn = lambda d, x: jnp.exp(jnp.where(d["A"][0] > d["A"][0].min(), factors(d, x), -jnp.inf))
    assert checked_lifting(listed(fn), DATA, N).extra == 3


def test_derivative_in_a_known_zero():
    F = normal(N, 3) * (np.arange(N) % 3 == 0)[:, None]
    fn, z = lambda F, x: [(F.T @ x) ** 2], normal(N)
    lifting = lift(fn, F, N)
    through = lambda F: lifting(F, jnp.concatenate([z, lifting.start(F, z)]))
    (found,), equations = jax.jit(jax.jacrev(through))(F)
    assert lifting.extra == 3 and np.abs(found[:, 1]).max() > 0
    np.testing.assert_allclose(found, jax.jit(jax.jacrev(lambda F: fn(F, z)[0]))(F))
    np.testing.assert_allclose(equations, 0, atol=1e-12)


def test_programs_do_not_grow_with_the_horizon():
    def length(size):
        with jax.disable_jit():
            lifting = lift(listed(rollout), DATA, size)
        jacobian = jacobian_of(lambda d, zw: lifting(d, zw)[1], DATA, size + lifting.extra)
        return len(jax.make_jaxpr(jacobian.values)(DATA, np.zeros(jacobian.shape[1])).eqns)

    assert length(200) == length(2000)
