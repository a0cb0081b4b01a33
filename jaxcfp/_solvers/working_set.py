"""The KKT system of the active set's last working set, solved with the factors that it left."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._core.arrays import largest, positive_or_one, take
from jaxcfp._linalg.active_set import Basis
from jaxcfp._linalg.refinement import Pair, refined
from jaxcfp._solvers.active_set import DenseProgram, Polyhedron


class KKTFactor(NamedTuple):
    """[P Nᵀ; N 0], where N has the rows of A that are in the `basis`, at unit length in e."""

    basis: Basis
    polyhedron: Polyhedron
    P: Array | None
    A: Array | None

    @classmethod
    def of(cls, program: DenseProgram, polyhedron: Polyhedron, basis: Basis) -> "KKTFactor":
        """It holds only what `solve` reads, since a batch may store one for each member."""
        unused: Any = None
        basis = basis._replace(normals=unused) if polyhedron.elimination else basis
        A = None if program.P is None else program.A
        return cls(basis, polyhedron._replace(normals=unused), program.P, A)

    def solve(self, right: Array, sought: float, accepted: float) -> Array:
        """u and v with Pu + Nᵀv = a and Nu = b, or NaN if there are none. A free slot has v = b.

        Iterative refinement removes the proximal term and the factor's error, down to these shares
        of the right-hand side.
        """
        basis, polyhedron, P, A = self
        metric, slots = polyhedron.metric, polyhedron.rows_of(basis)
        a, given = jnp.split(right, [right.size - slots.size])
        b, rows = jnp.where(slots >= 0, given, 0), jnp.maximum(slots, 0)
        joined = lambda u, v: jnp.concatenate([u, jnp.where(slots >= 0, v, given)])
        if metric is None or P is None or A is None:
            return joined(*polyhedron.projected(basis, a, b))
        scales = jnp.where(slots >= 0, 1 / take(polyhedron.lengths, rows), 0)
        units = lax.rsqrt(metric.curvatures)
        squares = jnp.square(scales) * take(jnp.square(A) @ jnp.square(units), rows)
        norm = lambda a, b: largest([units * a, b * lax.rsqrt(positive_or_one(squares))])

        def roughly_solved(a: Array, b: Array) -> Pair:
            e, v = polyhedron.projected(basis, metric.W @ a, b)
            return e @ metric.W, v

        def apply(u: Array, v: Array) -> Pair:
            per_row = jnp.zeros(len(A), v.dtype).at[rows].add(scales * v)
            return P @ u + per_row @ A, scales * take(A @ u, rows)

        size = norm(a, b)
        (u, v), residual = refined(apply, roughly_solved, norm, (a, b), sought * size)
        rounding = a.size * jnp.finfo(a.dtype).eps * largest([u / units])
        return jnp.where(residual <= accepted * size + rounding, joined(u, v), jnp.nan)
