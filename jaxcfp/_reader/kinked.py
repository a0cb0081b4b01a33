"""Absolute values, hinges and maxima."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcfp._reader.graph import ENTRYWISE, Vertex
from jaxcfp._reader.linear import peeled, scaled
from jaxcfp._reader.smooth import PRODUCTS
from jaxcfp._reader.values import (
    Atom,
    Bound,
    Condition,
    Epigraph,
    Need,
    Value,
    added,
    ancestors,
    atom,
    constant,
    implicit,
    negated,
    rising,
    with_last,
)
from jaxcfp._reader.walk import Walk, beyond_basic, pattern, rule
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import Abs, Hinge


def absolute(value: Value) -> Value | None:
    if value.nonnegative or value.nonpositive:
        return value if value.nonnegative else negated(value)
    return (
        atom(Atom(Entrywise(), Abs()), [value], value.shape, nonnegative=True)
        if value.affine
        else None
    )


def hinge(value: Value) -> Value | None:
    if value.nonnegative:
        return value
    return (
        atom(Atom(Entrywise(), Hinge()), [value], value.shape, nonnegative=True)
        if value.convex
        else None
    )


def largest(value: Value) -> Value | None:
    """Along the last axis."""
    if not value.convex:
        return None
    return atom(Atom(Entrywise(), None), [value], value.shape[:-1], nonnegative=value.nonnegative)


@rule("abs")
def _abs(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    return absolute(inputs[0])


@rule("max", "min")
def _extreme_of_two(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    turned = (lambda value: value) if node.name == "max" else negated
    first, second = (walk.settled(turned(each)) for each in inputs)
    nodes = list(node.inputs)
    if not first.varies or (first.affine and not second.affine):
        first, second, nodes = second, first, nodes[::-1]
    if nodes[1].is_number(-jnp.inf if node.name == "max" else jnp.inf):
        found: Value | None = first
    elif any(a.name == "neg" and a.inputs[0] is b for a, b in (nodes, nodes[::-1])):
        found = absolute(first)
    elif nodes[1].is_number(0):
        found = hinge(first)
    elif second.affine and node not in walk.flipped and not _has_infinity(second):
        excess = hinge(added(first, negated(second)))
        found = excess and added(excess, second).but(conditions=_if_finite(walk, second, node))
    else:
        stacked = lambda *both: jnp.stack(jnp.broadcast_arrays(*both), axis=-1)
        found = largest(rising(stacked, (first, second), (*node.shape, 2)))
    if found is None:
        return None
    if not found.nonnegative and (first.nonnegative or second.nonnegative):
        found = found.but(nonnegative=True)
    return turned(found)


def _has_infinity(value: Value) -> bool:
    literals = (each.node.known for each in ancestors([value]) if each.node)
    return any(known is not None and np.isinf(known).any() for known in literals)


def _if_finite(walk: Walk, value: Value, node: Vertex) -> tuple[Condition, ...]:
    if walk.data not in ancestors([value]):
        return ()
    origin = lambda: jnp.zeros(walk.x.shape, walk.dtype)
    finite = lambda data: jnp.isfinite(walk.exactly([value], origin(), data)[0]).all()
    return (Condition(constant(finite, (walk.data,), ()), "it is infinite", Need.FORM, node),)


@rule("reduce_max", "reduce_min")
def _extreme(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    turned = (lambda value: value) if node.name == "reduce_max" else negated
    found = largest(with_last(walk.settled(turned(inputs[0])), node.params["axes"]))
    return found and turned(found)


@pattern("select_n")
def _by_sign(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """where(u > 0, a·u, b·u), which is b·u + (a − b)·max(u, 0)."""
    test, *cases = node.inputs
    if (
        len(cases) != 2
        or test.name not in ("gt", "ge", "lt", "le")
        or not test.inputs[1].is_number(0)
    ):
        return None
    core, factors = test.inputs[0], []
    for case in cases if test.name in ("gt", "ge") else cases[::-1]:
        own, factor = peeled(walk, case)
        is_zero = walk.value(case).nonnegative and walk.value(case).nonpositive and not case.varies
        if not (is_zero or own is core):
            return None
        factors.append(walk.number(0) if is_zero else factor or walk.number(1))
    return _two_slopes(walk, node, walk.value(core), *factors)


def _two_slopes(walk: Walk, node: Vertex, u: Value, below: Value, above: Value) -> Value | None:
    excess = hinge(u)
    if excess is None or not u.affine:
        return None
    bend = added(above, negated(below)).but(node=node)
    return added(scaled(walk, u, below), scaled(walk, excess, bend))


def _on_one_side(walk: Walk, node: Vertex, core: Vertex, sign: int, depth: int = 6) -> Value | None:
    """The constant that it is where `core` has that sign, if it depends on nothing else."""
    if not node.varies or not (depth and node.name in ENTRYWISE and node.apply):
        return None if node.varies else walk.value(node)
    is_test = node.name in ("gt", "ge", "lt", "le")
    tests_zero = is_test and node.inputs[1].is_number(0)
    if (tests_zero or node.name == "sign") and node.inputs[0] is core:
        inputs = [walk.number(sign, core.shape), *map(walk.value, node.inputs[1:])]
    elif is_test and core.name == "sub" and set(node.inputs) == set(core.inputs):
        gap = sign if node.inputs == core.inputs else -sign
        inputs = [walk.number(gap, core.shape), walk.number(0, core.shape)]
    else:
        found = [_on_one_side(walk, each, core, sign, depth - 1) for each in node.inputs]
        inputs = [each for each in found if each]
    return constant(node.apply, inputs, node.shape) if len(inputs) == len(node.inputs) else None


@beyond_basic
def _times_step(walk: Walk, node: Vertex, core: Vertex, other: Vertex) -> Value | None:
    """u·(τ − (u < 0)), the pinball loss, and any other slope that depends only on the sign of u."""
    below, above = (_on_one_side(walk, other, core, sign) for sign in (-1, 1))
    return below and above and _two_slopes(walk, node, walk.value(core), below, above)


PRODUCTS.append(_times_step)


def running_largest(value: Value, axis: int, reverse: bool) -> Value | None:
    def bounds(level: Value, u: Value) -> list[Bound]:
        shape = [size - (i == axis) for i, size in enumerate(u.shape)]
        falls = lambda a: jnp.diff(a, axis=axis) * (1 if reverse else -1)
        return [added(u, negated(level)), Value(falls, (level,), tuple(shape), degree=1)]

    if not value.convex:
        return None
    fn, facts = partial(lax.cummax, axis=axis, reverse=reverse), {"nonnegative": value.nonnegative}
    return implicit(fn, Epigraph(bounds, apart=axis), [value], value.shape, trend=1, **facts)


@rule("cummax", "cummin")
@beyond_basic
def _running_extreme(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    turned = (lambda value: value) if node.name == "cummax" else negated
    source = walk.settled(turned(inputs[0]))
    found = running_largest(source, node.params["axis"], node.params["reverse"])
    return found and turned(found)
