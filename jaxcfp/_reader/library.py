"""Functions whose insides show no curvature, recognised by tracing the installed JAX's own."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg, special

from jaxcfp import kinks
from jaxcfp._reader.entropies import divergence, entropy, x_log_y
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.kinked import running_largest
from jaxcfp._reader.linear import peeled, scaled, times
from jaxcfp._reader.norms import length
from jaxcfp._reader.ordered import as_real, log_determinant, one_triangle, symmetric_source
from jaxcfp._reader.smooth import smooth
from jaxcfp._reader.values import Condition, Value, added, constant, negated, reshaped, rising
from jaxcfp._reader.walk import ANY, FALLBACKS, ON_COMPLEX, Walk, beyond_basic, pattern, rule

_FACTORS = (jnp.linalg.cholesky, linalg.cholesky, partial(linalg.cholesky, lower=True))
_DIAGONALS = (jnp.diag, jnp.diagonal, lambda L: L.diagonal())


def _log_add_exp(walk: Walk, node: Vertex, first: Value, second: Value) -> Value | None:
    both = [walk.settled(first), walk.settled(second)]
    positive = first.nonnegative or second.nonnegative
    return (
        smooth(jnp.logaddexp, both, node.shape, nonnegative=positive)
        if all(v.convex for v in both)
        else None
    )


def _kl_divergence(walk: Walk, node: Vertex, p: Value, q: Value) -> Value | None:
    return (found := divergence(walk, p, q)) and added(found, added(q, negated(p)))


def _hypotenuse(walk: Walk, node: Vertex, first: Value, second: Value) -> Value | None:
    stacked = lambda *both: jnp.stack(jnp.broadcast_arrays(*both), axis=-1)
    return length(rising(stacked, (first, second), (*node.shape, 2)))


def _entropy(walk: Walk, node: Vertex, value: Value) -> Value | None:
    return (found := entropy(value)) and negated(found)


def _log_determinant(walk: Walk, node: Vertex, value: Value) -> Value | None:
    if value.complex_affine and walk.choices.basic:
        return None
    found = (matrix := as_real(value)) and log_determinant(matrix)
    return scaled(walk, found, walk.number(0.5)) if found and value.complex_affine else found


def _log_normal_cdf(walk: Walk, node: Vertex, value: Value) -> Value | None:
    value, fn = walk.settled(value, -1), lambda u: -special.log_ndtr(u)
    found = smooth(fn, [value], node.shape, nonnegative=True, trend=-1)
    return negated(found) if value.concave and not walk.choices.basic else None


def _running_largest(walk: Walk, node: Vertex, value: Value) -> Value | None:
    return None if walk.choices.basic else running_largest(value, 0, False)


_CALLS: list[tuple[int, Callable[..., Any], Callable[..., Value | None]]] = [
    (1, partial(kinks.norm, axis=-1), lambda walk, node, value: length(value)),
    (1, lambda A: jnp.linalg.slogdet(A)[1], _log_determinant),
    (1, special.log_ndtr, _log_normal_cdf),
    (1, jnp.maximum.accumulate, _running_largest),
    (2, jnp.logaddexp, _log_add_exp),
    (2, special.rel_entr, lambda walk, node, p, q: divergence(walk, p, q)),
    (2, special.kl_div, _kl_divergence),
    (2, jnp.hypot, _hypotenuse),
]


@pattern(ANY)
@rule("real", table=ON_COMPLEX)
def _call(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    for operands in list(walk.graph.operands.get(node, ())):
        values = [walk.value(each) for each in operands]
        if len(values) == 2 and walk.graph.matches(node, special.xlogy, *operands):
            return x_log_y(walk, node, *operands)
        for count, fn, read in _CALLS:
            takes = lambda v, read=read: (
                v.readable or (v.complex_affine and read is _log_determinant)
            )
            fits = len(values) == count and all(map(takes, values))
            if fits and walk.graph.matches(node, fn, *operands):
                return read(walk, node, *values)
    return None


@pattern("select_n")
def _guarded_entropy(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """Where these are no calls, their tests for a negative argument show what they were given."""
    test = node.inputs[0]
    if test.name == "lt" and walk.graph.matches(node, special.entr, test.inputs[0]):
        return _entropy(walk, node, walk.value(test.inputs[0]))
    operands = [each.inputs[0] for each in test.inputs if test.name == "and" and each.inputs]
    if len(operands) == 2 and walk.graph.matches(node, special.rel_entr, *operands):
        return divergence(walk, walk.value(operands[0]), walk.value(operands[1]))
    return None


@pattern("log")
def _log_of_determinant(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    (inner,) = node.inputs
    inner = inner.inputs[0] if inner.name == "real" else inner
    for operands in list(walk.graph.operands.get(inner, ())):
        if len(operands) == 1 and walk.graph.matches(inner, jnp.linalg.det, *operands):
            return _log_determinant(walk, node, walk.value(operands[0]))
    return None


@pattern("log")
@beyond_basic
def _log_of_share(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """Of a sigmoid or a softmax."""
    (inner,) = node.inputs
    if inner.name == "logistic":
        found = _log_add_exp(walk, node, walk.number(0), negated(walk.value(inner.inputs[0])))
        return found and negated(found)
    for source, axes in _shifted_sums(inner, 3) if inner.name == "div" else ():
        if walk.graph.matches(inner, partial(jax.nn.softmax, axis=axes), source):
            return _log_softmax(walk.value(source), axes)
    return None


@rule("reduce_sum", table=FALLBACKS)
def _by_cholesky(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """Σ log Lᵢᵢ, which is half the log-determinant."""
    logarithms, weight = peeled(walk, node.inputs[0])
    if logarithms.name != "log" or node.shape or len(logarithms.shape) != 1:
        return None
    for factor in _below(logarithms, "cholesky", 5) if not weight or weight.size == 1 else ():
        (given,) = factor.inputs
        sources = [given, *given.inputs[:1], *filter(None, [symmetric_source(walk, given)])]
        for source, fn, diagonal in itertools.product(sources, _FACTORS, _DIAGONALS):
            if walk.graph.matches(logarithms.inputs[0], lambda A: diagonal(fn(A)), source):  # noqa: B023
                matrix = one_triangle(walk, given, True)
                part = matrix and rising(lambda A: (A + A.mT) / 2, (matrix,), matrix.shape)
                half = times(weight and reshaped(weight, ()), walk.number(0.5))
                return part and scaled(walk, log_determinant(part), half)
    return None


def _below(node: Vertex, name: str, depth: int) -> list[Vertex]:
    found, layer = [], {node: None}
    for _ in range(depth):
        layer = {each: None for above in layer for each in above.inputs if each.varies}
        found += [each for each in layer if each.name == name]
    return found


def _by_hand(a: jax.Array, axis: Any, keepdims: bool) -> jax.Array:
    top = a.max(axis, keepdims=keepdims)
    return top + jnp.log(jnp.exp(a - top).sum(axis, keepdims=keepdims))


def _shifted_sums(node: Vertex, depth: int) -> Iterator[tuple[Vertex, tuple[int, ...]]]:
    """u and the axes, for each Σ exp(u − shift) below it."""
    for total in _below(node, "reduce_sum", depth):
        shifted = total.inputs[0].inputs[0] if total.inputs[0].name == "exp" else total
        if shifted.name == "sub":
            yield shifted.inputs[0], tuple(total.params["axes"])


def _log_softmax(value: Value, axes: tuple[int, ...]) -> Value | None:
    fn = partial(special.logsumexp, axis=axes, keepdims=True)
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(value.shape))
    return added(value, negated(smooth(fn, [value], shape))) if value.affine else None


@pattern("add", "sub")
def _log_sum_exp(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    if all(each.readable for each in inputs):
        return None
    for source, axes in (s for log in _below(node, "log", 2) for s in _shifted_sums(log, 3)):
        value, is_it = walk.settled(walk.value(source)), partial(walk.graph.matches, node)
        if node.name == "sub" and is_it(partial(jax.nn.log_softmax, axis=axes), source):
            return _log_softmax(value, axes)
        options: dict[str, Any] = {"axis": axes, "keepdims": len(node.shape) == len(source.shape)}
        if value.convex and any(
            is_it(partial(fn, **options), source) for fn in (special.logsumexp, _by_hand)
        ):
            return smooth(partial(special.logsumexp, **options), [value], node.shape)
    return None


def _with_weights(a: jax.Array, b: jax.Array, axis: Any, keepdims: bool) -> jax.Array:
    """Unlike JAX's own, it has the derivative in a weight that is zero."""
    top = lax.stop_gradient(jnp.where(b > 0, a, -jnp.inf).max(axis, keepdims=True))
    terms = b * jnp.exp(jnp.minimum(a - top, math.log(jnp.finfo(a.dtype).max) / 4))
    found = top + jnp.log(terms.sum(axis, keepdims=True))
    return found if keepdims else found.squeeze(axis)


@rule("select_n", table=FALLBACKS)
def _weighted_log_sum_exp(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    for total in _below(node, "reduce_sum", 3):
        terms = total.inputs[0]
        if terms.name != "mul" or terms.inputs[0].name != "exp" or terms.inputs[1].varies:
            continue
        for masked in _below(terms, "select_n", 3)[:1]:
            source, b, axes = masked.inputs[-1], terms.inputs[1], tuple(total.params["axes"])
            options: Any = {"axis": axes, "keepdims": len(node.shape) == len(source.shape)}
            spelling = lambda a, b, options=options: special.logsumexp(a, b=b, **options)
            value, weights = walk.settled(walk.value(source)), walk.value(b)
            given = [b, *b.inputs[:1]]
            if value.convex and any(walk.graph.matches(node, spelling, source, w) for w in given):
                holds = constant(lambda w: ~(w < 0).any(), [weights], ())
                conditions = (Condition(holds, "its weights have the wrong sign"),)
                fn = partial(_with_weights, **options)
                return smooth(fn, [value, weights], node.shape, conditions=conditions)
    return None
