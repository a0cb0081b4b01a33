"""The values and derivatives of a callable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp import kinks
from jaxcfp._constraints.base import Rows, Tangent, Usage
from jaxcfp._core.arrays import diagonal, entry, positive_or_one, scattered
from jaxcfp._core.traced import Traced
from jaxcfp._linalg.matrices import Dense, Identity, Matrix
from jaxcfp._sets.given import Given
from jaxcfp._sets.terms import Map, Term

# A callable's insides are unknown, so its rounding is assumed to be larger than a formula's.
_ROUNDING_FACTOR = 2
HIDDEN_MAGNITUDE = {np.dtype(np.float32): 64.0, np.dtype(np.float64): 1e5}


def one_mode_only(fn: Traced) -> tuple[bool, bool]:
    """Whether JAX has only forward mode for it, and whether only reverse mode."""
    return "= while[" in fn.program.text, "custom_vjp" in fn.program.text


class FunctionRows(Rows):
    """A function that is known only through its values and derivatives."""

    is_callable = is_opaque = True

    def __init__(self, fn: Traced, args: Any, usage: Usage) -> None:
        self.values = lambda x: fn(x, *args)
        self.count, self.dtype = fn.output.size, fn.output.dtype
        self.usage = usage
        self.forward_only, self.reverse_only = one_mode_only(fn)

    def gradient(self, fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.jacfwd(fn) if self.forward_only else jax.grad(fn)

    def _dense_jacobian(self, x: Array, values: Array) -> Array:
        # Forward mode is also the one in which a row's NaN does not spread to the other rows.
        forward = self.count > 1 and x.size <= max(2 * self.count, 64) and not self.reverse_only
        jacobian = (jax.jacfwd if forward or self.forward_only else jax.jacrev)(self.values)(x)
        return self._harmless(jacobian, values[:, None])

    def _harmless(self, gradients: Array, values: Array) -> Array:
        """Drop NaN from satisfied rows. With any normal of 0 their cut holds everywhere."""
        if self.usage.minimizing:
            return gradients
        broken = ~jnp.isfinite(gradients).all(-1, keepdims=True)
        return jnp.where(broken & (values <= 0), 0, gradients)

    def evaluate(self, x: Array) -> tuple[Array, Array | None]:
        values = self.values(x)
        return values, self._dense_jacobian(x, values) if self.usage.all_gradients else None

    def as_written(self, x: Array) -> Array:
        return self.values(x)

    def jacobian(self, x: Array, cache: Array | None) -> Matrix:
        return _Unformed(self, x) if cache is None else Dense(cache)

    def gradient_norms(self, x: Array, cache: Array | None) -> Array:
        return kinks.norm(self.jacobian(x, cache).dense(), axis=1)

    def rough_norms(self, x: Array, cache: Array | None) -> Array:
        # One norm for all rows: the root mean square over those violated, from random signs.
        violated = self.values(x) > 0
        signs = jnp.sign(scattered(violated.astype(x.dtype), 0))
        pulled = self.jacobian(x, cache).rmatvec(jnp.where(violated, signs, 0))
        number = jnp.maximum(violated.sum(dtype=x.dtype), 1)
        return jnp.full(self.count, kinks.norm(pulled) / jnp.sqrt(number))

    def tangent(self, x: Array, index: Array) -> Tangent:
        value = entry(self.values(x), index)
        gradient = self._harmless(self.gradient(lambda z: entry(self.values(z), index))(x), value)
        return Tangent(value, gradient, self._magnitude(x, gradient))

    def _magnitude(self, x: Array, gradients: Array) -> Array:
        return _ROUNDING_FACTOR * jnp.abs(gradients)

    def magnitudes(self, x: Array, cache: Array | None) -> Matrix:
        if cache is None and self.count > 1:
            return _Unformed(self, x).absolute()
        return Dense(self._magnitude(x, self.jacobian(x, cache).dense()))

    def hidden_magnitude(self) -> float:
        return HIDDEN_MAGNITUDE[self.dtype]

    def is_convex(self) -> Array | bool:
        return False

    def _smoothly(self, x: Array) -> Array:
        """The values, by the code whose second derivatives are the truest."""
        return self.values(x)

    def curvature(self, x: Array, cache: Array | None, multipliers: Array) -> Array:
        weighted = lambda z: multipliers @ self._smoothly(z)
        hessian = (jax.jacrev if self.reverse_only else jax.jacfwd)(self.gradient(weighted))(x)
        # A variable with infinite curvature, as in |x|^1.5 at 0, must not cost the others theirs.
        finite = jnp.isfinite(diagonal(hessian))
        hessian = jnp.where(finite[:, None] & finite, hessian, 0)
        return jnp.where(jnp.isfinite(hessian).all(), (hessian + hessian.T) / 2, 0)


class DistanceRows(FunctionRows):
    def __init__(self, fn: Traced, args: Any, usage: Usage) -> None:
        super().__init__(fn, args, usage)
        self.count, self.projection = 1, self.values
        self.values = lambda x: kinks.norm(x - self.projection(x))[None]

    def terms(self, x: Array) -> list[Term]:
        given = Given(self.projection, self.forward_only)
        return [Term(Map.affine(Identity(x.size, x.dtype)), given)]

    def _magnitude(self, x: Array, gradients: Array) -> Array:
        # The direction x − P(x) loses digits as the distance shrinks.
        distance = self.values(x)[0]
        blur = jnp.where(distance > 0, jnp.abs(x) / positive_or_one(distance), 0)
        return super()._magnitude(x, gradients) + blur * (gradients != 0)

    def floor(self) -> float:
        return 0.0

    def lipschitz(self, reach: Array) -> Array:
        return jnp.ones_like(reach)

    def squared_distances(self, x: Array) -> Array:
        return jnp.square(self.values(x))


class _Unformed(Matrix):
    """A callable's Jacobian, reached through products alone."""

    def __init__(self, rows: FunctionRows, x: Array) -> None:
        self.rows, self.x, self.shape, self.dtype = rows, x, (rows.count, x.size), x.dtype

    def matvec(self, x: Array) -> Array:
        if self.rows.reverse_only:
            return lax.map(lambda i: self.row(i) @ x, jnp.arange(self.shape[0]))
        return jax.jvp(self.rows.values, (self.x,), (x,))[1]

    def rmatvec(self, y: Array) -> Array:
        pulled = self.rows.gradient(lambda z: y @ self.rows.values(z))(self.x)
        return jnp.where(y.any() | jnp.isfinite(pulled), pulled, 0)

    def dense(self) -> Array:
        return self.rows._dense_jacobian(self.x, self.rows.values(self.x))

    def absolute(self) -> Matrix:
        return _EstimatedMagnitudes(self.rows, self.x)


class _EstimatedMagnitudes(_Unformed):
    def rmatvec(self, y: Array) -> Array:
        # |J|ᵀy ≤ √k·‖y∘J‖ column by column, for k rows in use; random probes estimate that norm.
        probes = jax.random.normal(jax.random.key(0), (2, y.size), y.dtype)
        pulled = jax.vmap(super().rmatvec)(jnp.concatenate([y[None], y * probes]))
        return _ROUNDING_FACTOR * jnp.sqrt((y != 0).sum().astype(y.dtype)) * jnp.abs(pulled).max(0)
