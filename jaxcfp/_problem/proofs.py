"""When a cut proves that there is no feasible point, and the certificate that reports it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.pytree import select
from jaxcfp._problem.cuts import Cut
from jaxcfp._problem.flat import FlatProblem
from jaxcfp._problem.results import Certificate
from jaxcfp._sets.base import SimpleSet

# How far a cut must reach along an open side, in units of max(1, |xⱼ|).
HUGE_RADIUS = {np.dtype(np.float32): 1e4, np.dtype(np.float64): 1e8}
# How completely the normal must cancel along an open side, relative to the terms summed.
CANCELLATION = {np.dtype(np.float32): 4e-6, np.dtype(np.float64): 1e-11}


class Clearance(NamedTuple):
    """On the box, cut(z) ≥ gap − leak·|z − anchor|. Only open sides leak."""

    gap: Array
    leak: Array
    anchor: Array
    cancelled: Array


def clearance(cut: Cut, x: Array, lower: Array, upper: Array, budget: Array | None) -> Clearance:
    """Minimise a cut over a box. A side that would cost `budget` by itself counts as open.

    `budget` is the cut's own value unless given, so that a side at 1e20 is as good as absent.
    """
    anchor = jnp.clip(x, lower, upper)
    value = cut.value(anchor)
    error = cut.relative_error * cut.magnitude
    rates = jnp.maximum(jnp.stack([error + cut.normal, error - cut.normal]), 0)
    distances = jnp.maximum(jnp.stack([anchor - lower, upper - anchor]), 0)
    costs = jnp.where(rates == 0, 0, rates * distances)
    is_open = ~(costs < (value if budget is None else budget))
    paid, leaks = jnp.where(is_open, 0, costs), jnp.where(is_open, rates, 0)
    leak = jnp.maximum(leaks[0], leaks[1])
    negligible = jnp.finfo(x.dtype).eps ** 2 * cut.magnitude.max()
    cancelled = (leak - error <= CANCELLATION[x.dtype] * cut.magnitude + negligible).all()
    return Clearance(value - jnp.maximum(paid[0], paid[1]).sum(), leak, anchor, cancelled)


def excludes(cut: Cut, x: Array, problem: FlatProblem, tol: Array) -> tuple[Array, Array]:
    """Whether the cut rules out the box, or along its open sides a huge radius; and if so,
    whether it would with every constraint relaxed by `tol`.

    The radius alone would mistake a far-away set for an empty one. Hence the second demand,
    that the constraints' normals cancel, which no scaling of rows or variables affects.
    """
    gap, leak, anchor, cancelled = clearance(cut, x, problem.lower, problem.upper, None)
    reach = HUGE_RADIUS[x.dtype] * jnp.maximum(jnp.abs(anchor), 1)
    share = leak * reach / gap
    excluded = (gap > 0) & cancelled & (share @ share < 1)
    return excluded, excluded & (gap > tol * (cut.multipliers.sum() + jnp.abs(cut.normal).sum()))


def without_extras(cut: Cut, z: Array, size: int) -> Cut:
    """The cut in the first so many variables. The others must cancel, as open sides must."""
    leak = jnp.abs(cut.normal[size:])
    magnitude, negligible = cut.magnitude[size:], jnp.finfo(z.dtype).eps ** 2 * cut.magnitude.max()
    cancelled = (leak <= CANCELLATION[z.dtype] * magnitude + negligible).all()
    leak = (leak + cut.relative_error * magnitude) * jnp.maximum(jnp.abs(z[size:]), 1)
    offset = (
        cut.offset + cut.normal[size:] @ z[size:] - HUGE_RADIUS[z.dtype] * jnp.sqrt(leak @ leak)
    )
    kept = cut._replace(normal=cut.normal[:size], offset=offset, magnitude=cut.magnitude[:size])
    return select(cancelled, kept, Cut.empty(size, cut.multipliers.size, z.dtype))


def within_reach(cut: Cut, sets: Sequence[SimpleSet], problem: FlatProblem) -> Cut:
    """Given that z lies in these sets, the cut with nothing left to leak beyond their bounds."""
    bounding = [(each, reach) for each in sets if (reach := each.reach()) is not None]
    if not bounding:
        return cut
    reach = functools.reduce(jnp.minimum, [reach for _, reach in bounding])
    error = cut.relative_error * cut.magnitude
    leaks = (cut.normal < error) & (problem.upper > reach)
    leaks |= (cut.normal > -error) & (problem.lower < -reach)
    slopes = jnp.where(leaks, jnp.abs(cut.normal) + error, 0)
    costs = lambda reach: jnp.where(slopes > 0, slopes * reach, 0)
    bounds = [costs(reach).sum(), *(each.extent(costs(own)) for each, own in bounding)]
    lost = 1.01 * jnp.stack(bounds).min()
    bounded = cut._replace(
        normal=jnp.where(leaks, 0, cut.normal),
        offset=cut.offset - lost,
        magnitude=jnp.where(leaks, 0, cut.magnitude),
    )
    # A set so wide that this would cost the proof is no help.
    return select(1.1 * lost < cut.offset + _least(bounded.normal, problem), bounded, cut)


def _least(normal: Array, problem: FlatProblem) -> Array:
    return jnp.where(
        normal == 0, 0, normal * jnp.where(normal > 0, problem.lower, problem.upper)
    ).sum()


def excluded_radius(cut: Cut, x: Array, lower: Array, upper: Array) -> Array:
    """No feasible point lies this near x."""
    gap, leak, _, _ = clearance(cut, x, lower, upper, None)
    slope = jnp.abs(cut.normal) + cut.relative_error * cut.magnitude

    def distance(height: Array, rates: Array) -> Array:
        return jnp.where(height > 0, 1 / jnp.sqrt(jnp.square(rates / height).sum()), 0)

    return jnp.maximum(distance(gap, leak), distance(cut.value(x), slope))


def contradiction(problem: FlatProblem) -> Cut:
    """A cut with a positive offset if the data shows an empty set, such as lower > upper."""
    crossed = (problem.lower > problem.upper).astype(problem.dtype)
    floors = problem.floors()
    multipliers = jnp.where(floors > 0, 1, _box_multipliers(problem, crossed, crossed))
    overlap = jnp.maximum(floors.max(initial=0), (problem.lower - problem.upper).max() / 2)
    return problem.empty_cut()._replace(offset=jnp.minimum(overlap, 1), multipliers=multipliers)


def certificate(problem: FlatProblem, x: Array, cut: Cut | None) -> Certificate:
    empty = problem.empty_cut()
    if cut is None:
        return Certificate(empty.normal, empty.offset, empty.multipliers, empty.offset)
    cut = select(jnp.isfinite(cut.value(x)), cut, empty)
    leaned_on = _box_multipliers(problem, jnp.maximum(cut.normal, 0), jnp.maximum(-cut.normal, 0))
    multipliers = cut.multipliers + leaned_on
    total = multipliers.sum()
    scale = 1 / jnp.where(total > jnp.finfo(x.dtype).tiny, total, 1)
    offset = cut.offset - cut.allowance(jnp.clip(x, problem.lower, problem.upper))
    radius = excluded_radius(cut, x, problem.lower, problem.upper)
    return Certificate(scale * cut.normal, scale * offset, scale * multipliers, radius)


def _box_multipliers(problem: FlatProblem, on_lower: Array, on_upper: Array) -> Array:
    """Credit weights on the box's sides to the constraints that set those sides."""
    parts = []
    for block in problem.blocks:
        share = jnp.zeros(block.count, problem.dtype)
        if (sides := block.bounds()) is not None:
            sets_lower = (sides[0] == problem.lower) & (problem.lower > -jnp.inf)
            sets_upper = (sides[1] == problem.upper) & (problem.upper < jnp.inf)
            share = jnp.where(sets_lower, on_lower, 0) + jnp.where(sets_upper, on_upper, 0)
        parts.append(share)
    return problem.join(parts)
