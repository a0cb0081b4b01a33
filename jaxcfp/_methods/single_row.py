"""The cut of a step that follows one constraint's tangent."""

import jax.numpy as jnp
from jax import Array

from jaxcfp._constraints.base import Tangent
from jaxcfp._core.arrays import entry, unit_vector
from jaxcfp._problem.cuts import Cut
from jaxcfp._problem.flat import FlatProblem


def tangent_cut(
    problem: FlatProblem, x: Array, constraint: Array, tangent: Tangent, multiplier: Array
) -> Cut:
    """`problem.cut` for a single constraint, without touching the others."""
    read = lambda per_row: entry(problem.fold(per_row, jnp.maximum), constraint)
    used = (multiplier > 0) & read(problem.in_cuts())
    scaled = Tangent(*(jnp.where(used, multiplier * part, 0) for part in tangent))
    y = jnp.where(used, multiplier, 0)
    terms = jnp.abs(scaled.value) + y * read(problem.hidden_magnitudes())
    return Cut.of(x, scaled, terms, y * unit_vector(problem.count, constraint, x.dtype), 1)
