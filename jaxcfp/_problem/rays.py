"""The test that an objective falls without limit along a direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._core.arrays import positive_or_one, scattered
from jaxcfp._problem.flat import FlatProblem

# A direction is taken to be known to this share of each entry.
_BLUR = {np.dtype(np.float32): 2e-6, np.dtype(np.float64): 1e-13}
# Smaller entries are a solver's error, unless the variables differ that much in scale. So each of
# these is tried.
_NEGLIGIBLE = {np.dtype(np.float32): (1e-4, 1e-9), np.dtype(np.float64): (1e-9, 1e-12)}
_STATIONS = 6
# Far along a flat direction a quadratic is all rounding, which a few samples can understate.
_UNDERSTATED = 8


class Ray(NamedTuple):
    origin: Array
    direction: Array


def is_ray(
    problem: FlatProblem,
    value: Callable[[Array], Array],
    ray: Ray,
    arguments: Callable[[Array], Array] = lambda z: z[:0],
) -> Array:
    """Whether along it no constraint ever rises, no domain is left, and `value` keeps falling.

    `arguments` are what the objective needs to be positive. All is tried to the limits of the
    precision. Only a rise that the blur explains is excused.
    """
    x, move = ray
    direction = move / positive_or_one(jnp.abs(move).max())
    without = lambda least: jnp.where(jnp.abs(direction) > least, direction, 0)
    holds = lambda least: _holds_along(problem, value, x, without(least), arguments)
    return lax.map(holds, jnp.asarray(_NEGLIGIBLE[x.dtype], x.dtype)).any()


def _holds_along(
    problem: FlatProblem,
    value: Callable[[Array], Array],
    x: Array,
    direction: Array,
    arguments: Callable[[Array], Array],
) -> Array:
    blur, size = _BLUR[x.dtype], jnp.maximum(jnp.abs(x).max(), 1)
    blurred = jax.vmap(lambda seed: 1 + blur * scattered(x, seed))(jnp.arange(3))
    directions = jnp.concatenate([direction[None], direction * blurred])
    both = lambda z: jnp.concatenate(
        [problem.as_written(z), -problem.arguments(z), -arguments(z), value(z)[None]]
    )
    point, start = problem.at(x), both(x)
    slope = (value(x + size * direction) - start[-1]) / size

    def at(distance: Array) -> tuple[Array, Array]:
        far = lax.map(lambda d: both(x + distance * d), directions)
        noise = jnp.abs(far[1:] - far[0]).max(0) + blur * jnp.abs(start)
        noise *= np.r_[np.ones(noise.size - 1), _UNDERSTATED].astype(x.dtype)
        limit = jnp.append(start[:-1], start[-1] + distance * slope / 2)
        holds = (far[0] <= limit + noise) | (start == -jnp.inf)
        return holds.all(), far[0, -1] + noise[-1] < limit[-1]

    farthest = jnp.finfo(x.dtype).max ** 0.4
    holds, falls = lax.map(at, jnp.geomspace(size, farthest, _STATIONS, dtype=x.dtype))
    # A bound so remote that no station gets a digit nearer to it still shows in the slope.
    slopes = lax.map(problem.jacobian(point).matvec, directions)
    rising = slopes[0] > jnp.abs(slopes[1:] - slopes[0]).max(0)
    return (slope < 0) & falls[0] & holds.all() & ~(rising & (point.values > -jnp.inf)).any()
