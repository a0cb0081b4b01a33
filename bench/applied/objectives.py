"""What the families minimise. Each objective is built from a case's `point`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np


class Objective(NamedTuple):
    """Two spellings of f(x, point), which grows as this `power` of their size."""

    for_jax: Callable[[Any, Any], Any]
    for_judge: Callable[[Any, Any], Any]
    power: int
    has_one_minimiser: bool


def _weights(like: Any) -> np.ndarray:
    """From 1/16 to 16."""
    return np.exp2(np.random.default_rng(0).integers(-4, 5, like.shape)).astype(like.dtype)


def _mixing(like: Any) -> np.ndarray:
    below = np.tril(np.random.default_rng(0).integers(-2, 3, (like.size, like.size)), -1)
    return (np.eye(like.size) + below / 4).astype(like.dtype)


WEIGHTED = Objective(
    lambda x, point: (_weights(point) * (x - point) ** 2).sum(),
    lambda x, point: cp.sum_squares(cp.multiply(np.sqrt(_weights(point)), x - point)),
    power=2,
    has_one_minimiser=True,
)
COUPLED = Objective(
    lambda x, point: jnp.square(_mixing(point) @ (x - point)).sum(),
    lambda x, point: cp.sum_squares(_mixing(point) @ (x - point)),
    power=2,
    has_one_minimiser=True,
)
GAIN = Objective(
    lambda x, point: -jnp.vdot(point, x),
    lambda x, point: -cp.sum(cp.multiply(point, x)),
    power=2,
    has_one_minimiser=False,
)
ABSOLUTE = Objective(
    lambda x, point: jnp.abs(x - point).sum(),
    lambda x, point: cp.sum(cp.abs(x - point)),
    power=1,
    has_one_minimiser=False,
)
ELASTIC = Objective(
    lambda x, point: jnp.square(x - point).sum() + 0.1 * jnp.abs(x).sum(),
    lambda x, point: cp.sum_squares(x - point) + 0.1 * cp.sum(cp.abs(x)),
    power=2,
    has_one_minimiser=True,
)
TRACE = Objective(
    lambda x, point: jnp.trace(x),
    lambda x, point: cp.trace(x),
    power=1,
    has_one_minimiser=False,
)
