"""A trend in a series, and the missing pixels of an image."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.structured.family import Family, worst


def trend_filter(points: int = 6000) -> Family:
    """An ℓ₁ penalty on second differences. theta is the signal."""
    generator, weight = np.random.default_rng(0), 50.0
    slopes = np.repeat(generator.uniform(-0.05, 0.05, points // 100 + 1), 100)[:points]
    noisy = slopes.cumsum() + 0.5 * generator.normal(size=points)

    def make(signal: Any) -> Any:
        bends = lambda x: jnp.convolve(x, np.array([1.0, -2.0, 1.0]), "valid")
        cost = lambda x: 0.5 * ((x - signal) ** 2).sum() + weight * jnp.abs(bends(x)).sum()
        return cost, cfp.Problem(), jnp.zeros(points)

    def model(cp: Any) -> Any:
        # In the residual, since CVXPY would add variables for the square of a difference.
        residual = cp.Variable(points)
        x = noisy + residual
        cost = 0.5 * cp.sum_squares(residual) + weight * cp.norm1(cp.diff(x, 2))
        return cp.Problem(cp.Minimize(cost)), x

    return Family(noisy, make, model, lambda x: 0.0, "quadratic")


def inpainting(side: int = 32) -> Family:
    """Least isotropic total variation, with half of the pixels known. theta is their values."""
    generator = np.random.default_rng(0)
    down, across = np.mgrid[:side, :side] / side
    disc, bar = np.hypot(down - 0.4, across - 0.6) < 0.25, (down > 0.7) & (across < 0.6)
    image = 0.3 * across + 0.6 * disc + 0.4 * bar + 0.02 * generator.normal(size=(side, side))
    seen = generator.random((side, side)) < 0.5
    # No difference reaches the last corner, which would otherwise be free.
    seen[-1, -1] = True
    known = np.nonzero(seen)

    def make(pixels: Any) -> Any:
        def variation(x: Any) -> Any:
            slopes = jnp.stack([jnp.diff(x, axis=0)[:, :-1], jnp.diff(x, axis=1)[:-1]])
            return jnp.linalg.norm(slopes, axis=0).sum()

        return variation, cfp.Problem(cfp.Equal(lambda x: x[known] - pixels)), jnp.zeros(seen.shape)

    def model(cp: Any) -> Any:
        x = cp.Variable(seen.shape)
        return cp.Problem(cp.Minimize(cp.tv(x)), [x[known] == image[known]]), x

    return Family(image[known], make, model, lambda x: worst(abs(x - image)[known]), "conic")
