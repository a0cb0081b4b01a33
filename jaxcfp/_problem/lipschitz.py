"""The quantities of the paper's Section 5: x⁰, r and M."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import root
from jaxcfp._problem.flat import FlatProblem


def enclosing_cube(problem: FlatProblem) -> tuple[Array, Array]:
    """x⁰ and r: the middle and the diagonal of a cube that holds the box."""
    low, high = problem.lower.min(), problem.upper.max()
    return jnp.full(problem.dimension, (low + high) / 2), problem.dimension**0.5 * (high - low)


def lipschitz_bound(problem: FlatProblem, center: Array, radius: Array) -> Array | None:
    """M on a ball, if every constraint has such a bound."""
    reach = root(center @ center) + radius
    bounds = [block.lipschitz(reach) for block in problem.blocks]
    known = [bound for bound in bounds if bound is not None]
    if len(known) < len(bounds):
        return None
    return reduce(jnp.maximum, known, jnp.zeros((), problem.dtype))
