"""A symmetric convex function of a matrix's eigenvalues, which is convex (Davis, 1957).

It is read as a function of a vector. Then each of its terms becomes the same term of the matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._reader.definite import kept_definite
from jaxcfp._reader.graph import ENTRYWISE, Vertex
from jaxcfp._reader.linear import scaled
from jaxcfp._reader.ordered import Ordered
from jaxcfp._reader.sums import replaced
from jaxcfp._reader.values import (
    Atom,
    Value,
    added,
    ancestors,
    atom,
    broadcast,
    constant,
    evaluate,
    negated,
    rising,
)
from jaxcfp._reader.walk import NOTES, Walk, beyond_basic, conditions_of
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import Abs, Hinge
from jaxcfp._sets.spectra import Eigenvalues, spectral_function

_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "dot_general")


class Symmetric(NamedTuple):
    """Permuting the eigenvalues at `node` permutes this value, or leaves it if it is one number."""

    node: Vertex
    spectrum: Ordered


def _is_uniform(node: Vertex) -> bool:
    if all(size == 1 for size in node.shape):
        return True
    return node.name in ENTRYWISE | {"broadcast_in_dim"} and all(map(_is_uniform, node.inputs))


def _carried(walk: Walk, node: Vertex, inputs: list[Value], value: Value) -> Symmetric | None:
    if node.name == "eigh":
        fits = value.ordered and len(node.shape) == 1 and node.shape[0] > 1
        return Symmetric(node, value.ordered) if fits else None
    found = {each.symmetric and each.symmetric.node for each in inputs if each.varies}
    if len(found) != 1 or None in found or len(node.shape) > 1:
        return None
    if node.name not in (*ENTRYWISE, *_REDUCTIONS, "broadcast_in_dim", "squeeze"):
        return None
    if not all(each.varies or _is_uniform(each) for each in node.inputs):
        return None
    own = next(each.symmetric for each in inputs if each.varies)
    return own if node.shape in ((), (1,), own.node.shape) else None


class _Terms:
    """`inner` reads a function of λ. Its x stands for their mean, as suits linear terms."""

    def __init__(self, walk: Walk, of: Symmetric, positive: bool) -> None:
        self.matrix, self.repeats, self.size = (
            of.spectrum.source,
            of.spectrum.repeats,
            of.node.shape[0],
        )
        mean = lambda A: jnp.full(self.size, jnp.trace(A) / len(A))
        means = Value(mean, (self.matrix,), of.node.shape, degree=1, nonnegative=positive)
        self.inner = walk.of_other({of.node: means})

    def _at(self, value: Value, numbers: Array, data: Any) -> Array:
        return evaluate([value], {self.inner.x: numbers, self.inner.data: data})[0]

    def _matrix(self, u: Value) -> Value:
        """The one whose eigenvalues are u, which is affine in λ."""

        def slope(data: Any) -> Array:
            moved = self._at(u, jnp.eye(self.size, dtype=self.inner.dtype)[0], data)
            return moved[0] - moved[1]

        def fn(A: Array, at_mean: Array, slope: Array) -> Array:
            identity = jnp.eye(len(A), dtype=A.dtype)
            return slope * A + (at_mean[0] - slope * jnp.trace(A) / len(A)) * identity

        inputs = self.matrix, u, constant(slope, [self.inner.data], ())
        return Value(fn, inputs, self.matrix.shape, degree=1)

    def mean(self, value: Value) -> Value | None:
        """Of a curved value's entries."""
        inner, count = self.inner, self.size * self.repeats
        below = ancestors([value], lambda v: not v.affine)
        if not any(v.epigraph or (v.atom and not v.atom.optional) for v in below):
            own = lambda numbers, data: self._at(value, numbers, data).mean()
            fn = lambda A, data: spectral_function(lambda v: own(v, data), A, self.repeats)
            signs = value.convex, value.concave, value.nonnegative
            return Value(fn, (self.matrix, inner.data), (), *signs, degree=jnp.inf, curved=True)
        kind, (u, *others) = value.atom, value.inputs
        if not kind or kind.lift != Entrywise() or others or not u.affine or u.size != self.size:
            return None
        matrix, penalty = self._matrix(u), Hinge() if kind.penalty == Abs() else kind.penalty
        if penalty and not (penalty == Hinge() or penalty.has_domain):
            return None
        total = atom(Atom(Eigenvalues(), penalty), [matrix], (), patched=True)
        total = total.but(nonnegative=value.nonnegative, nonpositive=value.nonpositive)
        if kind.penalty == Abs():
            total = added(added(total, total), negated(rising(jnp.trace, [matrix], ())))
        return scaled(inner, total, inner.number(1 / count)) if penalty else total


def _read(walk: Walk, node: Vertex, of: Symmetric, positive: bool) -> Value | None:
    terms = _Terms(walk, of, positive)
    f = terms.inner.settled(terms.inner.value(node))
    if not (f.convex or f.concave):
        return None
    is_top = lambda v: v.curved or v.affine
    means = {v: terms.mean(v) for v in ancestors([f], lambda v: not is_top(v)) if v.curved}
    changes = {old: broadcast(new, old.shape) for old, new in means.items() if new}
    if len(changes) < len(means):
        return None
    conditions = tuple(each for each, _ in conditions_of(f))
    if positive:
        if not (definite := kept_definite(walk, node, of.node, terms.matrix, False)):
            return None
        conditions += (definite,)
    return replaced(f, changes).but(conditions=conditions, node=node, log_convex=False)


@beyond_basic
def _noted(walk: Walk, node: Vertex, inputs: list[Value], value: Value) -> Value:
    found = _carried(walk, node, inputs, value)
    if found and not value.readable and value.size == 1 and walk.is_plain(node):
        value = _read(walk, node, found, False) or _read(walk, node, found, True) or value
    return value.but(symmetric=found) if found or value.symmetric else value


NOTES.append(_noted)
