"""Functions that are convex only for one sign of their argument, which a box may give it.

The argument is bounded over the box by interval arithmetic, as a condition on the data.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.hints import called
from jaxcfp._reader.kinked import absolute
from jaxcfp._reader.linear import in_proportion, peeled, scaled
from jaxcfp._reader.smooth import PRODUCTS, exponent_of, power, smooth
from jaxcfp._reader.values import (
    Atom,
    Condition,
    Need,
    Value,
    ancestors,
    atom,
    constant,
    evaluate,
    negated,
)
from jaxcfp._reader.walk import Walk, beyond_basic, rule
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import LogGamma

Interval = tuple[Array, Array]

_ENTRYWISE = frozenset(
    """add broadcast_in_dim convert_element_type div dynamic_slice gather input mul neg reshape rev
    slice split squeeze sub transpose unstack""".split()  # noqa: SIM905
)


def sides_of(walk: Walk, data: Any) -> Interval:
    """Those of the box. The last of the data is the region in which the function is read."""
    endless = jnp.full(walk.x.shape, jnp.inf, walk.dtype)
    sides = [[jnp.ravel(side).astype(walk.dtype) for side in box] for box in data[-1].boxes]
    lower, upper = -endless, endless
    for low, high in sides:
        lower, upper = jnp.maximum(lower, low), jnp.minimum(upper, high)
    return lower, upper


def _interval(walk: Walk, root: Value, data: Any) -> Interval:
    """Bounds on a value over the box."""
    found: dict[Value, Any] = {walk.x: sides_of(walk, data)}
    for value in ancestors([root], lambda each: each.varies):
        if not value.varies:
            found[value] = 2 * tuple(evaluate([value], {walk.data: data}))
        elif value not in found:
            low, high = _through(value, [found[each] for each in value.inputs], walk.dtype)
            # A bound that is NaN says nothing.
            low = jnp.fmax(low, 0 if value.nonnegative else -jnp.inf)
            found[value] = low, jnp.fmin(high, 0 if value.nonpositive else jnp.inf)
    return found[root]


def _through(value: Value, inputs: list[Any], dtype: Any) -> Interval:
    fn: Any = value.fn
    if value.trend:
        low, high = (fn(*ends) for ends in zip(*inputs, strict=True))
        return (low, high) if value.trend > 0 else (high, low)
    if value.scales:
        (low, high), (weights, _) = inputs
        if value.aligned:
            ends = [jnp.where(weights == 0, 0, fn(end, weights)) for end in (low, high)]
            return jnp.minimum(*ends), jnp.maximum(*ends)
        return _least_sum(fn, low, high, weights), -_least_sum(fn, -high, -low, weights)
    endless = jnp.full(value.shape, jnp.inf, dtype)
    return -endless, endless


def _least_sum(fn: Any, low: Array, high: Array, weights: Array) -> Array:
    """The least of a weighted sum. An infinite end counts only where its weight is not zero."""
    least, endless = 0, False
    for end, part in ((low, jnp.maximum(weights, 0)), (high, jnp.minimum(weights, 0))):
        least += fn(jnp.where(jnp.isinf(end), 0, end), part)
        endless |= fn(jnp.isinf(end).astype(end.dtype), part) != 0
    return jnp.where(endless, -jnp.inf, least)


def _nonnegative(walk: Walk, value: Value, node: Vertex, role: str = "its base") -> Condition:
    holds = constant(lambda data: (_interval(walk, value, data)[0] >= 0).all(), (walk.data,), ())
    words = f"no Box keeps the argument of {called(node)} on one side of 0"
    return Condition(holds, words, Need.BOX, cure=_cure(role))


def _cure(role: str) -> str:
    return f"Add a Box that keeps {role} positive, such as Box(0, jnp.inf)"


def kept_positive(
    walk: Walk, node: Vertex, role: str, *values: Value
) -> tuple[Condition, ...] | None:
    """The conditions under which none is negative. If no box could meet them, it leaves a hint."""
    signed = [each for each in values if not each.nonnegative]
    if all(walk.choices.boxed and _may_be_bounded(walk, each) for each in signed):
        return tuple(_nonnegative(walk, each, node, role) for each in signed)
    walk.wishes[node] = node, _cure(role)
    return None


@rule("lgamma")
def _log_gamma(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    conditions = kept_positive(walk, node, "its argument", *inputs) if inputs[0].affine else None
    kind = Atom(Entrywise(), LogGamma())
    return None if conditions is None else atom(kind, inputs, node.shape, conditions=conditions)


@beyond_basic
def _times_exponential(walk: Walk, node: Vertex, core: Vertex, other: Vertex) -> Value | None:
    """u·exp(u). Below 0 it goes on as a convex function with the same first two derivatives."""
    if other.name != "exp" or peeled(walk, other.inputs[0])[0] is not core:
        return None
    u = walk.settled(walk.value(other.inputs[0]))
    if not u.convex or (conditions := kept_positive(walk, node, "its exponent", u)) is None:
        return None

    def fn(u: Array) -> Array:
        return jnp.where(u > 0, u * jnp.exp(u), jnp.expm1(2 * jnp.where(u > 0, 0, u)) / 2)

    found = smooth(fn, [u], u.shape, trend=1, conditions=conditions)
    return scaled(walk, found, in_proportion(walk, core, other.inputs[0]))


PRODUCTS.append(_times_exponential)


@rule("square", "integer_pow", "pow", "div", "abs")
def _signed_power(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    if not walk.choices.boxed or (node.name == "abs" and absolute(inputs[0])):
        return None
    base, exponent, factor = inputs[0], 1 if node.name == "abs" else exponent_of(node), None
    if node.name == "div" and not inputs[0].varies:
        below = node.inputs[1]
        own = exponent_of(below) if below.name in ("square", "integer_pow") else None
        base, exponent, factor = walk.value(below.inputs[0] if own else below), -(own or 1), base
    if not exponent or 0 < exponent < 1:
        return None
    found = power(base, exponent) if factor else None
    if found is None and _may_be_bounded(walk, base):
        found = _by_sign(walk, node, base, exponent)
    return found and scaled(walk, found, factor)


def _may_be_bounded(walk: Walk, base: Value) -> bool:
    """A condition that fails only at run time leaves no black box to fall back on."""
    sources = ancestors([base])
    if not walk.choices.sees_box:
        mixes = lambda v: (
            sum(each.varies for each in v.inputs) > 1 or (v.node and v.node.name not in _ENTRYWISE)
        )
        if not base.affine or any(mixes(value) for value in sources if value.varies):
            return False
    return walk.choices.sees_data or walk.data not in sources


def _by_sign(walk: Walk, node: Vertex, base: Value, exponent: float) -> Value | None:
    is_negated = base.affine and node in walk.flipped
    if base.affine and exponent % 2 == 0:
        # Either sign will do, so the data may choose.
        side = lambda data, base=base: jnp.where(_interval(walk, base, data)[0] >= 0, 1, -1)
        signs = constant(lambda data: side(data).astype(walk.dtype), (walk.data,), base.shape)
        base = scaled(walk, base, signs)
    elif is_negated:
        base = negated(base)
    condition = _nonnegative(walk, base, node)._replace(factor=node)
    if base.affine and exponent > 1:
        fn = lambda u: jnp.maximum(u, 0) ** int(exponent)
        found: Value | None = smooth(
            fn, [base], base.shape, nonnegative=True, trend=1, exponent=exponent
        )
    else:
        found = power(base.but(nonnegative=True), exponent)
    found = found and found.but(conditions=(*found.conditions, condition))
    return negated(found) if found and is_negated and exponent % 2 else found
