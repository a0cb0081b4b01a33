"""One walk over the graph, with a table from operation to rule."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcfp._core.affinity import is_affine
from jaxcfp._core.primitives import has_known_parameters, keeps_digits, operations
from jaxcfp._linalg.cholesky import is_semidefinite
from jaxcfp._reader.graph import Graph, Vertex
from jaxcfp._reader.values import (
    Condition,
    Need,
    Value,
    ancestors,
    constant,
    evaluate,
    reshaped,
    unknown,
)

# A rule gives the node's value, or None if it does not apply.
Rule = Callable[["Walk", Vertex, list[Value]], Value | None]
RULES: dict[str, list[Rule]] = {}
# Rules that look at how a node was made, and so may read what its inputs do not.
PATTERNS: dict[str, list[Rule]] = {}
# The same, for when no other rule applies.
FALLBACKS: dict[str, list[Rule]] = {}
# The only rules for an operation on complex numbers.
ON_COMPLEX: dict[str, list[Rule]] = {}
# Rules that note on any value what later rules will want to know.
NOTES: list[Callable[["Walk", Vertex, list[Value], Value], Value]] = []
ANY = "any operation"

MOST_HESSIAN_ENTRIES = 2**22


def rule(*names: str, table: dict[str, list[Rule]] = RULES) -> Callable[[Rule], Rule]:
    def register(fn: Rule) -> Rule:
        for name in names:
            table.setdefault(name, []).append(fn)
        return fn

    return register


def beyond_basic(fn: Any) -> Any:
    """For a rule or a note, whose first argument is the walk. A note's last is what it returns."""
    skipped = lambda given: given[-1] if isinstance(given[-1], Value) else None
    return lambda walk, *given: skipped(given) if walk.choices.basic else fn(walk, *given)


def pattern(*names: str) -> Callable[[Rule], Rule]:
    return rule(*names, table=PATTERNS)


class Choices(NamedTuple):
    """How to read: against the presumption at the `flipped` nodes, and perhaps within a box.

    What it does not see is traced. Unless it `sees_data`, the box gives signs only to what has no
    data in it. Unless it `sees_box`, only to what one variable's bounds can be taken to keep.
    If it is `basic`, it does without cones, complex numbers and the rules marked `beyond_basic`:
    the leaves of a warm optimiser state, which users store, follow that reading.
    """

    flipped: frozenset[Vertex] = frozenset()
    boxed: bool = False
    sees_data: bool = False
    sees_box: bool = False
    basic: bool = False


class Walk:
    """`optima` has, for each extra variable that a rule brings in, its best value.

    `wishes` has, for a node that a further constraint would make readable, the call to blame and a
    hint. It `needs_matrices` if that may be a constraint on eigenvalues.
    """

    def __init__(self, graph: Graph, x: Vertex, data: list[Vertex], choices: Choices) -> None:
        self.graph, self.dtype, self.choices = graph, x.dtype, choices
        self.flipped = choices.flipped
        self.optima: dict[Value, Value] = {}
        self.wishes: dict[Vertex, tuple[Vertex, str]] = {}
        self.needs_matrices, self._sources = False, [x]
        self.x = Value(None, (), x.shape, degree=1, is_x=True, node=x)
        self.data = Value(None, (), ())
        self._values = {x: self.x}
        for index, node in enumerate(data):
            self._values[node] = constant(lambda d, i=index: d[i], (self.data,), node.shape).but(
                node=node
            )

    def of_other(self, given: dict[Vertex, Value]) -> "Walk":
        """A walk in which only these nodes are variables. Their affine values make up its x."""
        inner, flat = copy.copy(self), [reshaped(each, (each.size,)) for each in given.values()]
        size, stop = sum(each.size for each in flat), 0
        inner.x = Value(lambda *parts: jnp.concatenate(parts), tuple(flat), (size,), degree=1)
        inner.choices, inner.optima, inner.wishes = self.choices._replace(boxed=False), {}, {}
        inner._values = {node: v for node, v in self._values.items() if not node.varies}
        inner._values |= {node: unknown(None, (), node.shape) for node in self._sources}
        inner._sources = [*self._sources, *given]
        for node, value in given.items():
            part = slice(stop, stop := stop + value.size)
            fn = lambda x, part=part, shape=node.shape: x[part].reshape(shape)
            facts = {"degree": 1, "nonnegative": value.nonnegative, "node": node}
            inner._values[node] = Value(fn, (inner.x,), node.shape, **facts)  # type: ignore[arg-type]
        return inner

    def value(self, node: Vertex) -> Value:
        waiting = [node]
        while waiting:
            top = waiting[-1]
            if missing := [each for each in top.inputs if each not in self._values]:
                waiting += missing
            elif waiting.pop() not in self._values:
                self._values[top] = self._read(top, [self._values[each] for each in top.inputs])
        return self._values[node]

    def _read(self, node: Vertex, inputs: list[Value]) -> Value:
        if not node.varies:
            return _constant(node, inputs)
        is_plain = self.is_plain(node)
        rules = [*PATTERNS.get(node.name, ())] if is_plain else []
        if is_plain and all(each.readable for each in inputs):
            rules += RULES.get(node.name, ())
        rules.append(affine)
        rules += PATTERNS.get(ANY, ()) if is_plain else ()
        if not self.choices.basic:
            rules += (FALLBACKS if is_plain else ON_COMPLEX).get(node.name, ())
        found = (each(self, node, inputs) for each in rules)
        usable = lambda v: v and (v.readable or v.complex_affine) and v.shape == node.shape
        value = next(filter(usable, found), None)
        if value is None:
            earlier = next((each.obstacle for each in inputs if each.obstacle), None)
            value = unknown(node.apply, inputs, node.shape, obstacle=earlier or node)
        value = value if value.node else value.but(node=node)
        for note in NOTES:
            value = note(self, node, inputs, value)
        return value

    def is_plain(self, node: Vertex) -> bool:
        """Whether rules apply: to real numbers with all of x's digits, and to known parameters."""
        is_complex = any(jnp.issubdtype(n.dtype, jnp.complexfloating) for n in (node, *node.inputs))
        known = node.name not in RULES | PATTERNS | FALLBACKS or has_known_parameters(node.eqn)
        return known and not is_complex and keeps_digits(node.dtype, self.dtype)

    def exactly(self, roots: list[Value], x: Any, data: Any) -> list[Any]:
        """The values at x, with each extra variable at its best."""
        given = {self.x: x, self.data: data}
        for extra in filter(self.optima.__contains__, ancestors(roots, lambda v: v.varies)):
            given[extra] = evaluate([self.optima[extra]], given)[0]
        return evaluate(roots, given)

    def number(self, number: float, shape: tuple[int, ...] = ()) -> Value:
        fn = lambda: jnp.full(shape, number, self.dtype)
        return Value(fn, (), shape, nonnegative=number >= 0, nonpositive=number <= 0)

    def settled(self, value: Value, sign: int = 1, nonnegative: bool = False) -> Value:
        """A quadratic of unknown curvature, as convex or concave if its Hessian agrees."""
        if value.convex or value.concave or value.degree != 2:
            return value

        def definite(data: Any) -> Any:
            if value.size * self.x.size**2 > MOST_HESSIAN_ENTRIES:
                return False
            fn = lambda x: evaluate([value], {self.x: x, self.data: data})[0].ravel()
            origin = jnp.zeros(self.x.shape, self.dtype)
            if nonnegative:
                # Its homogeneous form t²·q(x/t) is semidefinite too.
                homogeneous = lambda z: z[0] ** 2 * fn(z[1:] / z[0])
                return is_semidefinite(hessians(value, homogeneous, jnp.insert(origin, 0, 1)))
            return is_semidefinite(sign * hessians(value, fn, origin))

        holds = constant(definite, (self.data,), ())
        condition = Condition(holds, "its quadratic form is not proved semidefinite", Need.PROOF)
        facts: dict[str, Any] = {
            "degree": 2,
            "curved": True,
            "trend": 1,
            "conditions": (condition,),
            "node": value.node,
        }
        return Value(lambda a: a, (value,), value.shape, sign > 0, sign < 0, **facts)


def hessians(quadratic: Value, fn: Callable[[Any], Any], x: Any) -> Any:
    """Those of `fn`, which computes the value. Forward mode twice is n⁴ work if it forms xxᵀ."""
    products = [v.size for v in ancestors([quadratic], lambda v: not v.affine) if v.curved]
    outer = max(products) > quadratic.size * x.size / 2
    return jax.jacfwd((jax.jacrev if outer or quadratic.size == 1 else jax.jacfwd)(fn))(x)


def _constant(node: Vertex, inputs: list[Value]) -> Value:
    if (known := node.known) is not None:
        value = Value(lambda: jnp.asarray(known), (), node.shape, node=node)
        if known.dtype.kind != "c":
            value.nonnegative, value.nonpositive = (
                bool((known >= 0).all()),
                bool((known <= 0).all()),
            )
            value.presumed = -1 if (known < 0).all() else 1
        return value
    value = Value(node.apply, tuple(inputs), node.shape, node=node)
    # Integers wrap around, and complex numbers have no sign.
    keeps_signs = jnp.issubdtype(node.dtype, jnp.floating)
    if node.name in ("mul", "div"):
        value.presumed = inputs[0].presumed * inputs[1].presumed
        value.nonnegative = keeps_signs and inputs[0].nonnegative and inputs[1].nonnegative
    elif node.name in ("neg", "broadcast_in_dim", "reshape", "convert_element_type"):
        value.presumed = inputs[0].presumed * (-1 if node.name == "neg" else 1)
        if keeps_signs or node.name in ("broadcast_in_dim", "reshape"):
            signs = inputs[0].nonnegative, inputs[0].nonpositive
            value.nonnegative, value.nonpositive = signs[:: -1 if node.name == "neg" else 1]
    else:
        value.nonnegative = keeps_signs and node.name in ("abs", "exp", "sqrt", "square")
    return value


def affine(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    """Any other operation that is affine in affine inputs: a scan, a solve, a Fourier transform."""
    if not all(each.affine or each.complex_affine for each in inputs):
        return None
    if "while" in operations(node.eqn):  # It has no reverse mode, which a reading needs.
        return None
    varying = {v for v, each in zip(node.eqn.invars, node.inputs, strict=True) if each.varies}
    if not keeps_digits(node.dtype, walk.dtype) or not is_affine([node.eqn], varying, walk.dtype):
        return None
    if jnp.issubdtype(node.dtype, jnp.complexfloating):
        return unknown(node.apply, inputs, node.shape, complex_affine=True)
    return Value(node.apply, tuple(inputs), node.shape, degree=1)


def conditions_of(value: Value) -> list[tuple[Condition, Vertex | None]]:
    found, node = [], None
    for each in reversed(ancestors([value], lambda each: not each.affine)):
        node = each.node or node
        found += [(condition, node) for condition in each.conditions]
    return found
