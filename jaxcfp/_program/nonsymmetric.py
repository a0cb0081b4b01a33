"""Exponential and power cones, which are not self-dual.

The scaling and the corrector are those of Dahl and Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization" (2022).
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._program.cone import SHARPNESS, ProductCone
from jaxcfp._sets.cones import Exponential, PowerMean, Shape, parts_of, projected, triple

_NEWTON_STEPS, _BISECTIONS = 5, 16
# Nearer than this to the central path, the scaling's second secant equation is mere rounding.
_CENTRAL = 1e-7
# The share of the way that counts as room. Far from the central path the scaling is poor.
_TO_BOUNDARY = 0.9


class _Scaling(NamedTuple):
    """H = BᵀMB, where the rows of the `basis` B are orthonormal in the barrier's Hessian at s."""

    basis: Array
    middle: Array
    s: Any = None
    y: Any = None


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(-1)


def _outer(a: Array, divisor: Array | float) -> Array:
    return a[:, None] * (a / divisor)[..., None]


def _newton(fn: Any, start: Array) -> Array:
    def step(_: Array, at: Array) -> Array:
        value, slope = jax.jvp(fn, (at,), (jnp.ones_like(at),))
        return at - value / slope

    return lax.fori_loop(0, _NEWTON_STEPS, step, start)


class _Nonsymmetric(ProductCone):
    """The slack lies in a cone of some `shape`, with a barrier F, and y in its dual."""

    shape: Shape

    @abc.abstractmethod
    def _root(self, s: Array) -> Array:
        """R with ∇²F(s) = RᵀR. The Hessian itself would lose twice as many digits."""

    @abc.abstractmethod
    def _shadow(self, y: Array) -> Array:
        """The s with −∇F(s) = y."""

    @property
    def degree(self) -> int:
        return 3 * self.count

    def _curved(self, s: Array, way: Array) -> Array:
        """∇²F(s)·way. Along s itself, that is −∇F(s)."""
        root = self._root(s)
        return _times(root.mT, _times(root, way))

    def positive_part(self, u: Array) -> Array:
        return u + projected(self.shape, -u)

    def violations(self, v: Array) -> Array:
        return self._for_each_row(self.shape.miss(-self.spread(v)))

    def interior(
        self, v: Array, y: Array, length: Array, gradient_size: Array
    ) -> tuple[Array, Array]:
        s = projected(self.shape, -self.spread(v)) + length * self.identity
        return s, self.positive_part(self.spread(y)) + length * gradient_size * self._curved(s, s)

    def scaling(self, s: Array, y: Array) -> _Scaling:
        root, done = self._root(s), list[tuple[Array, Array]]()
        for k in (2, 0, 1):  # Gram and Schmidt's process, with r first.
            way, image = jnp.eye(3, dtype=s.dtype)[k], root[..., k]
            for other, its_image in done:
                overlap = _dot(image, its_image)
                way, image = way - overlap * other, image - overlap * its_image
            length = lax.rsqrt(_dot(image, image))
            done.append((way * length, image * length))
        basis, images = (jnp.stack(each, axis=1) for each in zip(*done, strict=True))
        # In these coordinates the Hessian is the identity, and −∇F(s) is s.
        own, shadow = (_times(images, _times(root, each)) for each in (s, self._shadow(y)))
        dual = _times(basis, y)
        mu = _dot(own, dual) / 3
        # The BFGS update of (μ∇²F)⁻¹ that takes y to s, and −∇F(s) to y's shadow.
        middle = jnp.eye(3, dtype=s.dtype) - _outer(dual, _dot(dual, dual)) + _outer(own, 3)
        miss, across = own - mu * shadow, own - dual * (3 * mu / _dot(dual, dual))
        overlap = _dot(miss, dual / mu - own)
        second = _outer(miss, overlap) - _outer(across, _dot(across, across))
        middle += jnp.where(overlap[..., None] > _CENTRAL, second, 0)
        return _Scaling(basis, middle / mu[..., None], s, y)

    def kkt_entries(self, scaling: _Scaling) -> tuple[Array, Array]:
        columns = [scaling.basis[..., k] for k in range(3)]
        images = [_times(scaling.middle, column) for column in columns]
        entries = lambda pairs: -jnp.hstack([_dot(columns[i], images[j]) for i, j in pairs]).ravel()
        return entries([(0, 0), (1, 1), (2, 2)]), entries([(0, 1), (0, 2), (1, 2)])

    def applied(self, scaling: _Scaling, dy: Array) -> Array:
        return _times(scaling.basis.mT, _times(scaling.middle, _times(scaling.basis, dy)))

    def centering(self, scaling: _Scaling, ds: Array, dy: Array, mu: Array) -> Array:
        basis, s = scaling.basis, scaling.s
        way = _times(basis.mT, _times(basis, dy))
        third = jax.jvp(lambda s: self._curved(s, way), (s,), (ds,))[1]
        return self.applied(scaling, mu * self._curved(s, s) + third / 2)

    def off_centre(self, v: Array, y: Array, mu: Array) -> Array:
        return self.spread(v) + mu * self._shadow(y)

    def steepness(self, scaling: _Scaling, ds: Array, dy: Array) -> Array:
        """By bisection on σ, for the step σ/(1 − σ)."""
        points = jnp.stack([scaling.s, self.shape.from_dual(scaling.y)])
        moves = jnp.stack([ds, self.shape.from_dual(dy)])

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            stays = self.shape.contains((1 - middle) * points + middle * moves).all()
            return jnp.where(stays, middle, ends[0]), jnp.where(stays, ends[1], middle)

        one = jnp.ones((), ds.dtype)
        share, _ = lax.fori_loop(0, _BISECTIONS, halved, (0 * one, one))
        return (1 - share) / (_TO_BOUNDARY * share)

    def face(self, v: Array, y: Array, slack: Array, resolution: float = 0) -> Array:
        u = self.spread(v + y)
        room = jnp.maximum(slack, resolution * jnp.abs(u).max(1, keepdims=True))
        return u + room * self.identity.astype(u.dtype)

    def face_scaling(self, face: Array) -> _Scaling:
        _, frame, slopes = self.shape.projection(-face)
        ratios = jnp.clip(slopes / jnp.maximum(1 - slopes, SHARPNESS), SHARPNESS)
        return _Scaling(frame, ratios[..., None] * jnp.eye(3, dtype=face.dtype))


class ExponentialCones(_Nonsymmetric):
    """F = −log(t·log(u/t) − r) − log u − log t."""

    shape = Exponential()
    # The point at which −∇F is the point itself.
    identity = np.array([1.290927709856958, 0.805102001584795, -0.827838399065679])

    def _root(self, s: Array) -> Array:
        (u, t, _), slack = parts_of(s), self.shape.slack(s)[:, None]
        slope, bend = triple(t / u, jnp.log(u / t) - 1, -1), triple(1 / u, -1 / t, 0)
        rows = slope / slack, bend * jnp.sqrt(t[:, None] / slack), triple(1 / u, 0, 0)
        return jnp.stack([*rows, triple(0, 1 / t, 0)], axis=1)

    def _shadow(self, y: Array) -> Array:
        u, weight = y[:, 0], -y[:, 2]
        room = self.shape.slack(self.shape.from_dual(y)) / weight
        # Wright's ω function, less 1.
        start = jnp.maximum(room / 2, room - jnp.log1p(room))
        w = _newton(lambda w: w + jnp.log1p(w) - room, start)
        t = 1 / (weight * w)
        return triple((1 + w) / (w * u), t, t * jnp.log((1 + w) * weight / u) - 1 / weight)


class PowerCones(_Nonsymmetric):
    """Chares's F = −log(G² − r²) − β·log u − α·log t, where G = uᵅtᵝ and β = 1 − α."""

    shape: PowerMean

    def __init__(self, count: int, width: int, *alphas: float) -> None:
        super().__init__(count, width)
        self.shape, alpha = (
            PowerMean(alphas if len(set(alphas)) > 1 else alphas[0]),
            np.array(alphas),
        )
        self.identity = np.sqrt([1 + alpha, 2 - alpha, 0 * alpha]).T

    def _root(self, s: Array) -> Array:
        (u, t, r), (alpha, beta) = parts_of(s), self.shape.weights(s)
        G = self.shape.mean(u, t)
        side = lambda sign: triple(alpha * G / u, beta * G / t, sign) / (G + sign * r)[:, None]
        bend = G * jnp.sqrt(2 * alpha * beta / ((G - r) * (G + r)))
        own = triple(jnp.sqrt(beta) / u, 0, 0), triple(0, jnp.sqrt(alpha) / t, 0)
        return jnp.stack([side(-1), side(1), triple(bend / u, -bend / t, 0), *own], axis=1)

    def _shadow(self, y: Array) -> Array:
        alpha, beta = self.shape.weights(y)
        u, t, r = parts_of(self.shape.from_dual(y))
        share = r / self.shape.mean(u, t)
        room = (1 - share) * (1 + share)

        def miss(k: Array) -> Array:
            """For w = 2r²/(G² − r²) = k·share²/room. Then k stays between 2 and 5."""
            term = lambda c: jnp.log1p(room * (c / k - 1))
            return (
                term(2) - 2 * alpha * term(1 + 1 / alpha) - 2 * beta * term(1 + 1 / beta)
            ) / room

        w = _newton(miss, jnp.full_like(room, 3)) * share**2 / positive_or_one(room)
        u, t = (w + 1 + 1 / alpha) / u, (w + 1 + 1 / beta) / t
        return triple(u, t, -r * self.shape.mean(u, t) ** 2 / (2 + w))
