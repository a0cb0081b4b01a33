"""A product of intervals."""

import jax.numpy as jnp
from jax import Array

from jaxcfp._sets.base import SimpleSet, Support


class Intervals(SimpleSet):
    """lower ≤ u ≤ upper. A dual is positive where the upper side is active."""

    def __init__(self, lower: Array, upper: Array, slack: Array | None = None) -> None:
        self.lower, self.upper, self.slack = lower, upper, slack

    def project(self, u: Array, weights: Array) -> Array:
        above, below = u >= self.upper, u <= self.lower
        if self.slack is not None:
            over, under = u - self.upper, self.lower - u
            above, below = (over >= -self.slack) & (over >= under), under >= -self.slack
        return jnp.where(above, self.upper, jnp.where(below, self.lower, u))

    def admitted(self, squares: Array) -> Array:
        return squares

    def holding(self, slack: Array) -> "Intervals":
        return Intervals(self.lower, self.upper, slack)

    def reach(self) -> Array:
        return jnp.maximum(jnp.abs(self.lower), jnp.abs(self.upper))

    def duals(self, u: Array, weights: Array) -> Array:
        return weights * (u - self.project(u, weights))

    def support(self, u: Array, weights: Array, least: Array) -> Support:
        nearest = self.project(u, weights)
        far = jnp.sqrt(weights) * jnp.abs(u - nearest) > least
        return Support(jnp.where(far, weights * (u - nearest), 0), nearest, jnp.zeros_like(u))
