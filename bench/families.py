"""The random problems that benchmarks and tests run on."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp

SIZES = {"small": (3, 5, 5), "medium": (10, 10, 10), "mid": (30, 50, 50)}


class Data(NamedTuple):
    """The arrays of the paper's problems: lower ≤ x ≤ upper, xᵀUx + v·x + c ≤ 0 and Ax ≤ b."""

    lower: Any
    upper: Any
    U: Any
    v: Any
    c: Any
    A: Any
    b: Any

    @classmethod
    def of(cls, problem: cfp.Problem) -> "Data":
        box, curved, flat = problem.constraints
        return cls(box.lower, box.upper, curved.U, curved.v, curved.c, flat.A, flat.b)

    def member(self, index: int) -> "Data":
        return Data(*(np.asarray(array[index], np.float64) for array in self))

    def astype(self, dtype: Any) -> "Data":
        return Data(*(array.astype(dtype) for array in self))

    def values(self, x: Any, xp: Any = np) -> Any:
        box = xp.maximum(self.lower - x, x - self.upper)
        return xp.concatenate([box, (self.U @ x + self.v) @ x + self.c, self.A @ x - self.b])

    def centred(self, x: Any) -> "Data":
        """The same problem in the variable d, at x + d."""
        pulled = self.U @ x
        v, c = self.v + 2 * pulled, self.c + (pulled + self.v) @ x
        return Data(self.lower - x, self.upper - x, self.U, v, c, self.A, self.b - self.A @ x)

    def built_in(self) -> cfp.Problem:
        return cfp.Problem(
            cfp.Box(self.lower, self.upper),
            cfp.Quadratics(self.U, self.v, self.c),
            cfp.Halfspaces(self.A, self.b),
        )

    def as_callables(self) -> cfp.Problem:
        return cfp.Problem(
            cfp.Box(self.lower, self.upper),
            lambda x: jnp.einsum("i,mij,j->m", x, self.U, x) + self.v @ x + self.c,
            lambda x: self.A @ x - self.b,
        )


def generator(size: str, planted: float | None = None) -> Any:
    n, quadratics, linears = SIZES[size]
    shape = {"n": n, "quadratics": quadratics, "linears": linears}
    return partial(cfp.paper.random_problem, **shape, tau=(-10, 10), planted=planted)


def keys(count: int, seed: int = 0) -> jax.Array:
    return jax.random.split(jax.random.key(seed), count)


def batch(size: str, count: int, planted: float | None = None, seed: int = 0) -> Data:
    problems = jax.lax.map(generator(size, planted), keys(count, seed))
    return Data(*map(np.asarray, Data.of(problems)))


def from_paper_start(data: Data) -> tuple[cfp.Problem, jax.Array]:
    problem = data.built_in()
    return problem, cfp.paper.start(problem)[0]


def sparse_corner(seed: Any) -> cfp.Problem:
    """50 half-spaces in 30-D, and an ℓ₁ ball that reaches their corner about half of the time."""
    keys = jax.random.split(jax.random.key(jnp.asarray(seed, int)), 4)
    A, inside = jax.random.normal(keys[0], (50, 30)), jax.random.normal(keys[1], (30,))
    b = A @ inside + jax.random.uniform(keys[2], (50,))
    radius = jnp.abs(inside).sum() * jax.random.uniform(keys[3], minval=0.2, maxval=1.0)
    return cfp.Problem(cfp.Halfspaces(A, b), lambda x: jnp.abs(x).sum() - radius)
