"""The perspective t·f(u/t) of any function f that is read, which curves as f does where t > 0.

f is read as a function of the quotients. Then each of its parts is replaced by its own perspective.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxcfp._reader import epigraphs
from jaxcfp._reader.boxed import kept_positive
from jaxcfp._reader.epigraphs import minus
from jaxcfp._reader.graph import ENTRYWISE, Vertex
from jaxcfp._reader.kinked import absolute
from jaxcfp._reader.linear import in_proportion, peeled, scaled
from jaxcfp._reader.smooth import PRODUCTS
from jaxcfp._reader.values import (
    Atom,
    Bound,
    Condition,
    Epigraph,
    Value,
    added,
    ancestors,
    atom,
    broadcast,
    constant,
    evaluate,
    implicit,
    joined,
    negated,
    reshaped,
    rising,
    summed,
    variable,
    with_last,
)
from jaxcfp._reader.walk import Walk, beyond_basic, conditions_of
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import Abs, Hinge, NegativeEntropy, NegativeLog, TwoParabolas
from jaxcfp._sets.spectra import Eigenvalues


class _NoPerspective(Exception):
    pass


def _unspread(node: Vertex) -> Vertex:
    """What it repeats along its last axes."""
    dimensions = node.params.get("broadcast_dimensions", ())
    repeats = node.name == "broadcast_in_dim" and list(dimensions) == list(range(len(dimensions)))
    return _unspread(node.inputs[0]) if repeats else node


def _divisor(walk: Walk, node: Vertex, core: Vertex) -> Vertex | None:
    """The multiple of `core` by which it divides, if it does."""
    forms = (node.inputs[1], _unspread(node.inputs[1])) if node.name == "div" else ()
    return next((each for each in forms if peeled(walk, each)[0] is core), None)


def _quotients(walk: Walk, node: Vertex, core: Vertex) -> tuple[list[Vertex], set[Vertex]] | None:
    """The quotients by a multiple of `core` through which alone it varies, and all on the way."""
    found, seen, waiting = [], {node}, [node]
    while waiting:
        top = waiting.pop()
        if _divisor(walk, top, core):
            found.append(top)
        elif not top.inputs:
            return None
        else:
            new = [each for each in dict.fromkeys(top.inputs) if each.varies and each not in seen]
            seen.update(new)
            waiting += new
    return found, seen


def _keeps_rows(node: Vertex, rows: tuple[int, ...]) -> bool:
    """Whether it has those first axes, along which it mixes nothing."""
    rank, params = len(rows), node.params
    if node.name == "broadcast_in_dim":
        apart = list(params["broadcast_dimensions"][:rank]) == list(range(rank))
    else:
        apart = node.name in ENTRYWISE or min(params.get("axes", (-1,)), default=rank) >= rank
    return apart and node.shape[:rank] == rows


class _Perspective:
    """Of the values that `inner` has read. Each has t's axes first."""

    def __init__(self, inner: Walk, t: Value) -> None:
        self.inner, self.t, self.conditions = inner, t, list[Condition]()
        self._found: dict[Value, Value] = {}

    def _t(self, shape: tuple[int, ...]) -> Value:
        rank = len(self.t.shape)
        if shape[:rank] != self.t.shape:
            raise _NoPerspective
        return broadcast(reshaped(self.t, self.t.shape + (1,) * (len(shape) - rank)), shape)

    def of(self, value: Value) -> Value:
        if value not in self._found:
            found = self._made(value)
            signs = {"nonnegative": value.nonnegative, "nonpositive": value.nonpositive}
            self._found[value] = found.but(**signs, log_convex=False)
        return self._found[value]

    def _made(self, value: Value) -> Value:
        if value.affine:
            return self._with_offset(value, value, {})
        if value.epigraph:
            own = len(value.inputs) - value.epigraph.parameters
            return value.but(inputs=(*map(self.of, value.inputs[:own]), *value.inputs[own:]))
        if value.curved:
            return self._of_atom(value) if value.atom else self._of_smooth(value)
        changes = {each: self.of(each) for each in value.inputs if each.varies}
        linear = value.but(inputs=tuple(changes.get(v, v) for v in value.inputs), degree=math.inf)
        return linear if value.scales else self._with_offset(linear, value, changes)

    def _with_offset(self, linear: Value, value: Value, inputs: dict[Value, Value]) -> Value:
        """t·(Au/t + b) is Au + b + (t − 1)·b."""
        inner = self.inner
        leaves = [*inputs] or [inner.x, *inner.optima]

        def offset(data: Any) -> Array:
            zeros = {leaf: jnp.zeros(leaf.shape, inner.dtype) for leaf in leaves}
            return evaluate([value], zeros | {inner.data: data})[0].astype(inner.dtype)

        b = constant(offset, [inner.data], value.shape)
        finite = constant(lambda b: ~jnp.isinf(b).any(), [b], ())
        self.conditions.append(Condition(finite, "a constant in its perspective is infinite"))
        return added(linear, scaled(inner, minus(self._t(value.shape), inner.number(1)), b))

    def _of_power(self, value: Value, exponent: float) -> Value:
        u, t = self.of(value.inputs[0]), self._t(value.shape)
        if exponent > 1:
            u = epigraphs.nonnegative_part(u) if value.has_domain and u.affine else u
            return epigraphs.power_perspective(u, t, exponent)
        if exponent < 0:
            return epigraphs.power_perspective(t, u, 1 - exponent)
        pairs = joined([reshaped(each, (*value.shape, 1)) for each in (u, t)])
        return negated(epigraphs.geometric_mean(pairs, np.array([exponent, 1 - exponent])))

    def _of_atom(self, value: Value) -> Value:
        assert value.atom is not None
        (lift, penalty, *_), (source, *parameters) = value.atom, value.inputs
        if penalty in (None, Abs(), Hinge()):
            return value.but(inputs=(self.of(source),))
        if lift == Eigenvalues(symmetric=True) and not value.shape:
            return _of_log_determinant(self.of(source), self._t(()))
        if lift != Entrywise():
            raise _NoPerspective
        if value.exponent:
            return self._of_power(value, value.exponent)
        u, t = self.of(source), self._t(value.shape)
        if penalty == TwoParabolas():
            return _of_parabolas(self.inner, value.atom, u, t, parameters)
        if penalty not in (NegativeLog(), NegativeEntropy()):
            raise _NoPerspective
        return epigraphs.relative_entropy(*((t, u) if penalty == NegativeLog() else (u, t)), (0, 1))

    def _of_smooth(self, value: Value) -> Value:
        if value.exponent:
            return self._of_power(value, value.exponent)
        t, options = self._t(value.shape), getattr(value.fn, "keywords", {})
        if value.fn is jnp.exp:
            return epigraphs.exponential_perspective(self.of(value.inputs[0]), t)
        if value.fn is jnp.logaddexp:
            each = lambda v: reshaped(self.of(broadcast(v, value.shape)), (*value.shape, 1))
            return epigraphs.log_sum_exp_perspective(joined([*map(each, value.inputs)]), t)
        if getattr(value.fn, "func", None) is special.logsumexp:
            vectors = with_last(self.of(value.inputs[0]), options["axis"])
            vectors = reshaped(vectors, (*value.shape, vectors.shape[-1]))
            return epigraphs.log_sum_exp_perspective(vectors, t)
        return self._as_written(value, t)

    def _as_written(self, value: Value, t: Value) -> Value:
        """Any other smooth function has no cone, and so no value at t = 0."""
        is_leaf = lambda v: v.affine or v.epigraph or (v.atom and not v.atom.optional)
        leaves = [
            v for v in ancestors([value], lambda v: not is_leaf(v)) if v.varies and is_leaf(v)
        ]
        inner, sign = self.inner, 1 if value.convex else -1

        def fn(t: Array, *given: Any) -> Array:
            *sources, data = given
            first = t.reshape(self.t.size, -1)[:, 0].reshape(self.t.shape)
            over = lambda a: a / first.reshape(first.shape + (1,) * (a.ndim - first.ndim))
            at = dict(zip(leaves, map(over, sources), strict=True)) | {inner.data: data}
            return jnp.where(t > 0, sign * t * evaluate([value], at)[0], jnp.nan)

        def bounds(level: Value, *inputs: Value) -> list[Bound]:
            row = Value(fn, inputs, value.shape, concave=False, degree=math.inf, curved=True)
            return [minus(row, level), negated(inputs[0])]

        inputs = [t, *map(self.of, leaves), inner.data]
        kind = Epigraph(bounds, (0,), (0,), parameters=1, apart=len(self.t.shape))
        found = implicit(fn, kind, inputs, value.shape)
        return found if sign > 0 else negated(found)


def _of_parabolas(walk: Walk, kind: Atom, u: Value, t: Value, parameters: list[Value]) -> Value:
    """|u| has a part within the knee and a part beyond. Both signs get one, to spare a kink."""

    def bounds(level: Value, u: Value, t: Value, *own: Value) -> list[Bound]:
        knee, b1, c1, b2, c2 = (each.but(nonnegative=True) for each in own)
        inner, outer = variable(u.shape), variable(u.shape)
        size = lambda part: absolute(part) or part
        rooted = lambda part, c: scaled(walk, part, constant(jnp.sqrt, [c], c.shape))
        both = joined([reshaped(rooted(*p), (*u.shape, 1)) for p in ((inner, c1), (outer, c2))])
        total = added(scaled(walk, size(inner), b1), scaled(walk, size(outer), b2))
        total = added(total, epigraphs.quadratic_over_linear(both, t))
        miss = minus(u, added(inner, outer))
        within = minus(size(inner), scaled(walk, t, knee))
        return [minus(total, level), within, miss, negated(miss)]

    fn = lambda u, t, *own: t * kind.apply(u.shape, u / t, *own)
    own = Epigraph(bounds, (1,), (1,), parameters=len(parameters))
    return implicit(fn, own, [u, t, *parameters], u.shape)


def _of_log_determinant(matrix: Value, t: Value) -> Value:
    """−t·log det(X/t). det X is the largest det Z for a triangular Z with X ⪰ Z·diag(Z)⁻¹·Zᵀ."""
    order = matrix.shape[-1]

    def block(X: Array, Z: Array) -> Array:
        lower = jnp.zeros_like(X).at[jnp.tril_indices(order)].set(Z)
        return -jnp.block([[X, lower], [lower.T, jnp.diag(jnp.diag(lower))]])

    def bounds(level: Value, X: Value, t: Value) -> list[Bound]:
        Z, places = variable((order * (order + 1) // 2,)), np.cumsum(range(1, order + 1))
        pivots = rising(lambda Z: Z[places - 1], [Z], (order,))
        terms = epigraphs.relative_entropy(broadcast(t, (order,)), pivots)
        whole = Value(block, (X, Z), (2 * order, 2 * order), degree=1)
        skew = Value(lambda X: X - X.T, (X,), X.shape, degree=1)
        return [
            minus(summed(terms, (0,)), level),
            atom(Atom(Eigenvalues(), None), [whole], ()),
            skew,
        ]

    fn = lambda X, t: -t * jnp.linalg.slogdet(X / t)[1]
    return implicit(fn, Epigraph(bounds, (1,), (1,), definite=(0,)), [matrix, t], ())


@beyond_basic
def _perspective(walk: Walk, node: Vertex, core: Vertex, other: Vertex) -> Value | None:
    found = _quotients(walk, other, core) if walk.value(core).affine else None
    if not found:
        return None
    quotients, between = found
    divisor, *others = {_divisor(walk, each, core) for each in quotients}
    tops = [broadcast(walk.value(each.inputs[0]), each.shape) for each in quotients]
    if not divisor or others or not all(each.affine for each in tops):
        return None
    # One t serves all, or else each row has its own.
    is_shared = math.prod(divisor.shape) == 1
    rows = () if is_shared else other.shape
    in_rows = len(divisor.shape) == len(rows) and all(_keeps_rows(each, rows) for each in between)
    if not (is_shared or in_rows) or not all(map(walk.is_plain, quotients)):
        return None
    if jnp.broadcast_shapes(divisor.shape, other.shape) != other.shape:
        return None
    inner = walk.of_other(dict(zip(quotients, tops, strict=True)))
    f, t = inner.value(other), walk.value(divisor)
    f = inner.settled(f) if f.degree == 2 else f
    if not (f.convex or f.concave):
        return None
    perspective = _Perspective(inner, broadcast(t, rows) if rows else reshaped(t, ()))
    try:
        value = perspective.of(f)
        for extra, optimum in inner.optima.items():
            walk.optima[extra] = optimum.but(inputs=tuple(map(perspective.of, optimum.inputs)))
    except _NoPerspective:
        return None
    if (conditions := kept_positive(walk, node, "its divisor", t)) is None:
        return None
    conditions += (*perspective.conditions, *(each for each, _ in conditions_of(f)))
    value = reshaped(value, value.shape).but(conditions=conditions)
    return scaled(walk, value, in_proportion(walk, core, divisor))


PRODUCTS.append(_perspective)
