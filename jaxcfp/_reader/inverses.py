"""Linear functions of a matrix inverse: tr(C·WᵀX⁻¹W) is convex in X ≻ 0 and W, if C ⪰ 0.

By the Schur complement, S ⪰ WᵀX⁻¹W where [X W; Wᵀ S] ⪰ 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg

from jaxcfp._linalg.cholesky import is_semidefinite
from jaxcfp._reader.definite import kept_definite
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.ordered import as_real
from jaxcfp._reader.values import (
    Atom,
    Bound,
    Condition,
    Epigraph,
    Value,
    atom,
    constant,
    evaluate,
    implicit,
    unknown,
    variable,
)
from jaxcfp._reader.walk import MOST_HESSIAN_ENTRIES, NOTES, Walk, affine, beyond_basic
from jaxcfp._sets.spectra import Eigenvalues

_INVERSES = (jnp.linalg.inv, linalg.inv)
_SOLVES = (jnp.linalg.solve, linalg.solve, lambda A, b: linalg.solve(A, b, assume_a="pos"))
# From B and X⁻¹B to BᵀX⁻¹B.
_GRAMS = (lambda B, Y: B.T @ Y, lambda B, Y: Y.T @ B, jnp.dot, lambda B, Y: jnp.dot(Y, B), jnp.vdot)


class Inverse(NamedTuple):
    """The node may be an `image` of S, which is linear in the `slot` that stands for S.

    `bounded` is the triangle of S. If the node is X⁻¹B, `right` is B.
    """

    call: Vertex
    matrix: Value
    bounded: Value
    slot: Value
    image: Value | None
    right: Vertex | None = None


def _symmetric(triangle: Array, order: int) -> Array:
    places = np.zeros((order, order), int)
    places[np.triu_indices(order)] = np.arange(triangle.size)
    return triangle[np.maximum(places, places.T)]


def _gram(matrix: Value, columns: Value) -> Value:
    """The triangle of WᵀX⁻¹W. It is convex in the semidefinite order, and not entry by entry."""
    order, count = matrix.shape[0], columns.size // matrix.shape[0]

    def block(S: Array, X: Array, W: Array) -> Array:
        W = W.reshape(order, count)
        return -jnp.block([[X, W], [W.T, _symmetric(S, count)]])

    def bounds(*parts: Value) -> list[Bound]:
        whole = Value(block, parts, (order + count,) * 2, degree=1)
        return [atom(Atom(Eigenvalues(), None), [whole], ())]

    def fn(X: Array, W: Array) -> Array:
        W = W.reshape(order, count)
        return (W.T @ jnp.linalg.solve(X, W))[np.triu_indices(count)]

    shape = (count * (count + 1) // 2,)
    return implicit(fn, Epigraph(bounds, definite=(0,), apart=0), [matrix, columns], shape)


def _start(walk: Walk, node: Vertex) -> Inverse | None:
    for operands in sorted(walk.graph.operands.get(node, ()), key=len):
        spellings: Any = {1: _INVERSES, 2: _SOLVES}.get(len(operands), ())
        first = operands[0]
        if len(first.shape) != 2 or not first.varies or not (X := as_real(walk.value(first))):
            continue
        if any(walk.graph.matches(node, fn, *operands) for fn in spellings):
            order, size, slot = X.shape[0], first.shape[0], variable(X.shape)
            identity = constant(lambda n=order: jnp.eye(n, dtype=walk.dtype), (), X.shape)
            inverse = slot
            if order > size:
                inverse = unknown(_as_complex, [slot], first.shape, complex_affine=True)
            found = Inverse(node, X, _gram(X, identity), slot, inverse)
            if len(operands) == 1:
                return found
            B = walk.value(operands[1])
            image = (
                None
                if B.varies
                else inverse.but(fn=jnp.matmul, inputs=(inverse, B), shape=node.shape)
            )
            return found._replace(image=image, right=operands[1])
    return None


def _as_complex(S: Array) -> Array:
    size = len(S) // 2
    return jax.lax.complex(S[:size, :size] + S[size:, size:], S[size:, :size] - S[:size, size:]) / 2


def _product(walk: Walk, node: Vertex, old: Inverse, own: Vertex, other: Vertex) -> Inverse | None:
    """X⁻¹ times a vector, or X⁻¹B times that same B."""
    if old.image is old.slot and len(other.shape) == 1:
        return old._replace(right=other, image=None)
    if old.right is None or old.matrix.shape[0] != old.right.shape[0]:
        return None
    columns = walk.value(old.right)
    if not (columns.affine and any(walk.graph.matches(node, fn, old.right, own) for fn in _GRAMS)):
        return None
    if node.shape != 2 * columns.shape[1:] or (node.shape and other is old.right):
        return None
    slot = variable(node.shape or (1, 1))
    image = Value(lambda S: S.reshape(node.shape), (slot,), node.shape, degree=1)
    return Inverse(old.call, old.matrix, _gram(old.matrix, columns), slot, image)


def _carried(walk: Walk, node: Vertex, inputs: list[Value]) -> Inverse | None:
    noted = {n: v.inverse for n, v in zip(node.inputs, inputs, strict=True) if v.inverse}
    if not noted:
        return None
    (own, old), *_ = noted.items()
    others = [each for each in node.inputs if each not in noted]
    found = None
    if node.name == "dot_general" and len(others) == 1 and walk.is_plain(node):
        found = _product(walk, node, old, own, others[0])
    if found and found.image:
        return found
    is_done = len(noted) == 1 and walk.value(own).readable and walk.value(own).size == 1
    is_linear = all(each.image and each.slot is old.slot for each in noted.values())
    if is_done or not is_linear or any(each.varies for each in others):
        return found
    images = [v.inverse.image if v.inverse else v for v in inputs]
    image = affine(walk, node, images)
    return (image and old._replace(image=image, right=found and found.right)) or found


def _read(walk: Walk, node: Vertex, found: Inverse) -> Value | None:
    """Each entry has a C of its own, which is its gradient in S."""
    slot, image, sign = found.slot, found.image, -1 if node in walk.flipped else 1
    if found.right or not (image and image.affine) or (len(node.shape) > 1 and image.size > 1):
        return None
    if image.size * slot.size > MOST_HESSIAN_ENTRIES:
        return None
    if (definite := kept_definite(walk, node, found.call, found.matrix, True)) is None:
        return None
    at: Callable[..., Array] = lambda S, data: evaluate([image], {slot: S, walk.data: data})[0]

    def rises(data: Any) -> Array:
        C = jax.jacrev(at)(jnp.zeros(slot.shape, walk.dtype), data).reshape(-1, *slot.shape)
        return is_semidefinite(sign * (C + C.mT))

    words = "it is no weighted trace of the inverse, such as trace(inv(X)) or w @ solve(X, w),"
    condition = Condition(constant(rises, [walk.data], ()), words, factor=node)
    fn = lambda triangle, data: at(_symmetric(triangle, slot.shape[0]), data)
    facts: dict[str, Any] = {"degree": np.inf, "conditions": (condition, definite), "node": node}
    return Value(fn, (found.bounded, walk.data), node.shape, sign > 0, sign < 0, **facts)


@beyond_basic
def _noted(walk: Walk, node: Vertex, inputs: list[Value], value: Value) -> Value:
    found = _carried(walk, node, inputs) or (None if value.readable else _start(walk, node))
    if found is None:
        return value.but(inverse=None) if value.inverse else value
    return (_read(walk, node, found) or value).but(inverse=found)


NOTES.append(_noted)
