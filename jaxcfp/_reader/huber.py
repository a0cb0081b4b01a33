"""Functions of |u| that are two parabolas, such as Huber's, however they are spelled.

Their pieces are seldom convex by themselves, so the whole is sampled, and checked at run time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._core.primitives import has_known_parameters, keeps_digits
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.linear import peeled
from jaxcfp._reader.values import Atom, Condition, Value, added, atom, constant
from jaxcfp._reader.walk import NOTES, Walk
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.penalties import TwoParabolas

_AT_A_KNEE = ("min", "max", "lt", "le", "gt", "ge")
_SUMS = ("add", "sub", "neg", "select_n")
_MOST_OPERATIONS, _ROUNDINGS = 40, 16


class Even(NamedTuple):
    """A piecewise polynomial of that degree in |core|, made by these nodes."""

    core: Vertex
    knee: Vertex | None
    degree: int
    nodes: frozenset[Vertex]
    # Whether some of them could be read only by sampling.
    sampled: bool = False


def _even(walk: Walk, node: Vertex, inputs: list[Value]) -> Even | None:
    varying = [each for each in node.inputs if each.varies]
    power = {"square": 2, "abs": 1}.get(
        node.name, node.params.get("y") if node.name == "integer_pow" else None
    )
    if (
        node.name == "mul"
        and len(varying) == 2
        and peeled(walk, varying[0])[0] is peeled(walk, varying[1])[0]
    ):
        core = peeled(walk, varying[0])[0]
        if walk.value(core).affine:
            between = {each for start in varying for each in _down_to(start, core)}
            return Even(core, None, 2, frozenset([node, *between]))
    if power in (1, 2) and inputs[0].affine and node.dtype == node.inputs[0].dtype:
        return Even(node.inputs[0], None, power, frozenset([node]))
    evens = [value.even for value in inputs if value.varies]
    if (
        not all(evens)
        or len({even.core for even in evens}) != 1
        or evens[0].core.shape != node.shape
    ):
        return None
    knees, degrees = {even.knee for even in evens} - {None}, [even.degree for even in evens]
    if node.name in _AT_A_KNEE and len(varying) == 1 and varying[0].name == "abs" and not knees:
        knees = {each for each in node.inputs if not each.varies}
        degree = int(node.name in ("min", "max"))
    elif node.name in _SUMS or (node.name == "div" and not node.inputs[1].varies):
        degree = max(degrees)
    elif node.name == "mul" or power == 2:
        degree = sum(degrees) * (power or 1)
    else:
        return None
    nodes = frozenset([node]).union(*(even.nodes for even in evens))
    if len(knees) > 1 or degree > 2 or len(nodes) > _MOST_OPERATIONS:
        return None
    return Even(
        evens[0].core, next(iter(knees), None), degree, nodes, any(even.sampled for even in evens)
    )


def _down_to(node: Vertex, core: Vertex) -> list[Vertex]:
    return [] if node is core else [node, *_down_to(next(n for n in node.inputs if n.varies), core)]


def _fitted(walk: Walk, node: Vertex, even: Even) -> Value:
    data = list({each: None for made in even.nodes for each in made.inputs if not each.varies})

    def fit(*given: Any) -> Array:
        def at(size: Array) -> Array:
            results = {even.core: size, **dict(zip(data, given, strict=True))}

            def result(of: Vertex) -> Any:
                if of not in results:
                    assert of.apply is not None
                    results[of] = of.apply(*map(result, of.inputs))
                return results[of]

            return result(node)

        knee = jnp.broadcast_to(
            given[[each is even.knee for each in data].index(True)], node.shape
        ).astype(even.core.dtype)
        return _coefficients(knee, at)

    table = constant(fit, [walk.value(each) for each in data], (7, *node.shape))
    holds, offset, *parameters = (
        constant(lambda t, i=i: t[i], (table,), node.shape) for i in range(7)
    )
    condition = Condition(
        constant(jnp.all, (holds,), ()), "its pieces do not join into a convex function"
    )
    inputs = [walk.value(even.core), *parameters]
    kind = Atom(Entrywise(), TwoParabolas())
    return added(atom(kind, inputs, node.shape, conditions=(condition,), patched=True), offset)


def _coefficients(knee: Array, at: Callable[[Array], Array]) -> Array:
    """Whether the two parabolas are convex together, and their coefficients.

    Those come from derivatives, which a large constant term does not blur.
    """
    along = lambda fn: lambda size: jax.jvp(fn, (size,), (jnp.ones_like(size),))
    (inner, rise1), (_, bend1) = along(along(at))(knee / 2)
    (outer, rise2), (_, bend2) = along(along(at))(2 * knee)
    b1, c1, b2, c2 = rise1 - bend1 * knee / 2, bend1 / 2, rise2 - bend2 * knee, bend2 / 2
    eps, zero = _ROUNDINGS * jnp.finfo(knee.dtype).eps, at(0 * knee)
    noise = eps * (jnp.abs(rise1) + jnp.abs(rise2))
    b1 = jnp.where(jnp.abs(b1) > eps * jnp.abs(rise1), b1, 0)
    jump = outer - (b2 + c2 * knee) * knee - zero - (b1 + c1 * knee) * knee
    joined = jnp.abs(jump) <= noise * knee + eps * (jnp.abs(inner) + jnp.abs(outer))
    convex = (b1 >= 0) & (c1 >= 0) & (c2 >= 0) & (b2 >= b1 + 2 * c1 * knee - noise)
    return jnp.stack([(knee > 0) & joined & convex, zero, knee, b1, c1, b2, c2])


def _noted(walk: Walk, node: Vertex, inputs: list[Value], value: Value) -> Value:
    # A product may be asked for in fewer digits.
    is_exact = node.dtype == bool or keeps_digits(node.dtype, walk.dtype)
    even = _even(walk, node, inputs) if is_exact and has_known_parameters(node.eqn) else None
    if even is None:
        return value.but(even=None) if value.even else value
    is_scaling = (
        node.name in ("add", "sub", "neg", "mul", "div") and sum(v.varies for v in inputs) == 1
    )
    by_rules = value.readable and (is_scaling or not even.sampled)
    if even.knee is None or by_rules or not jnp.issubdtype(node.dtype, jnp.floating):
        return value.but(even=even)
    return _fitted(walk, node, even).but(even=even._replace(sampled=True), node=node)


NOTES.append(_noted)
