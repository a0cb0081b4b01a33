"""Projection onto remembered cuts, for constraints with kinks."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp import kinks
from jaxcfp._linalg.active_set import nearest_in_polyhedron
from jaxcfp._methods.base import Method, Step
from jaxcfp._methods.bundle import Bundle, Memory
from jaxcfp._methods.line_search import backtrack
from jaxcfp._problem.cuts import Cut
from jaxcfp._problem.flat import FlatProblem, Point
from jaxcfp._problem.instance import Instance

_PATIENCE, _MOST_FUTILE = 8, 40
_CLOSED = 0.99
_STEEPEST_RISE = 1e4


class Levels(NamedTuple):
    """The envelope cannot get down to `floor`, and has reached `best`."""

    memory: Memory
    multipliers: Array
    cut: Cut
    # Whether `cut` is this step's, so that `multipliers` and those in `memory` are its own.
    fresh: Array
    floor: Array
    best: Array
    stride: Array
    idle: Array
    # Steps that have failed to narrow a bracket which rounding has all but closed.
    futile: Array


class CuttingPlane(Method):
    """Project x onto the intersection of every row's tangent at x and up to 2n + 10 earlier ones.

    It needs only subgradients, so it suits kinks. When the intersection is empty, the conflict
    is the certificate. If rounding hides that proof, or under `minimax`, the tangents are held
    below a level instead: halfway between the best envelope and the highest level out of reach.
    """

    _differentiable: ClassVar[bool] = False
    _dense: ClassVar[bool] = True
    _keeps_to_box: ClassVar[bool] = True

    def _default_steps(self, instance: Instance) -> int:
        return 1000 + 50 * instance.layout.size

    def init(self, problem: FlatProblem, point: Point) -> Levels:
        best, none = point.envelope, jnp.zeros_like(point.values)
        floor, stride = jnp.full_like(best, -jnp.inf), jnp.abs(best) + 1
        cut, fresh = problem.empty_cut(), jnp.bool_(False)
        return Levels(
            Memory.empty(problem), none, cut, fresh, floor, best, stride, *[jnp.int32(0)] * 2
        )

    def step(self, problem: FlatProblem, point: Point, state: Levels, k: Array) -> Step:
        best = jnp.minimum(state.best, point.envelope)
        stride = jnp.where(best < state.best - state.stride / 2, 4 * state.stride, state.stride)
        unbracketed = best - stride if problem.minimizing else 0
        level = jnp.where(state.floor > -jnp.inf, (state.floor + best) / 2, unbracketed)

        bundle = Bundle(problem, point, state.memory)
        values = bundle.values(level, k)
        origin, likely = jnp.zeros_like(point.x), bundle.likely(state.multipliers)
        noise = bundle.tolerated(values)
        nearest = nearest_in_polyhedron(bundle.normals, values, noise, origin, likely)
        x = advanced(bundle, jnp.where(nearest.empty, 0, nearest.point))

        weights = nearest.multipliers
        cut = lax.cond(nearest.empty, lambda: bundle.cut(weights), lambda: state.cut)
        multipliers = bundle.multipliers(weights)
        heights = jnp.where(weights > 0, bundle.distances, 0)
        proved = jnp.clip(weights @ heights / multipliers.sum(), level, best)
        floor = jnp.where(nearest.empty, proved, state.floor)
        moved = (jnp.abs(x - point.x) > 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)).any()
        # With the least envelope known this well, no better proof is to come.
        closed = (floor > _CLOSED * best) & (floor > 0) & (not problem.minimizing)
        idle = jnp.where((moved | (floor > state.floor)) & ~closed, 0, state.idle + 1)
        tight = best - floor < jnp.finfo(x.dtype).eps ** 0.4 * jnp.abs(best)
        futile = jnp.where(
            tight & (best == state.best) & (floor <= state.floor), state.futile + 1, 0
        )
        memory = bundle.remember(weights)
        state = Levels(memory, multipliers, cut, nearest.empty, floor, best, stride, idle, futile)
        if problem.minimizing and problem.has_opaque:
            # A projection ends where pieces tie. The value's derivative needs each piece by itself.
            aside = problem.nudged(x, jnp.finfo(x.dtype).eps ** -0.25 / 2)
            x = jnp.where(moved, aside, x)
        return Step(x, state, stalled=(idle > _PATIENCE) | (futile > _MOST_FUTILE))

    def _review(
        self, problem: FlatProblem, point: Point, state: Levels, summed: Cut
    ) -> tuple[Levels, Cut]:
        return state, state.cut


def advanced(bundle: Bundle, move: Array) -> Array:
    """x + move, or as much of it as stays where the callables are finite and not enormous."""
    problem, point = bundle.problem, bundle.point
    if problem.has_callables:
        rise = jnp.abs(point.envelope) + bundle.norms[: problem.size].max() * kinks.norm(move)
        tame = lambda _, values: values.max() <= point.envelope + _STEEPEST_RISE * rise
        move = move * backtrack(problem, point.x, move, tame)
    return jnp.where(bundle.sound, point.x + move, jnp.nan)
