"""Exponentials, logarithms, powers and products."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.linear import peeled, scaled, times
from jaxcfp._reader.values import (
    Atom,
    Condition,
    Value,
    added,
    atom,
    constant,
    negated,
    summed,
)
from jaxcfp._reader.walk import Walk, beyond_basic, pattern, rule
from jaxcfp._sets.lifts import Entrywise, Lengths
from jaxcfp._sets.penalties import Abs, NegativeLog, Power, Square

SQUARE = Atom(Entrywise(), Square(), optional=True)
# Rules for the product at a node of two others, from which constant factors have been peeled.
PRODUCTS: list[Callable[[Walk, Vertex, Vertex, Vertex], Value | None]] = []


def smooth(
    fn: Callable[..., Any], inputs: list[Value], shape: tuple[int, ...], **facts: Any
) -> Value:
    """A convex function that is smooth everywhere."""
    return Value(fn, tuple(inputs), shape, concave=False, degree=math.inf, curved=True, **facts)


def _rises_in_size(value: Value) -> bool:
    return (
        value.affine
        or (value.convex and value.nonnegative)
        or (value.concave and value.nonpositive)
    )


def _sized(value: Value, fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """An even function, flat where the value cannot be, since a stand-in for it may go there."""
    if value.affine:
        return fn
    return lambda u: fn((jnp.maximum if value.convex else jnp.minimum)(u, 0))


def square(value: Value) -> Value | None:
    if value.atom == Atom(Entrywise(), Abs()) and not value.conditions:
        return square(value.inputs[0])
    if value.atom == Atom(Lengths(), Abs()) and not value.conditions:
        return (squares := square(value.inputs[0])) and summed(squares, (len(value.shape),))
    if not _rises_in_size(value):
        return None
    fn, degree = _sized(value, jnp.square), 2 if value.affine else math.inf
    return atom(SQUARE, [value], value.shape, fn=fn, degree=degree, nonnegative=True, exponent=2)


def power(value: Value, exponent: float) -> Value | None:
    """Unless the exponent is even, a positive base is part of the constraint."""
    if exponent in (1, 2):
        return value if exponent == 1 else square(value)
    if exponent > 0 and exponent % 2 == 0:
        fn = _sized(value, lambda base: base ** int(exponent))
        found = smooth(fn, [value], value.shape, nonnegative=True, exponent=exponent)
        return found if _rises_in_size(value) else None
    if exponent > 1:
        # A whole power of a negative base is finite, so there it has no domain to keep to.
        fits = value.convex and (value.nonnegative or (value.affine and exponent % 1 != 0))
    else:
        fits = exponent != 0 and value.concave and (exponent % 1 != 0 or value.nonnegative)
    if not fits:
        return None
    kind, is_root = Atom(Entrywise(), Power(exponent)), 0 < exponent < 1
    signs = {"nonnegative": not is_root, "nonpositive": is_root}
    found = atom(kind, [value], value.shape, exponent=exponent, **signs)
    return negated(found) if is_root else found


def exponent_of(node: Vertex) -> float | None:
    if node.name != "pow":
        return {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(node.name, node.params.get("y"))
    known = node.inputs[1].known
    return None if known is None or known.ndim or not math.isfinite(known) else float(known)


@beyond_basic
def is_product(walk: Walk, node: Vertex) -> bool:
    """Of two values that vary. Its root is read as their mean, and not as that of a quadratic."""
    core = peeled(walk, node)[0]
    return core.name == "mul" and all(each.varies for each in core.inputs)


@rule("square", "integer_pow", "pow", "sqrt", "rsqrt")
def _power(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    if (exponent := exponent_of(node)) is None:
        return None
    if exponent < 1 and inputs[0].degree == 2 and is_product(walk, node.inputs[0]):
        return None
    return power(walk.settled(inputs[0], 1 if exponent >= 1 else -1), exponent)


@rule("exp", "exp2", "expm1", "cosh")
def _exponential(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    value, positive = walk.settled(inputs[0]), node.name != "expm1"
    if node.apply is None or not (_rises_in_size(value) if node.name == "cosh" else value.convex):
        return None
    fn, trend = (_sized(value, node.apply), 0) if node.name == "cosh" else (node.apply, 1)
    fn = jnp.exp if node.name == "exp" else fn
    return smooth(fn, [value], node.shape, nonnegative=positive, log_convex=positive, trend=trend)


@rule("pow")
@beyond_basic
def _exponential_in_a_base(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    base, known = inputs[0], node.inputs[0].known
    if base.varies or not jnp.issubdtype(node.inputs[1].dtype, jnp.floating):
        return None
    rate = constant(jnp.log, [base], base.shape)
    if known is not None:
        rate = rate.but(nonnegative=bool((known >= 1).all()), nonpositive=bool((known <= 1).all()))
    value = walk.settled(scaled(walk, inputs[1], rate))
    positive = Condition(
        constant(lambda c: ~(c <= 0).any(), [base], ()), "its base is not positive"
    )
    facts = {"nonnegative": True, "log_convex": True, "trend": 1, "conditions": (positive,)}
    return smooth(jnp.exp, [value], node.shape, **facts) if value.convex else None


@rule("log", "log1p")
def _logarithm(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    value = walk.settled(inputs[0], -1)
    if value.log_convex and node.apply is not None:
        return smooth(node.apply, [value], node.shape, nonnegative=node.name == "log1p", trend=1)
    value = added(value, walk.number(1)) if node.name == "log1p" else value
    return (
        negated(atom(Atom(Entrywise(), NegativeLog()), [value], node.shape))
        if value.concave
        else None
    )


def product(walk: Walk, node: Vertex, left: Vertex, right: Vertex) -> Value | None:
    """Entry by entry, of two nodes that both vary."""
    (first, one), (second, other) = peeled(walk, left), peeled(walk, right)
    found = square(walk.value(first)) if first is second else None
    for each in PRODUCTS:
        found = found or each(walk, node, first, second) or each(walk, node, second, first)
    return found and scaled(walk, found, times(one, other))


@pattern("mul", "dot_general")
def _product(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    left, right = node.inputs
    if not (left.varies and right.varies):
        return None
    fits = left.shape == right.shape or node.name == "mul"
    found = product(walk, node, left, right) if fits else None
    if found and node.name == "dot_general":
        (contracted, others), (batched, theirs) = node.params["dimension_numbers"]
        paired = contracted == others and batched == theirs and list(batched) == sorted(batched)
        found = summed(found, contracted) if paired and len(node.shape) == len(batched) else None
    if found is None and all(each.affine for each in inputs):
        return Value(node.apply, tuple(inputs), node.shape, False, False, degree=2, curved=True)
    return found
