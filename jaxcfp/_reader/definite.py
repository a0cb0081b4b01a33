"""Whether the other constraints keep an affine matrix positive semidefinite, and symmetric.

Affine maps are compared by all of their coefficients, as a condition on the data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._reader.boxed import sides_of
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.hints import called
from jaxcfp._reader.values import Condition, Need, Value, ancestors, constant, evaluate
from jaxcfp._reader.walk import MOST_HESSIAN_ENTRIES, Walk

_ROUNDINGS = 64
_CURE = (
    "Add a constraint such as lambda X: -jnp.linalg.eigvalsh(X)[0], or a Box on the weights of a "
    "sum of semidefinite matrices"
)
_SYMMETRIC = ". For symmetry write (X + X.T) / 2, or add Equal(lambda X: X - X.T)"


def kept_definite(
    walk: Walk, node: Vertex, call: Vertex, matrix: Value, symmetric: bool
) -> Condition | None:
    """If nothing could keep it so, it leaves a hint."""
    cure = _CURE + _SYMMETRIC * symmetric
    walk.needs_matrices = True
    if not walk.choices.boxed or matrix.size * walk.x.size > MOST_HESSIAN_ENTRIES:
        walk.wishes[node] = call, f"It is convex only for a positive definite matrix. {cure}"
        return None

    def holds(data: Any) -> Array:
        fn = lambda x: evaluate([matrix], {walk.x: x, walk.data: data})[0]
        region, own = data[-1], _coefficients(walk, fn)
        part = (own + own.mT) / 2
        found = _by_box(part, *sides_of(walk, data))
        for other in region.semidefinite(matrix.shape[0]):
            found |= _by_other(part, _coefficients(walk, other))
        if not symmetric:
            return found
        equations = [_coefficients(walk, each) for each in region.equations(MOST_HESSIAN_ENTRIES)]
        sizes = jnp.maximum(jnp.abs(own), _units(own))
        return found & _are_implied(own - own.mT, equations, _noise(sizes))

    words = f"no constraint keeps the matrix of {called(call)} positive definite"
    need = Need.REGION if walk.data in ancestors([matrix]) else Need.BOX
    return Condition(constant(holds, [walk.data], ()), words, need, cure=cure)


def _coefficients(walk: Walk, fn: Callable[[Array], Array]) -> Array:
    """Along the first axis: the constant term, and then that of each variable."""
    offset, linear = jax.linearize(fn, jnp.zeros(walk.x.shape, walk.dtype))
    return jnp.concatenate([offset[None], jax.vmap(linear)(jnp.eye(walk.x.size, dtype=walk.dtype))])


def _units(matrices: Array) -> Array:
    """The size that each entry has beside the diagonal. No scaling of the rows changes ratios."""
    sizes = jnp.abs(matrices)
    own = jnp.diagonal(sizes, axis1=-2, axis2=-1)
    roots = jnp.sqrt(positive_or_one(jnp.where(own > 0, own, sizes.max(-1))))
    return roots[..., None] * roots[..., None, :]


def _noise(sizes: Array) -> Array:
    return _ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes


def _is_semidefinite(matrix: Array, terms: Array) -> Array:
    """Up to the rounding of a sum whose `terms` have those sizes."""
    least = jnp.linalg.eigvalsh(matrix / _units(terms))[0]
    return jnp.isfinite(matrix).all() & (least >= -_noise(jnp.ones_like(least)))


def _by_box(own: Array, lower: Array, upper: Array) -> Array:
    """Each variable's matrix has a positive and a negative part, which are least at its bounds."""
    units = _units(own[1:])
    values, vectors = jnp.linalg.eigh(own[1:] / units)
    ends = jnp.where(values > 0, lower[:, None], upper[:, None])
    matters = jnp.abs(values) > _noise(jnp.abs(values).max(1, keepdims=True))
    terms = jnp.where(matters, ends * values, 0)
    total = lambda terms: jnp.einsum("kij,kj,klj,kil->il", vectors, terms, vectors, units)
    return _is_semidefinite(own[0] + total(terms), jnp.abs(own[0]) + total(jnp.abs(terms)))


def _by_other(own: Array, other: Array) -> Array:
    """Whether it is a multiple of a matrix that is kept semidefinite, plus a semidefinite one."""
    other = (other + other.mT) / 2
    factor = (own[1:] * other[1:]).sum() / positive_or_one(jnp.square(other[1:]).sum())
    left, terms = own - factor * other, jnp.abs(own) + jnp.abs(factor * other)
    is_multiple = (factor > 0) & (jnp.abs(left[1:]) <= _noise(terms[1:])).all()
    return is_multiple & _is_semidefinite(left[0], terms[0])


def _are_implied(rows: Array, equations: list[Array], noise: Array) -> Array:
    """Whether each entry is zero, or else a multiple of one equation."""
    rows = jnp.where(jnp.abs(rows) > noise, rows, 0).reshape(len(rows), -1)
    if not equations:
        return ~rows.any()
    unit = lambda a: a / positive_or_one(jnp.linalg.norm(a, axis=0))
    rows, known = unit(rows), unit(jnp.concatenate(equations, axis=1))
    nearest = known[:, jnp.abs(known.T @ rows).argmax(0)]
    misses = rows - nearest * (nearest * rows).sum(0)
    return (jnp.abs(misses) <= _ROUNDINGS * jnp.finfo(rows.dtype).eps).all()
