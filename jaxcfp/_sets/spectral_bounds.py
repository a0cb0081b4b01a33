"""Matrices whose eigenvalues or singular values lie in an interval."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import positive_or_one, root
from jaxcfp._sets.base import SimpleSet
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.lifts import Lift


class _Soft(Intervals):
    """The distance inside a side, times the gap that faces it, is `amount` and not zero."""

    def __init__(self, sharp: Intervals, amount: Array) -> None:
        super().__init__(sharp.lower, sharp.upper)
        self.amount = amount

    def _bulge(self, beyond: Array) -> Array:
        size = jnp.where(jnp.isfinite(beyond), jnp.abs(beyond), 0)
        width = positive_or_one(size + root(size * size + 4 * self.amount))
        return jnp.where(jnp.isfinite(beyond), 2 * self.amount / width, 0)

    def project(self, u: Array, weights: Array) -> Array:
        return (
            super().project(u, weights) - self._bulge(u - self.upper) + self._bulge(self.lower - u)
        )


class SpectralBounds(SimpleSet):
    """A stack of that `shape`. The semidefinite cone and the spectral-norm ball are two of them.

    A reading bounds only one end of the spectrum: the lower if it is `flipped`.
    """

    def __init__(
        self, lift: Lift, shape: tuple[int, ...], bounds: Intervals, flipped: bool = False
    ) -> None:
        self.lift, self.shape, self.bounds, self.flipped = lift, shape, bounds, flipped

    def project(self, u: Array, weights: Array) -> Array:
        stack = u.reshape(self.shape)
        old, frame = self.lift.reduce(stack)
        new, slopes = jax.jvp(lambda v: self.bounds.project(v, v), (old,), (jnp.ones_like(old),))
        return self.lift.rebuild(stack, old, frame, new, slopes).ravel()

    def gap(self, u: Array, weights: Array) -> Array:
        stack = u.reshape(self.shape)
        old, frame = self.lift.reduce(stack)
        return self.lift.spread(stack, old, frame, self.bounds.gap(old, old)).ravel()

    def admitted(self, squares: Array) -> Array:
        stack = squares.reshape(self.shape)
        return jnp.broadcast_to(stack.mean((1, 2), keepdims=True), self.shape).ravel()

    def softened(self, amount: Array) -> SimpleSet:
        each = jnp.broadcast_to(amount, math.prod(self.shape)).reshape(self.shape)[:, :1, 0]
        return SpectralBounds(self.lift, self.shape, _Soft(self.bounds, each))

    def holding(self, slack: Array) -> SimpleSet:
        return SpectralBounds(self.lift, self.shape, self.bounds.holding(slack.max()))

    def duals(self, u: Array, weights: Array) -> Array:
        own = jnp.broadcast_to(weights, u.shape).reshape(self.shape)[:, :1, 0]
        return jnp.abs(self.bounds.duals(self.lift.reduce(u.reshape(self.shape))[0], own)).sum(1)
