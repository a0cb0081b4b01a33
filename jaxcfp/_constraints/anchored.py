"""Rows whose tangents are taken beside the point, and perhaps only inside a box.

JAX's derivative of a convex function is a subgradient almost everywhere. But iterates seek out the
kinks and the edges, where it need not be: that of relu(x) − relu(−x) is 0 at 0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._constraints.base import Rows, Tangent
from jaxcfp._core.arrays import irregular, positive_or_one
from jaxcfp._linalg.matrices import Matrix
from jaxcfp._sets.terms import Term

Sides = tuple[Array, Array]

# An anchor is half to all of this many roundings away: enough to part entries that are equal.
_ROUNDINGS = 16


def clipped(x: Array, domain: Sides | None) -> Array:
    """The nearest point of the box, at which a function has the derivatives that count for x."""
    return x if domain is None else _moving_with(jnp.clip(x, *domain), x)


def _moving_with(point: Array, x: Array) -> Array:
    return lax.stop_gradient(point) + (x - lax.stop_gradient(x))


class AnchoredRows(Rows):
    """Outside the `domain` a row goes on along its tangent, so its function is never asked there.

    Inside it has its own value, unless that is above the anchor's tangent by more than rounding, as
    on the edge of √x. So every tangent lies below the function.
    """

    def __init__(self, inner: Rows, domain: Sides | None, is_read: bool) -> None:
        self.inner, self.domain, self.is_read = inner, domain, is_read
        self.count, self.two_sided, self.extras = inner.count, inner.two_sided, inner.extras
        self.is_callable, self.is_opaque = inner.is_callable, inner.is_opaque

    def _inside(self, x: Array) -> Array:
        return clipped(x, self.domain)

    def _anchor(self, x: Array) -> Array:
        at = self._inside(x)
        size = jnp.where(at == 0, jnp.minimum(positive_or_one(jnp.abs(at).max()), 1), at)
        step = _ROUNDINGS / 2 * jnp.finfo(x.dtype).eps * jnp.abs(size) * irregular(x)
        if self.domain is not None:
            step = jnp.where(at + step > self.domain[1], -step, step)
        return _moving_with(self._inside(at + step), x)

    def _continued(self, x: Array, anchor: Array, own: Array, anchored: Array, rise: Any) -> Array:
        """From the values at x's nearest point and at its anchor. `rise` is the tangent's."""
        inside = self._inside(x)
        excess = own - anchored - rise(inside - anchor)
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * (jnp.abs(own) + self.hidden_magnitude())
        change = jnp.where(excess > rounding, -excess, 0)
        # At a pole on the edge, the sign of a zero picks the infinity, as for −1/x at 0.
        own = jnp.where((own == -jnp.inf) & (anchored > -jnp.inf), jnp.inf, own)
        if self.domain is not None:
            change += jnp.nan_to_num(rise(x - inside))
        return own + lax.stop_gradient(change)

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        anchor = self._anchor(x)
        anchored, cache = self.inner.evaluate(anchor)
        rise = self.inner.jacobian(anchor, cache).matvec
        return self._continued(x, anchor, self.as_written(x), anchored, rise), cache

    def as_written(self, x: Array) -> Array:
        return self.inner.as_written(self._inside(x))

    def tangent(self, x: Array, index: Array) -> Tangent:
        anchor = self._anchor(x)
        found, own = (self.inner.tangent(z, index) for z in (anchor, self._inside(x)))
        value = self._continued(x, anchor, own.value, found.value, found.gradient.dot)
        return found._replace(value=value)

    def jacobian(self, x: Array, cache: Any) -> Matrix:
        return self.inner.jacobian(self._anchor(x), cache)

    def gradient_norms(self, x: Array, cache: Any) -> Array:
        return self.inner.gradient_norms(self._anchor(x), cache)

    def rough_norms(self, x: Array, cache: Any) -> Array:
        return self.inner.rough_norms(self._anchor(x), cache)

    def magnitudes(self, x: Array, cache: Any) -> Matrix:
        return self.inner.magnitudes(self._anchor(x), cache)

    def curvature(self, x: Array, cache: Any, multipliers: Array) -> Array | float:
        return self.inner.curvature(self._anchor(x), cache, multipliers)

    def hidden_magnitude(self) -> Array | float:
        return self.inner.hidden_magnitude()

    def floor(self) -> Array | float:
        return self.inner.floor()

    def terms(self, x: Array) -> list[Term]:
        return self.inner.terms(x) if self.is_read else super().terms(x)

    def terms_hold(self) -> Array | bool:
        return self.inner.terms_hold()

    def is_convex(self) -> Array | bool:
        return self.inner.is_convex()

    def judged_values(self, x: Array) -> Array:
        judged = self.inner.judged_values(self._inside(x))
        return self.as_written(x) if judged is None else judged

    def other_values(self, x: Array) -> Array | None:
        return self.inner.other_values(self._inside(x))

    def arguments(self, x: Array, of_domain: bool) -> list[Array]:
        return self.inner.arguments(x, of_domain)
