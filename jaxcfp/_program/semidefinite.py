"""Semidefinite cones. A matrix is its upper triangle, scaled so that inner products are kept."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import diagonal, take
from jaxcfp._program.cone import SpectralCone
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.spectra import Eigenvalues
from jaxcfp._sets.spectral_bounds import SpectralBounds


def _weights(order: int) -> np.ndarray:
    return np.where(np.equal(*np.triu_indices(order)), 1, math.sqrt(2))


def vectorized(matrices: Array) -> Array:
    """The triangle of the symmetric part of each in a stack."""
    order = matrices.shape[-1]
    rows, columns = np.triu_indices(order)
    flat = (matrices + matrices.mT).reshape(len(matrices), -1)
    return take(flat, rows * order + columns) * (_weights(order) / 2).astype(flat.dtype)


def as_matrices(triangles: Array) -> Array:
    order = math.isqrt(2 * triangles.shape[1])
    places = np.zeros((order, order), np.int32)
    places[np.triu_indices(order)] = np.arange(triangles.shape[1])
    entries = triangles / _weights(order).astype(triangles.dtype)
    return take(entries, np.maximum(places, places.T).ravel()).reshape(-1, order, order)


class _MatrixScaling(NamedTuple):
    """RᵀYR = R⁻¹SR⁻ᵀ = diag(`point`), and H maps Y to WYW with W = RRᵀ."""

    R: Array
    inverse: Array
    point: Array
    W: Array


class Semidefinite(SpectralCone):
    def __init__(self, count: int, width: int) -> None:
        super().__init__(count, width)
        self.order = math.isqrt(2 * width)
        self.identity = np.equal(*np.triu_indices(self.order))

    @property
    def degree(self) -> int:
        return self.count * self.order

    def spectrum(self, u: Array) -> tuple[Array, Array]:
        return Eigenvalues().reduce(as_matrices(u))

    def composed(self, eigenvalues: Array, frame: Array) -> Array:
        return vectorized((frame * eigenvalues[:, None]) @ frame.mT)

    def positive_part(self, u: Array) -> Array:
        matrices, zero = as_matrices(u), jnp.zeros((), u.dtype)
        cone = SpectralBounds(Eigenvalues(), matrices.shape, Intervals(zero, zero + jnp.inf))
        return vectorized(cone.project(matrices, zero).reshape(matrices.shape))

    def scaling(self, s: Array, y: Array) -> _MatrixScaling:
        of_s, of_y = (lax.linalg.cholesky(as_matrices(each)) for each in (s, y))
        left, point, right = jnp.linalg.svd(of_y.mT @ of_s)
        R = of_s @ right.mT * lax.rsqrt(point)[:, None]
        return _MatrixScaling(R, (of_y @ left * lax.rsqrt(point)[:, None]).mT, point, R @ R.mT)

    def kkt_entries(self, scaling: _MatrixScaling) -> tuple[Array, Array]:
        (i, j), weights = np.triu_indices(self.order), _weights(self.order)
        part = lambda rows, columns: take(take(scaling.W, rows).mT, columns)
        H = (part(i, i) * part(j, j) + part(i, j) * part(j, i)) * weights[:, None] * (weights / 2)
        rows, columns = np.triu_indices(self.width, 1)
        above = take(H.reshape(self.count, -1), (rows * self.width + columns).astype(np.int32))
        return -diagonal(H).ravel(), -above.ravel()

    def applied(self, scaling: _MatrixScaling, dy: Array) -> Array:
        return vectorized(scaling.W @ as_matrices(dy) @ scaling.W)

    def _scaled_step(self, scaling: _MatrixScaling, ds: Array, dy: Array) -> tuple[Array, Array]:
        R, inverse = scaling[:2]
        return inverse @ as_matrices(ds) @ inverse.mT, R.mT @ as_matrices(dy) @ R

    def centering(self, scaling: _MatrixScaling, ds: Array, dy: Array, mu: Array) -> Array:
        R, point = scaling.R, scaling.point
        product = jnp.matmul(*self._scaled_step(scaling, ds, dy))
        wanted = 2 * mu * jnp.eye(self.order, dtype=R.dtype) - product - product.mT
        return vectorized(R @ (wanted / (point[:, None] + point[..., None])) @ R.mT)

    def off_centre(self, v: Array, y: Array, mu: Array) -> Array:
        return self.spread(v) + mu * vectorized(jnp.linalg.inv(as_matrices(y)))

    def steepness(self, scaling: _MatrixScaling, ds: Array, dy: Array) -> Array:
        inverse = lax.rsqrt(scaling.point)
        changes = jnp.stack(self._scaled_step(scaling, ds, dy))
        return -jnp.linalg.eigvalsh(inverse[:, None] * changes * inverse[..., None]).min()
