"""The Euclidean ball."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcfp import kinks
from jaxcfp._constraints.base import Constraint, Rows, Tangent, Usage, written_by_rows
from jaxcfp._core.arrays import split
from jaxcfp._core.checks import as_floats, nonnegative
from jaxcfp._core.pytree import Layout
from jaxcfp._linalg.matrices import Dense, Identity, Matrix
from jaxcfp._sets.ball import RoundBall
from jaxcfp._sets.terms import Map, Term, Written


class Ball(Constraint):
    """‖x − center‖ − radius ≤ 0. A scalar center is the same in every coordinate.

    Complex entries count by their modulus.
    """

    center: Array
    radius: Array

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        center = as_floats("center", center, allow_complex=True)
        self._assign(center=center, radius=nonnegative("radius", radius))

    def _shape(self) -> tuple[int, ...]:
        return self.center.shape

    def _takes_complex(self) -> bool:
        return True

    def _describe(self) -> str:
        return f"Ball has a center of shape {self.center.shape}"

    def _widened(self) -> Self:
        return self

    def _written(self, layout: Layout) -> Written:
        return written_by_rows(self, layout)

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        return _BallRows(self._flat_center(layout), layout.cast(self.radius), usage)

    def _flat_center(self, layout: Layout) -> Array:
        center = layout.cast(self.center).ravel()
        if jnp.iscomplexobj(center) and not layout.complex_leaves:
            raise TypeError("Ball has a complex center, but x is real. Pass a complex x0.")
        if not layout.complex_leaves:
            return center
        sizes = [math.prod(shape) for shape in layout.shapes]
        pieces = split(jnp.broadcast_to(center, sum(sizes)), sizes)
        if jnp.iscomplexobj(center) and len(layout.complex_leaves) < len(sizes):
            raise TypeError(
                "Ball has a complex center, but some leaves of x are real. Use a Preimage."
            )
        return layout.flatten(
            [a + 0j if i in layout.complex_leaves else a for i, a in enumerate(pieces)]
        )


class _BallRows(Rows):
    count = 1

    def __init__(self, center: Array, radius: Array, usage: Usage) -> None:
        self.center, self.radius, self.usage = center, radius, usage

    def evaluate(self, x: Array) -> tuple[Array, None]:
        return kinks.norm(x - self.center)[None] - self.radius, None

    def jacobian(self, x: Array, cache: None) -> Matrix:
        return Dense(self.tangent(x, None).gradient[None])

    def tangent(self, x: Array, index: Array | None) -> Tangent:
        distance, direction = jax.value_and_grad(kinks.norm)(x - self.center)
        return Tangent(distance - self.radius, direction, jnp.ones_like(x))

    def magnitudes(self, x: Array, cache: None) -> Matrix:
        return Dense(jnp.ones_like(x)[None])

    def hidden_magnitude(self) -> Array:
        return jnp.where(jnp.isinf(self.radius), 0, jnp.abs(self.radius))

    def curvature(self, x: Array, cache: None, multipliers: Array) -> Array:
        distance, direction = jax.value_and_grad(kinks.norm)(x - self.center)
        # The Hessian lacks the radial direction. A solver keeps it, not to shoot past the center.
        radial = jnp.outer(direction, direction) if self.usage.differentiated else 0
        inverse = jnp.where(distance > 0, 1 / distance, 0)
        return multipliers[0] * inverse * (jnp.eye(x.size, dtype=x.dtype) - radial)

    def floor(self) -> Array:
        return -self.radius

    def lipschitz(self, reach: Array) -> Array:
        return jnp.ones_like(reach)

    def terms(self, x: Array) -> list[Term]:
        return [Term(Map.affine(Identity(x.size, x.dtype)), RoundBall(self.center, self.radius))]

    def squared_distances(self, x: Array) -> Array:
        excess = jnp.maximum(self.evaluate(x)[0], 0)
        return jnp.where(self.radius < 0, jnp.inf, jnp.square(excess))
