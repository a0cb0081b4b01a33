"""The distance from a point to one convex quadratic's set."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._core.arrays import positive_or_one

_BISECTIONS = 80


def squared_distance(U: Array, v: Array, c: Array, x: Array) -> Array:
    """min ‖d‖² with q(x + d) ≤ 0, or infinity if the set is empty.

    With g = ∇q(x), the step is d(μ) = −μ(I + 2μU)⁻¹g, and μ solves the secular equation
    q(x + d(μ)) = 0, whose left side falls as μ grows.
    """
    value, gradient = x @ U @ x + v @ x + c, 2 * U @ x + v
    multiplier, empty = _multiplier(*lax.stop_gradient((U, gradient, value)))
    outside = (value > 0) & ~empty

    def step(mu: Array) -> Array:
        return -mu * jnp.linalg.solve(jnp.eye(x.size, dtype=x.dtype) + 2 * mu * U, gradient)

    def equation(mu: Array) -> Array:
        d = step(mu)
        return jnp.where(outside, jnp.where(outside, value, 0) + gradient @ d + d @ U @ d, mu)

    start = jnp.where(outside, multiplier, 0)
    mu = lax.custom_root(equation, start, lambda _, mu: mu, lambda g, y: y / g(jnp.ones_like(y)))
    distance = jnp.where(jnp.isnan(value), jnp.nan, jnp.square(step(mu)).sum())
    return jnp.where(empty, jnp.inf, distance)


def _multiplier(U: Array, gradient: Array, value: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = jnp.linalg.eigh(U)
    eps = jnp.finfo(U.dtype).eps
    curvatures = jnp.where(eigenvalues > 8 * eps * eigenvalues[-1], eigenvalues, 0)
    squares = jnp.square(gradient @ vectors)
    squares = jnp.where(squares > (8 * eps) ** 2 * squares.sum(), squares, 0)

    def remaining(mu: Array) -> Array:
        damped = 1 / (1 + 2 * mu * curvatures)
        return value - (squares * mu * damped * (1 + damped) / 2).sum()

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        short = remaining(middle) > 0
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    linearized = positive_or_one(value) / jnp.where(squares.any(), squares.sum(), 1)
    _, high = lax.fori_loop(0, _BISECTIONS, bisect, (linearized, linearized / eps**2))
    return high, (value == jnp.inf) | (remaining(high) > 8 * eps * jnp.abs(value))
