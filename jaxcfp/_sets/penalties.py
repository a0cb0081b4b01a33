"""Convex functions φ of one number, with their proximal maps argmin tφ(v) + ½(v − u)²."""

import abc
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._sets.roots import falling_root

# Points stay this far inside a domain, so that the user's function is finite at a near miss.
MARGIN = {np.dtype(np.float32): 2e-6, np.dtype(np.float64): 1e-9}


@dataclasses.dataclass(frozen=True)
class Penalty(abc.ABC):
    """`least` is its infimum. Its `trend` is 1 if it rises, and −1 if it falls.

    Within `slack` of a kink, a derivative is that at the kink.
    """

    words = "a convex function"
    least = 0.0
    trend = 0
    has_domain = has_kinks = False

    @abc.abstractmethod
    def value(self, v: Array, *parameters: Array) -> Array: ...

    @abc.abstractmethod
    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array: ...

    def ramp(self, u: Array) -> Array | None:
        """h, if the value at u's proximal point is max(h − t, 0)."""
        return None

    def gap(self, u: Array, v: Array, t: Array, *parameters: Array) -> Array:
        """u − v for the proximal point v. Off a kink that is tφ′(v), which keeps its digits."""
        shift = t * jax.jvp(lambda v: self.value(v, *parameters), (v,), (jnp.ones_like(v),))[1]
        agrees = jnp.abs(u - v - shift) <= 8 * jnp.finfo(u.dtype).eps * (jnp.abs(u) + jnp.abs(v))
        return jnp.where(agrees, shift, u - v)


def _held(v: Array, near: Array) -> Array:
    return jnp.where(near, lax.stop_gradient(v), v)


class Abs(Penalty):
    words = "absolute values"
    has_kinks = True

    def value(self, v: Array, *parameters: Array) -> Array:
        return jnp.abs(v)

    def ramp(self, u: Array) -> Array:
        return jnp.abs(u)

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        v = jnp.where((jnp.abs(u) > t) | (t == 0), u - jnp.sign(u) * t, 0)
        return _held(v, (t > 0) & (jnp.abs(v) < slack))


class Hinge(Penalty):
    words = "hinges"
    trend, has_kinks = 1, True

    def value(self, v: Array, *parameters: Array) -> Array:
        return jnp.where(v > 0, v, 0)

    def ramp(self, u: Array) -> Array:
        return jnp.maximum(u, 0)

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        v = jnp.where(u > t, u - t, jnp.where((u < 0) | (t == 0), u, 0))
        return _held(v, (t > 0) & (jnp.abs(v) < slack))


class Square(Penalty):
    words = "squares"

    def value(self, v: Array, *parameters: Array) -> Array:
        return v * v

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        return u / (1 + 2 * t)


class TwoParabolas(Penalty):
    """With a = |v|: b₁a + c₁a² up to a knee, and on from there by b₂ and c₂. Huber's is one."""

    words = "Huber-like pieces"
    has_kinks = True

    def value(self, v: Array, *parameters: Array) -> Array:
        knee, b1, c1, b2, c2 = parameters
        size = jnp.abs(v)
        inner, outer = jnp.where(size < knee, size, knee), jnp.where(size < knee, 0, size - knee)
        return (b1 + c1 * inner) * inner + (b2 + c2 * outer) * outer

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        knee, b1, c1, b2, c2 = parameters
        inner = Abs().prox(u, t * b1, slack) / (1 + 2 * t * c1)
        beyond = jnp.abs(u) - knee - t * b2
        outer = knee + jnp.where(beyond > 0, beyond, 0) / (1 + 2 * t * c2)
        return jnp.where(jnp.abs(inner) < knee, inner, jnp.sign(u) * outer)


class _OnPositives(Penalty):
    """Smooth for v > 0, which is part of the constraint."""

    has_domain = True

    def _stationarity(self, above: Array, data: Any) -> tuple[Array, Array]:
        (u, t), v = data, above + MARGIN[above.dtype]
        shift = t * jax.jvp(self.value, (v,), (jnp.ones_like(v),))[1]
        return u - v - shift, jnp.abs(u) + v + jnp.abs(shift)

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        return MARGIN[u.dtype] + falling_root(self._stationarity, jnp.zeros_like(u), (u, t))


class NegativeLog(_OnPositives):
    words = "logarithms"
    least, trend = -math.inf, -1

    def value(self, v: Array, *parameters: Array) -> Array:
        return -jnp.log(v)

    def prox(self, u: Array, t: Array, slack: Array, *parameters: Array) -> Array:
        margin = MARGIN[u.dtype]
        far = (jnp.abs(u) + jnp.sqrt(u * u + 4 * t + margin**4)) / 2
        v = jnp.where(u > 0, far, t / far)
        return jnp.where(v > margin, v, margin)


class NegativeEntropy(_OnPositives):
    words = "entropy"
    least = -1 / math.e

    def value(self, v: Array, *parameters: Array) -> Array:
        return v * jnp.log(jnp.where(v == 0, 1, v))


class LogGamma(_OnPositives):
    words = "log-gamma functions"
    least = -0.1215

    def value(self, v: Array, *parameters: Array) -> Array:
        return lax.lgamma(v)


@dataclasses.dataclass(frozen=True)
class Power(_OnPositives):
    """vᵖ, or −vᵖ where that is the convex one."""

    exponent: float
    words = "powers"

    @property
    def least(self) -> float:  # type: ignore[override]
        return -math.inf if 0 < self.exponent < 1 else 0.0

    @property
    def trend(self) -> int:  # type: ignore[override]
        return 1 if self.exponent > 1 else -1

    def value(self, v: Array, *parameters: Array) -> Array:
        return (-1 if 0 < self.exponent < 1 else 1) * v**self.exponent
