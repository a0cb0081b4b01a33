"""A value times its own logarithm, less that of another: entropy and relative entropy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy import special

from jaxcfp._reader.boxed import kept_positive
from jaxcfp._reader.epigraphs import relative_entropy
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.linear import in_proportion, peeled, scaled, times
from jaxcfp._reader.smooth import PRODUCTS
from jaxcfp._reader.values import (
    Atom,
    Condition,
    Value,
    added,
    atom,
    broadcast,
    constant,
    negated,
    rising,
)
from jaxcfp._reader.walk import FALLBACKS, Walk, rule
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import NegativeEntropy

_MOST_DEPTH = 4


def entropy(value: Value) -> Value | None:
    """u log u."""
    kind = Atom(Entrywise(), NegativeEntropy())
    return atom(kind, [value], value.shape, patched=True) if value.affine else None


def divergence(walk: Walk, p: Value, q: Value, poles: tuple[int, ...] = (1,)) -> Value | None:
    """p·log(p/q)."""
    shape, q = jnp.broadcast_shapes(p.shape, q.shape), walk.settled(q, -1)
    if q.varies:
        fits = p.affine and q.concave and not walk.choices.basic
        return relative_entropy(broadcast(p, shape), broadcast(q, shape), poles) if fits else None
    p = broadcast(p, shape)
    linear = scaled(walk, p, constant(lambda q: -jnp.log(q), (q,), q.shape))
    return (found := entropy(p)) and added(found, linear)


class _Logarithm(NamedTuple):
    """sign·log(argument). It `is_quotient` if the user's logarithm is of a quotient with it."""

    sign: int
    argument: Vertex
    is_quotient: bool = False


def _logarithms(
    walk: Walk, node: Vertex, sign: int = 1, depth: int = _MOST_DEPTH
) -> list[_Logarithm | Value] | None:
    """A node as a sum of logarithms and constants."""
    if not node.varies:
        return [walk.value(node) if sign > 0 else negated(walk.value(node))]
    if not (depth and walk.is_plain(node)):
        return None
    if node.name == "log":
        (inner,) = node.inputs
        if inner.name == "div" and all(each.varies for each in inner.inputs):
            return [
                _Logarithm(sign, inner.inputs[0], True),
                _Logarithm(-sign, inner.inputs[1], True),
            ]
        return [_Logarithm(sign, inner)]
    if node.name in ("add", "sub"):
        signs = sign, sign if node.name == "add" else -sign
        first, second = (
            _logarithms(walk, *own, depth - 1) for own in zip(node.inputs, signs, strict=True)
        )
        return first and second and first + second
    return None


def _unguarded(walk: Walk, core: Vertex, node: Vertex) -> Vertex:
    """log(core) for `where(core == 0, 0, log(core))`, which `core` then multiplies."""
    if node.name == "select_n" and len(node.inputs) == 3 and not walk.choices.basic:
        test, logarithm, other = node.inputs
        is_zero = test.name == "eq" and test.inputs[1].is_number(0) and not other.varies
        # Where a multiple's factor is zero, the guard hides more than 0·log 0.
        inner = logarithm.inputs[:1] if logarithm.name == "log" else ()
        own = [core, *inner, *(each.inputs[0] for each in inner if each.name == "div")]
        is_zero = is_zero and test.inputs[0] in own and peeled(walk, test.inputs[0])[0] is core
        if is_zero and walk.value(other).nonnegative:
            return logarithm if walk.value(other).nonpositive else node
    if node.name in ("add", "sub"):
        inputs = tuple(
            _unguarded(walk, core, each) if each.name == "select_n" else each
            for each in node.inputs
        )
        return node if inputs == node.inputs else node.but(inputs)
    return node


def _times_logarithms(walk: Walk, node: Vertex, core: Vertex, other: Vertex) -> Value | None:
    """core·other, where `other` is ±(log(c·core) − log q), either of which may be one quotient."""
    terms = _logarithms(walk, _unguarded(walk, core, other)) or []
    logarithms = [each for each in terms if isinstance(each, _Logarithm)]
    own = next((each for each in logarithms if peeled(walk, each.argument)[0] is core), None)
    rest = [each for each in logarithms if each is not own]
    if own is None or len(rest) > 1 or (rest and rest[0].sign == own.sign):
        return None
    u = walk.value(core)
    if rest:
        p, q = walk.value(own.argument), walk.value(rest[0].argument)
        found = divergence(walk, p, q, poles=(0, 1))
        # The logarithm of a quotient is finite where both are negative.
        signed = [p] * (own.is_quotient and not q.nonnegative)
        if (
            not found
            or (conditions := kept_positive(walk, node, "its first factor", *signed)) is None
        ):
            return None
        found = scaled(
            walk, found.but(conditions=conditions), in_proportion(walk, core, own.argument)
        )
    elif (found := entropy(u)) and (factor := peeled(walk, own.argument)[1]):
        positive = constant(lambda c: ~(c <= 0).any(), (factor,), ())
        found = found.but(conditions=(Condition(positive, "a factor in its log is not positive"),))
        found = added(found, scaled(walk, u, constant(jnp.log, (factor,), factor.shape)))
    found = found and (found if own.sign > 0 else negated(found))
    for shift in (each for each in terms if isinstance(each, Value)):
        found = found and added(found, scaled(walk, u, shift))
    return found


PRODUCTS.append(_times_logarithms)


def x_log_y(walk: Walk, node: Vertex, first: Vertex, second: Vertex) -> Value | None:
    """Its body is a product, but for 0·log 0."""
    if first is second:
        return entropy(walk.value(first))
    product = next((walk.value(each) for each in node.inputs if each.name == "mul"), None)
    if walk.choices.basic:
        return None
    factor = peeled(walk, first)[1] if first.varies else walk.value(first)
    if product is None or factor is None:
        return product and product.but(node=None)
    kept = constant(lambda x: x != 0, [factor], factor.shape)
    inputs = product, kept.but(nonnegative=True, nonpositive=True)
    masked = lambda a, kept: jnp.where(kept, a, 0)
    return rising(masked, inputs, node.shape, aligned=True, chooses=True)


def _as_product(walk: Walk, node: Vertex) -> tuple[Vertex, Vertex] | None:
    """u and log v, if the node is u·log v."""
    is_call = lambda own: len(own) == 2 and walk.graph.matches(node, special.xlogy, *own)
    if any(map(is_call, list(walk.graph.operands.get(node, ())))):
        node = next((each for each in node.inputs if each.name == "mul"), node)
    pairs = (node.inputs, node.inputs[::-1]) if node.name == "mul" else ()
    return next(((u, v) for u, v in pairs if v.name == "log" and u.varies), None)


@rule("sub", table=FALLBACKS)
def _difference(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """u·log u − u·log v."""
    first, second = (_as_product(walk, each) for each in node.inputs)
    if not (first and second and first[0] is second[0]):
        return None
    core, factor = peeled(walk, first[0])
    found = _times_logarithms(walk, node, core, node.but((first[1], second[1])))
    return found and scaled(walk, found, times(factor, None))
