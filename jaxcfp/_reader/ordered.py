"""Sorted entries, eigenvalues and singular values, of which only the ends are convex or concave."""

import operator
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.primitives import has_known_parameters
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.kinked import hinge, largest
from jaxcfp._reader.linear import scaled
from jaxcfp._reader.values import (
    Atom,
    Value,
    added,
    atom,
    constant,
    negated,
    reshaped,
    rising,
    summed,
    unknown,
    variable,
    with_last,
)
from jaxcfp._reader.walk import ANY, FALLBACKS, NOTES, Walk, pattern, rule
from jaxcfp._sets.lifts import Entrywise, Lift
from jaxcfp._sets.penalties import Abs, Hinge, NegativeLog
from jaxcfp._sets.spectra import Eigenvalues, SingularValues

_ON_INTEGERS: dict[str, Any] = {
    "add": operator.add,
    "lt": operator.lt,
    "select_n": lambda test, a, b: np.where(test, b, a),
}


class Ordered(NamedTuple):
    """sign·sᵣ for r in `ranks`, along the last axis. s lists the source's numbers, rising.

    If `shuffled`, the ranks are there in some other order. `logged` takes their logarithms.
    The real form of a complex matrix `repeats` each number twice.
    """

    lift: Lift
    source: Value
    length: int
    ranks: np.ndarray
    sign: int = 1
    shuffled: bool = False
    logged: bool = False
    repeats: int = 1

    @property
    def batch(self) -> tuple[int, ...]:
        return self.source.shape[: -max(self.lift.axes, 1)]


def symmetric_source(walk: Walk, node: Vertex) -> Vertex | None:
    """A, if the node is (A + Aᵀ)/2."""
    halved = node.name in ("div", "mul") and [each for each in node.inputs if each.varies]
    if not halved or halved[0].name != "add":
        return None
    spellings = (lambda A: (A + A.mT) / 2, lambda A: 0.5 * (A + A.mT))
    fits = lambda source: any(walk.graph.matches(node, fn, source) for fn in spellings)
    source = next(filter(fits, halved[0].inputs), None)
    return source and (symmetric_source(walk, source) or source)


def as_real(matrices: Value) -> Value | None:
    """An affine matrix. A complex A + iB becomes [A −B; B A], which has each eigenvalue twice."""
    if not matrices.complex_affine:
        return matrices if matrices.affine else None
    (*batch, rows, columns), fn = matrices.shape, lambda Z: _real_form(Z.real, Z.imag)
    return Value(fn, (matrices,), (*batch, 2 * rows, 2 * columns), degree=1)


def _real_form(A: Array, B: Array) -> Array:
    return jnp.concatenate([jnp.concatenate([A, -B], -1), jnp.concatenate([B, A], -1)], -2)


def one_triangle(walk: Walk, node: Vertex, lower: bool) -> Value | None:
    """A matrix whose symmetric part is the real form of what is read from one of its triangles."""
    half, source = jnp.tril if lower else jnp.triu, walk.value(node)
    fn = lambda A: 2 * half(A) - jnp.tril(jnp.triu(A))
    if source.complex_affine:
        return as_real(unknown(fn, (source,), source.shape, complex_affine=True))
    if whole := source.affine and symmetric_source(walk, node):
        return walk.value(whole)
    return rising(fn, (source,), source.shape) if source.affine else None


def _start(walk: Walk, node: Vertex, inputs: list[Value]) -> Ordered | None:
    source, rank, repeats = inputs[0], len(node.shape), 1 + inputs[0].complex_affine
    if source.complex_affine and walk.choices.basic:
        return None
    source = as_real(source) or source if node.name in ("eigh", "svd") else source
    if not (jnp.issubdtype(node.dtype, jnp.floating) and source.readable):
        return None
    if node.name == "sort" and len(inputs) == 1 and node.params["dimension"] == rank - 1:
        return Ordered(Entrywise(), source, node.shape[-1], np.arange(node.shape[-1]))
    if node.name == "top_k" and node.params.get("axis", -1) in (-1, rank - 1):
        return Ordered(
            Entrywise(), source, source.shape[-1], source.shape[-1] - 1 - np.arange(node.shape[-1])
        )
    if (
        node.name == "sort"
        or node.name == "top_k"
        or rank != len(source.shape) - 1
        or not source.affine
    ):
        return None
    size = node.shape[-1]
    if node.name == "svd":
        return Ordered(SingularValues(), source, size, np.arange(size)[::-1], repeats=repeats)
    matrix = one_triangle(walk, node.inputs[0], node.params["lower"])
    if not (matrix and node.params["sort_eigenvalues"]):
        return None
    return Ordered(Eigenvalues(), matrix, size, np.arange(size), repeats=repeats)


def _integer(node: Vertex) -> Any:
    if node.known is not None or node.name not in _ON_INTEGERS:
        return node.known
    inputs = [_integer(each) for each in node.inputs]
    return None if any(each is None for each in inputs) else _ON_INTEGERS[node.name](*inputs)


def _carried(node: Vertex, old: Ordered) -> Ordered | None:
    """Through an operation that acts on the last axis alone."""
    params, before, axis = node.params, node.inputs[0].shape, len(old.batch)
    if node.name == "neg":
        return old._replace(sign=-old.sign)
    if node.name == "log" and old.sign == 1 and old.lift == Eigenvalues() and not old.logged:
        return old._replace(logged=True)
    if node.name == "abs" and old.lift == SingularValues() and not old.logged:
        return old._replace(sign=1)
    if (
        node.name == "abs"
        and old.lift == Eigenvalues()
        and len(old.ranks) == old.length
        and not old.logged
    ):
        part = rising(lambda A: (A + A.mT) / 2, (old.source,), old.source.shape)
        return old._replace(lift=SingularValues(), source=part, sign=1, shuffled=True)
    if old.shuffled or node.shape[:axis] != old.batch or len(before) != axis + 1:
        return None
    if len(old.ranks) == 1 and node.name in ("squeeze", "reshape"):
        return old if node.name == "squeeze" or params["dimensions"] is None else None
    if node.name == "rev" and tuple(params["dimensions"]) == (axis,):
        return old._replace(ranks=old.ranks[::-1])
    if node.name == "slice":
        step = params["strides"][-1] if params["strides"] else 1
        return old._replace(
            ranks=old.ranks[params["start_indices"][-1] : params["limit_indices"][-1] : step]
        )
    if node.name == "dynamic_slice" and (start := _integer(node.inputs[-1])) is not None:
        start = int(np.clip(start, 0, before[-1] - node.shape[-1]))
        return old._replace(ranks=old.ranks[start : start + node.shape[-1]])
    return None


def _ordered(walk: Walk, node: Vertex, inputs: list[Value]) -> Ordered | None:
    if node.name in ("sort", "top_k", "eigh", "svd"):
        return _start(walk, node, inputs)
    return inputs[0].ordered and _carried(node, inputs[0].ordered)


def _noted(walk: Walk, node: Vertex, inputs: list[Value], value: Value) -> Value:
    ordered = _ordered(walk, node, inputs) if has_known_parameters(node.eqn) else None
    return value.but(ordered=ordered) if ordered or value.ordered else value


NOTES.append(_noted)


def log_determinant(source: Value) -> Value:
    kind = Atom(Eigenvalues(symmetric=True), NegativeLog())
    return negated(atom(kind, [source], source.shape[:-2]))


def _top_sum(walk: Walk, lift: Lift, source: Value, count: int, flipped: bool) -> Value | None:
    """The sum of the k largest is the least of kθ + Σ max(s − θ, 0) over θ."""
    batch = source.shape[: -max(lift.axes, 1)]
    if count == 1 and lift.axes:
        return atom(
            Atom(lift, None, flipped=flipped), [source], batch, nonnegative=lift == SingularValues()
        )
    source = walk.settled(negated(source) if flipped else source)
    if count == 1 or not source.convex:
        return largest(source)
    if lift == SingularValues():
        lift, source = Eigenvalues(), dilated(source)
    level = variable(batch)
    kth = lambda u: jnp.sort(lift.reduce(u)[0].reshape(*batch, -1))[..., -count]
    walk.optima[level] = unknown(kth, (source,), batch)
    if lift.axes:
        lowered = rising(
            lambda A, t: A - t[..., None, None] * jnp.eye(A.shape[-1], dtype=A.dtype),
            (source, level),
            source.shape,
        )
        excess = atom(Atom(lift, Hinge()), [lowered], batch)
    else:
        lowered = added(source, negated(reshaped(level, (*batch, 1))))
        excess = summed(atom(Atom(lift, Hinge()), [lowered], source.shape), (len(batch),))
    return added(scaled(walk, level, walk.number(count)), excess)


def dilated(source: Value) -> Value:
    """A matrix whose symmetric part has the eigenvalues ±σ of the source."""
    *batch, rows, columns = source.shape
    widths = [(0, 0)] * len(batch) + [(0, columns), (rows, 0)]
    return rising(
        lambda A: jnp.pad(2 * A, widths), (source,), (*batch, rows + columns, rows + columns)
    )


def _total(walk: Walk, ordered: Ordered, ranks: np.ndarray) -> Value | None:
    """The sum of the numbers with these ranks."""
    lift, source, length = ordered[:3]
    count, found = len(ranks), None
    if ordered.repeats > 1:
        plain = ordered._replace(length=2 * length, repeats=1)
        if count == 1 < length and not ordered.logged:
            return _total(walk, plain, 2 * ranks + (ranks > 0))
        found = _total(walk, plain, np.concatenate([2 * ranks, 2 * ranks + 1]))
        return found and scaled(walk, found, walk.number(0.5))
    if ordered.logged:
        found = (
            log_determinant(rising(lambda A: (A + A.mT) / 2, (source,), source.shape))
            if count == length
            else None
        )
    elif count == length and lift == SingularValues():
        found = atom(Atom(lift, Abs()), [source], ordered.batch, nonnegative=True)
    elif count == length:
        trace = partial(jnp.trace, axis1=-2, axis2=-1) if lift.axes else partial(jnp.sum, axis=-1)
        found = rising(trace, (source,), ordered.batch)
    elif count and ranks.min() == length - count:
        found = _top_sum(walk, lift, source, count, False)
    elif count and ranks.max() == count - 1 and lift != SingularValues():
        found = _top_sum(walk, lift, source, count, True)
        found = found and negated(found)
    return found if found is None or ordered.sign > 0 else negated(found)


@pattern(ANY)
def _one_end(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    ordered = _ordered(walk, node, inputs)
    found = ordered and len(ordered.ranks) == 1 and _total(walk, ordered, ordered.ranks)
    return reshaped(found, node.shape) if found else None


@pattern("reduce_sum", "reduce_max", "reduce_min")
def _reduced(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    ordered, axes = inputs[0].ordered, tuple(node.params["axes"])
    if (
        ordered is None
        or len(inputs[0].shape) != len(ordered.batch) + 1
        or len(ordered.batch) not in axes
    ):
        return None
    ranks, others = ordered.ranks, [axis for axis in axes if axis != len(ordered.batch)]
    if node.name == "reduce_sum":
        found = _total(walk, ordered, ranks)
        return found and summed(found, others)
    turned = (lambda value: value) if node.name == "reduce_max" else negated
    rising_end = (node.name == "reduce_max") == (ordered.sign > 0)
    found = _total(walk, ordered, np.array([ranks.max() if rising_end else ranks.min()]))
    if found is None or not others:
        return found
    found = largest(with_last(turned(found), others))
    return found and turned(found)


@rule("dot_general", "reduce_sum", table=FALLBACKS)
def _weighted_by_rank(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """sort(u) @ w, for weights that rise. Each rise weighs the sum of all the entries above it."""
    product = node.inputs[0] if node.name == "reduce_sum" else node
    if node.shape or not walk.is_plain(product) or (product is not node and product.name != "mul"):
        return None
    first, weights = sorted(map(walk.value, product.inputs), key=lambda each: not each.varies)
    own = first.ordered
    if not own or weights.varies or weights.shape != first.shape or len(first.shape) != 1:
        return None
    if own.lift != Entrywise() or own.shuffled or own.batch or own.length < 2:
        return None
    size, source = own.length, own.source
    by_rank = lambda w: jnp.zeros(size, walk.dtype).at[own.ranks].set(own.sign * w)
    least = constant(lambda w: by_rank(w)[0], [weights], ()).but(node=product)
    rises = constant(lambda w: jnp.diff(by_rank(w)), [weights], (size - 1,)).but(node=node)
    levels = variable((size - 1,))
    walk.optima[levels] = unknown(lambda u: jnp.sort(u)[1:], (source,), levels.shape)
    lowered = added(reshaped(source, (1, size)), negated(reshaped(levels, (size - 1, 1))))
    if not (excess := hinge(walk.settled(lowered))):
        return None
    counts = constant(lambda: jnp.arange(size - 1, 0, -1, walk.dtype), (), levels.shape)
    tops = added(scaled(walk, levels, counts), summed(excess, (1,)))
    return added(scaled(walk, summed(source, (0,)), least), summed(scaled(walk, tops, rises), (0,)))
