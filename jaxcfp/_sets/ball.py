"""The Euclidean ball."""

import jax.numpy as jnp
from jax import Array

from jaxcfp import kinks
from jaxcfp._core.arrays import positive_or_one
from jaxcfp._sets.base import SimpleSet


class RoundBall(SimpleSet):
    def __init__(self, center: Array, radius: Array) -> None:
        self.center, self.radius = center, radius

    def project(self, u: Array, weights: Array) -> Array:
        distance = kinks.norm(u - self.center)
        outside = distance >= self.radius
        shrink = jnp.where(outside, self.radius, 0) / positive_or_one(distance)
        return jnp.where(outside, self.center + shrink * (u - self.center), u)

    def reach(self) -> Array:
        return jnp.abs(self.center) + self.radius

    def gap(self, u: Array, weights: Array) -> Array:
        distance = kinks.norm(u - self.center)
        return (
            jnp.maximum(distance - self.radius, 0) / positive_or_one(distance) * (u - self.center)
        )
