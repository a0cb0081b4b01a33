"""The exponential cone and the power cones, of triples (u, t, r), and the projections onto them.

Each projection is a root in one variable: Friberg, "Projection onto the exponential cone" (2023),
and Hien, "Differential properties of Euclidean projection onto power cone" (2015).
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._sets.base import SimpleSet

# Bisection leaves a root within 1e-4 of its size, from where Newton's steps reach the rounding.
_BISECTIONS, _NEWTON_STEPS = 20, 3


class Projection(NamedTuple):
    """Its derivative has these `slopes` along the orthonormal rows of `frame`."""

    nearest: Array
    frame: Array
    slopes: Array


class _Boundary(NamedTuple):
    """A ray of the curved boundary and its outward normal, each as factors and the logarithms of
    further factors, since those may overflow. `twist` is the logarithm of how much faster the ray
    turns than the normal, if they are taken for unit vectors."""

    ray: tuple[Array, Array]
    normal: tuple[Array, Array]
    twist: Array


def triple(*parts: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)


def parts_of(v: Array) -> tuple[Array, Array, Array]:
    return v[..., 0], v[..., 1], v[..., 2]


@dataclasses.dataclass(frozen=True)
class Shape(abc.ABC):
    """A cone whose boundary is curved where u and t are positive."""

    words = "a cone"

    @abc.abstractmethod
    def slack(self, v: Array) -> Array:
        """How far r is from its bound. It is positive only inside, and may be NaN outside."""

    @abc.abstractmethod
    def from_dual(self, y: Array) -> Array:
        """The linear map that takes the dual cone to this one."""

    @abc.abstractmethod
    def miss(self, v: Array) -> Array:
        """A bound on the distance to the cone, by the shortest of a few simple moves."""

    @abc.abstractmethod
    def _facing(self, v: Array) -> _Boundary:
        """Where a point of size 1 is projected to, if that is on the curved boundary."""

    def _faces_a_flat_side(self, v: Array) -> Array:
        return jnp.zeros(v.shape[:-1], bool)

    def contains(self, v: Array) -> Array:
        """Strictly."""
        return (v[..., 0] > 0) & (v[..., 1] > 0) & (self.slack(v) > 0)

    @partial(jax.jit, static_argnums=0)
    def projection(self, v: Array) -> Projection:
        size = lax.stop_gradient(jnp.abs(v).max(-1, keepdims=True))
        unit = v / positive_or_one(size)
        inside, flat = self.contains(unit)[..., None], self._faces_a_flat_side(unit)[..., None]
        polar = self.contains(self.from_dual(-unit))[..., None] | (size == 0)
        curved = ~(inside | polar | flat)
        kept = inside | (flat & triple(v[..., 0] > 0, False, True))
        # Any other point is replaced by one that faces the curve, so that nothing is NaN.
        unit = jnp.where(curved, unit, jnp.asarray([0.5, 0.5, 1], v.dtype))
        boundary = self._facing(unit)
        (ray, of_ray), (normal, of_normal) = _unit(*boundary.ray), _unit(*boundary.normal)
        along, away = (jnp.maximum((unit * way).sum(-1), _least(v)) for way in (ray, normal))
        share = jax.nn.sigmoid(jnp.log(along / away) + boundary.twist + 3 * (of_normal - of_ray))
        frame = jnp.stack([ray, jnp.cross(normal, ray), normal], axis=-2)
        return Projection(
            jnp.where(curved, size * along[..., None] * ray, jnp.where(kept, v, 0)),
            jnp.where(curved[..., None], frame, jnp.eye(3, dtype=v.dtype)),
            jnp.where(curved, triple(jnp.ones_like(share), share, 0 * share), kept),
        )


class Exponential(Shape):
    """r ≤ t·log(u/t)."""

    words = "exponential cones"

    def slack(self, v: Array) -> Array:
        u, t, r = parts_of(v)
        return t * jnp.log(u / t) - r

    def from_dual(self, y: Array) -> Array:
        u, t, r = parts_of(y)
        return triple(u, -r, r - t)

    def miss(self, v: Array) -> Array:
        u, t, r = parts_of(v)
        to_side = jnp.maximum(jnp.maximum(-u, r), jnp.abs(t))
        to_curve = jnp.fmin(-self.slack(v), t * jnp.exp(r / t) - u)
        return jnp.maximum(jnp.where(t > 0, jnp.minimum(to_side, to_curve), to_side), 0)

    def _faces_a_flat_side(self, v: Array) -> Array:
        return (v[..., 1] <= 0) & (v[..., 2] <= 0)

    def _facing(self, v: Array) -> _Boundary:
        (u, t, r), widest = parts_of(v), 1 / jnp.finfo(v.dtype).eps

        def miss(angle: Array, u: Array, t: Array, r: Array) -> Array:
            """With v = a·ray + b·normal in t and r, what is left of u, scaled not to overflow."""
            a, b, fading = t + (angle - 1) * r, r - angle * t, jnp.exp(-jnp.abs(angle))
            reached = jnp.where(angle > 0, a - b * fading**2, a * fading**2 - b)
            return reached - u * fading * (angle * angle - angle + 1)

        low = jnp.where(r > 0, 1 - t / positive_or_one(r), -widest)
        high = jnp.where(t > 0, r / positive_or_one(t), widest)
        angle = _rising_root(miss, *jnp.clip(jnp.stack([low, high]), -widest, widest), u, t, r)
        one, zero = jnp.ones_like(angle), jnp.zeros_like(angle)
        ray = triple(one, one, angle), triple(angle, zero, zero)
        normal = triple(-one, 1 - angle, one), triple(-angle, zero, zero)
        return _Boundary(ray, normal, 2 * angle)


@dataclasses.dataclass(frozen=True)
class PowerMean(Shape):
    """|r| ≤ uᵅ·t¹⁻ᵅ, for 0 < α < 1. A tuple has one α for each triple."""

    alpha: float | tuple[float, ...]
    words = "power cones"

    def weights(self, like: Array) -> tuple[Array, Array]:
        """α, and β = 1 − α."""
        alpha = jnp.asarray(np.array(self.alpha), like.dtype)
        return alpha, 1 - alpha

    def mean(self, u: Array, t: Array) -> Array:
        return t * jnp.exp(self.weights(u)[0] * jnp.log(u / t))

    def slack(self, v: Array) -> Array:
        u, t, r = parts_of(v)
        return self.mean(u, t) - jnp.abs(r)

    def from_dual(self, y: Array) -> Array:
        return y / triple(*self.weights(y), 1)

    def miss(self, v: Array) -> Array:
        (u, t, _), (alpha, beta) = parts_of(jnp.maximum(v, _least(v))), self.weights(v)
        ratio = jnp.log(jnp.abs(v[..., 2]) / self.mean(u, t))
        moves = -jnp.abs(v[..., 2]) * jnp.expm1(-ratio), u * jnp.expm1(ratio / alpha)
        to_curve = jnp.fmin(jnp.fmin(*moves), t * jnp.expm1(ratio / beta))
        return jnp.maximum(jnp.maximum(to_curve, 0), -v[..., :2].min(-1))

    def _facing(self, v: Array) -> _Boundary:
        (alpha, beta), widest = self.weights(v), 1 / jnp.finfo(v.dtype).eps

        def logarithms(odds: Array, v: Array) -> tuple[Array, Array, Array]:
            """Of the projection's entries, if it keeps so much more of |r| than it loses."""
            u, t, r = parts_of(jnp.log(jnp.maximum(jnp.abs(v), _least(v))))
            kept, lost = r - jax.nn.softplus(-odds), r - jax.nn.softplus(odds)

            def moved(size: Array, is_positive: Array, weight: Array) -> Array:
                product = jnp.log(4 * weight) + kept + lost
                far = jnp.logaddexp(size, jnp.logaddexp(2 * size, product) / 2)
                return jnp.where(is_positive, far, product - far) - math.log(2)

            return moved(u, v[..., 0] > 0, alpha), moved(t, v[..., 1] > 0, beta), kept

        def miss(odds: Array, v: Array) -> Array:
            u, t, r = logarithms(odds, v)
            return r - alpha * u - beta * t

        ends = jnp.full(v.shape[:-1], widest, v.dtype)
        u, t, _ = logarithms(_rising_root(miss, -ends, ends, v), v)
        angle, sign = u - t, jnp.where(v[..., 2] < 0, -1, jnp.ones_like(u))
        growth = triple(beta * angle, -alpha * angle, 0 * angle)
        ray, normal = (triple(1, 1, sign), growth), (triple(-alpha, -beta, sign), -growth)
        return _Boundary(ray, normal, 2 * (beta - alpha) * angle - jnp.log(alpha * beta))


def _least(like: Array) -> float:
    """A size that is as good as zero, and whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def _unit(factors: Array, logarithms: Array) -> tuple[Array, Array]:
    """A vector's direction, and the logarithm of its length."""
    top = lax.stop_gradient(logarithms.max(-1))
    scaled = factors * jnp.exp(logarithms - top[..., None])
    length = jnp.sqrt((scaled * scaled).sum(-1))
    return scaled / length[..., None], top + jnp.log(length)


def _rising_root(fn: Callable[..., Array], low: Array, high: Array, *data: Array) -> Array:
    """Where fn(·, *data) turns positive, entry by entry. The last step carries the derivative."""
    fixed = lax.stop_gradient(data)

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = fn(jnp.sinh(middle), *fixed) > 0
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    def newton(at: Array, data: Any) -> Array:
        value, slope = jax.jvp(lambda z: fn(z, *data), (at,), (jnp.ones_like(at),))
        return at - jnp.where(slope > 0, value, 0) / positive_or_one(slope)

    ends = lax.stop_gradient((jnp.arcsinh(low), jnp.arcsinh(high)))
    low, high = map(jnp.sinh, lax.fori_loop(0, _BISECTIONS, halved, ends))
    # The ends have been rounded, and the root may be one of them.
    within = lambda at: jnp.clip(at, 2 * low - high, 2 * high - low)
    root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, at: within(newton(at, fixed)), low)
    moving = newton(root, data)
    return root + (moving - lax.stop_gradient(moving))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def projected(shape: Shape, v: Array) -> Array:
    """The nearest point to each triple."""
    return shape.projection(v).nearest


@projected.defjvp
def _projected_jvp(shape: Shape, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, frame, slopes = shape.projection(*primals)
    kept = slopes * (frame * tangents[0][..., None, :]).sum(-1)
    return projected(shape, *primals), (frame * kept[..., None]).sum(-2)


class Cones(SimpleSet):
    """Every three entries lie in a cone of that shape."""

    has_domain = True

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def project(self, u: Array, weights: Array) -> Array:
        return projected(self.shape, u.reshape(-1, 3)).ravel()

    def admitted(self, squares: Array) -> Array:
        return jnp.repeat(squares.reshape(-1, 3).mean(1), 3)
