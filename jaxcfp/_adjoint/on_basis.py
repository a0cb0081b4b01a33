"""Implicit differentiation of the conditions ∇φ(x) + Σⱼ λⱼ∇Fⱼ(x) = 0 and Fⱼ(x) = 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._adjoint.active_rows import Active, piece_tangents
from jaxcfp._adjoint.implicit import Linear, Solve, implicit
from jaxcfp._core.arrays import diagonal
from jaxcfp._core.derivatives import undefined_zero
from jaxcfp._problem.flat import FlatProblem


class WorkingSet(NamedTuple):
    """Independent `rows`, or −1 in a free slot. Divided by `norms`, they have these `multipliers`.

    The piece of a kinked row is the one that lies toward its offset.
    """

    rows: Array
    norms: Array
    multipliers: Array
    offsets: Array | None


class Attached(NamedTuple):
    """x and each row's multiplier, and Σⱼ λⱼFⱼ(x) with both of them held still."""

    x: Array
    multipliers: Array
    held_terms: Array


def attach(
    problem: FlatProblem,
    gradient: Callable[[Array], Array],
    x: Array,
    held: WorkingSet,
    solved: Array,
    solve: Solve,
) -> Attached:
    """The solution with its derivatives in the data. Unless it is `solved`, it has none."""
    used = solved & (held.rows >= 0)
    rows, scales = jnp.maximum(held.rows, 0), jnp.where(used, 1 / held.norms, 0)

    def conditions(unknowns: Array) -> Array:
        z, weights = jnp.split(unknowns, [x.size])
        y, stationarity, parts = scales * weights, jnp.zeros_like(z), []
        for block, piece in problem.by_block(_per_row(problem, rows, y)):
            # A callable is not evaluated at z itself, which may be a kink with a NaN derivative.
            values, cache = (jnp.zeros_like(piece), None) if block.is_opaque else block.evaluate(z)
            parts.append(values)
            if not block.is_opaque:
                stationarity += block.jacobian(z, cache).rmatvec(piece)
        values = jnp.concatenate(parts)[rows]
        if held.offsets is not None:
            heights, slopes = piece_tangents(problem, z, held.offsets, rows)
            values += heights
            stationarity += y @ jnp.where(used[:, None], slopes, 0)
        stationarity += jnp.where(solved, gradient(z), z)
        return jnp.concatenate([stationarity, jnp.where(used, scales * values, weights)])

    multipliers = jnp.where(used, held.multipliers, 0)
    root = jnp.concatenate([jnp.where(solved, x, 0), multipliers])
    z, weights = jnp.split(implicit(conditions, root, solve), [x.size])
    held_terms = multipliers @ conditions(root)[x.size :]
    return Attached(jnp.where(solved, z, x), _per_row(problem, rows, scales * weights), held_terms)


def _per_row(problem: FlatProblem, rows: Array, per_slot: Array) -> Array:
    return jnp.zeros(problem.size, per_slot.dtype).at[rows].add(per_slot)


def attach_to_tangents(
    problem: FlatProblem,
    gradient: Callable[[Array], Array],
    x: Array,
    active: Active,
    solved: Array,
) -> Attached:
    """Unless some row is opaque, the Hessian of φ must be I. Untrusted rows give NaN."""
    used, root = solved & (active.basis.rows >= 0), jnp.where(solved, x, 0)
    normals, duals = (jnp.where(used[:, None], part, 0) for part in active.basis[:2])
    descent, identity = jnp.where(solved, -gradient(root), 0), jnp.eye(x.size, dtype=x.dtype)
    multipliers = duals @ lax.stop_gradient(descent)
    held, hessian = WorkingSet(active.basis.rows, active.norms, multipliers, active.offsets), None
    if not problem.has_opaque:
        ys = _per_row(problem, jnp.maximum(held.rows, 0), multipliers / held.norms)
        hessian = lax.stop_gradient(identity + problem.curvature(problem.at(root), ys))

    def solve(linear: Linear, right: Array) -> Array:
        own = hessian
        if own is None:
            own = jax.vmap(linear)(jnp.eye(x.size, right.size, dtype=x.dtype))[:, : x.size]
        return _null_space_solve(normals, duals, used, jnp.where(solved, own, identity), right)

    found = attach(problem, gradient, x, held, solved, solve)
    unknown = undefined_zero(jnp.where(solved & ~active.trusted, found.x + descent, 0), x.dtype)
    return jax.tree.map(lambda each: each + unknown, found)


def _null_space_solve(
    normals: Array, duals: Array, used: Array, hessian: Array, right: Array
) -> Array:
    """Bu + Nᵀv = a and Nu = b, first across the boundary and then along it."""
    identity, along = jnp.eye(len(hessian), dtype=right.dtype), lambda v: v - (duals @ v) @ normals
    projector = identity - duals.T @ normals
    reduced = projector @ (hessian - identity) @ projector.T + identity
    lu, pivots = jax.scipy.linalg.lu_factor(reduced)
    # An objective may be flat along the boundary, where x then has no derivative.
    is_flat = jnp.abs(diagonal(lu)).min() < jnp.finfo(lu.dtype).eps ** 0.6
    factor = jnp.where(is_flat, identity, lu), pivots

    a, b = jnp.split(right, [len(hessian)])
    u = b @ duals
    u += along(jax.scipy.linalg.lu_solve(factor, along(a - hessian @ u)))
    v = jnp.where(used, duals @ (a - hessian @ u), b)
    return jnp.concatenate([jnp.where(is_flat & right.any(), jnp.nan, u), v])
