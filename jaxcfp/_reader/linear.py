"""Sums, rearrangements, and products with data."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.values import Condition, Need, Value, constant, negated, rising, summed
from jaxcfp._reader.walk import Walk, rule

# Each takes its entries from so many of its first inputs. The rest are indices.
_MOVES = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_IN_ORDER = (
    "reshape",
    "squeeze",
    "broadcast_in_dim",
    "convert_element_type",
    "copy",
    "slice",
)
_REARRANGING = "transpose rev concatenate stack unstack split tile pad cumsum reduce_window_sum"


def combined(
    walk: Walk, fn: Any, inputs: Sequence[Value], shape: Sequence[int], **facts: Any
) -> Value:
    """`rising`, with any quadratic taken to curve as the other inputs do."""
    if leading := [each for each in inputs if each.degree > 2]:
        inputs = [walk.settled(each, 1 if leading[0].convex else -1) for each in inputs]
    return rising(fn, inputs, shape, **facts)


def _on(node: Vertex, inputs: list[Value], places: Sequence[int]) -> tuple[Any, list[Value]] | None:
    """The node as a function of the inputs at `places`, and then of the others as mere data."""
    others = [i for i in range(len(inputs)) if i not in places]
    if any(inputs[i].varies for i in others):
        return None
    order, apply = [*places, *others], node.apply
    assert apply is not None
    neutral = [inputs[i].but(nonnegative=True, nonpositive=True) for i in others]
    fn = lambda *given: apply(*(given[order.index(i)] for i in range(len(order))))
    return fn, [*(inputs[i] for i in places), *neutral]


@rule(*_IN_ORDER, *_REARRANGING.split())
def _rearranged(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    in_order = node.name in _IN_ORDER and inputs[0].size == math.prod(node.shape)
    axes = node.params.get("dimensions") or node.params.get("broadcast_dimensions") or ()
    in_order &= list(axes) == sorted(axes)
    joins = node.name in ("concatenate", "stack") and not node.params.get(
        "dimension", node.params.get("axis")
    )
    facts = {"aligned": in_order, "is_x": in_order and inputs[0].is_x, "joins": joins}
    return combined(walk, node.apply, inputs, node.shape, **facts)


@rule(*_MOVES, "scatter", "scatter-add", "select_n")
def _picked(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    places = {"select_n": range(1, len(inputs)), "scatter": (0, 2), "scatter-add": (0, 2)}
    found = _on(node, inputs, places.get(node.name) or range(_MOVES[node.name]))
    chooses = node.name == "select_n"
    value = found and combined(walk, *found, node.shape, aligned=chooses, chooses=chooses)
    if value and (fill := node.params.get("fill_value")) is not None:
        # It stands wherever an index is out of range.
        value.nonnegative &= not fill < 0
        value.log_convex &= not fill < 0
        value.nonpositive &= not fill > 0
    return value


@rule("reduce_sum")
def _sum(walk: Walk, node: Vertex, inputs: list[Value]) -> Value:
    return summed(inputs[0], node.params["axes"])


@rule("add", "add_any", "sub")
def _added(walk: Walk, node: Vertex, inputs: list[Value]) -> Value:
    second = negated(inputs[1]) if node.name == "sub" else inputs[1]
    return combined(walk, jnp.add, [inputs[0], second], node.shape, aligned=True)


@rule("neg")
def _negated(walk: Walk, node: Vertex, inputs: list[Value]) -> Value:
    return negated(inputs[0])


def weighted(
    walk: Walk,
    fn: Callable[..., Any],
    value: Value,
    factor: Value,
    shape: Sequence[int],
    aligned: bool = True,
) -> Value:
    """fn(value, factor), which is linear in `value` with weights of the factor's sign."""
    facts: dict[str, Any] = {"degree": value.degree, "aligned": aligned, "scales": True}
    certain = factor.nonnegative or factor.nonpositive
    if value.convex == value.concave and not certain:
        return Value(fn, (value, factor), tuple(shape), value.convex, value.concave, **facts)
    sign = 1 if factor.nonnegative else -1
    if not certain:
        sign = factor.presumed * (-1 if factor.node in walk.flipped else 1)
        holds = constant(lambda weights: ~(sign * weights < 0).any(), (factor,), ())
        facts["conditions"] = (
            Condition(holds, "its weights have the wrong sign", Need.SETS, factor.node),
        )
    like = value if sign > 0 else negated(value)
    signs = like.convex, like.concave, like.nonnegative, like.nonpositive, like.log_convex
    return Value(fn, (value, factor), tuple(shape), *signs, **facts)


def scaled(walk: Walk, value: Value, factor: Value | None) -> Value:
    if factor is None:
        return value
    return weighted(
        walk, jnp.multiply, value, factor, jnp.broadcast_shapes(value.shape, factor.shape)
    )


@rule("mul", "div", "dot_general", "conv_general_dilated")
def _with_data(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    first, second = inputs
    if (first.varies and second.varies) or (node.name == "div" and second.varies):
        return None
    apply, aligned = node.apply, node.name in ("mul", "div")
    assert apply is not None
    if first.varies:
        return weighted(walk, apply, first, second, node.shape, aligned)
    return weighted(
        walk, lambda value, factor: apply(factor, value), second, first, node.shape, aligned
    )


def peeled(walk: Walk, node: Vertex) -> tuple[Vertex, Value | None]:
    """A node as a core times a constant of no larger shape, or times None for 1."""
    factor = None
    for _ in range(8):
        varying = [each for each in node.inputs if each.varies]
        if (
            node.name not in ("neg", "mul", "div")
            or len(varying) != 1
            or varying[0].shape != node.shape
        ):
            break
        if node.name == "div" and node.inputs[1].varies:
            break
        others = [walk.value(each) for each in node.inputs if not each.varies]
        own = others[0] if others else walk.number(-1).but(presumed=-1)
        if node.name == "div":
            own = own.but(fn=jnp.reciprocal, inputs=(own,))
        node, factor = varying[0], times(factor, own)
    return node, factor


def times(first: Value | None, second: Value | None) -> Value | None:
    if first is None or second is None:
        return first or second
    product = constant(
        jnp.multiply, (first, second), jnp.broadcast_shapes(first.shape, second.shape)
    )
    return product.but(presumed=first.presumed * second.presumed, node=second.node)


def in_proportion(walk: Walk, core: Vertex, multiple: Vertex) -> Value | None:
    """core/multiple, for a node that `peeled` takes to that core."""
    factor = peeled(walk, multiple)[1]
    if factor is None:
        return None
    nonzero = Condition(constant(lambda c: (c != 0).all(), [factor], ()), "a factor in it is zero")
    return factor.but(fn=lambda c: 1 / c, inputs=(factor,), conditions=(nonzero,))
