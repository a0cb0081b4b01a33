"""What is known of each value, and the rules of disciplined convex programming that carry it on."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Union

import jax.numpy as jnp
from jax import Array

from jaxcfp._reader.graph import Vertex
from jaxcfp._sets.cones import Shape
from jaxcfp._sets.lifts import Lift
from jaxcfp._sets.penalties import Penalty

_serials = itertools.count()


class Atom(NamedTuple):
    """Σ φ over the numbers to which `lift` reduces the first input. Without a φ, their largest.

    An `optional` atom is smooth, and may be evaluated instead. `flipped` negates the input.
    """

    lift: Lift
    penalty: Penalty | None
    optional: bool = False
    flipped: bool = False

    def apply(self, shape: tuple[int, ...], source: Array, *parameters: Array) -> Array:
        """Its value, which has that shape."""
        numbers, _ = self.lift.reduce(-source if self.flipped else source)
        axes = tuple(range(len(shape), numbers.ndim))
        if self.penalty is None:
            return numbers.max(axes)
        return self.penalty.value(numbers, *(each[..., None] for each in parameters)).sum(axes)


class InCone(NamedTuple):
    """Each triple of entries of three affine values lies in a cone."""

    shape: Shape
    u: "Value"
    t: "Value"
    r: "Value"


# A cone, or a convex value that is at most zero.
Bound = Union[InCone, "Value"]


class Epigraph(NamedTuple):
    """`bounds(level, *inputs)` says that the level is at least a convex value, or at most a concave
    one, for affine inputs. The last so many of those are `parameters`.

    The inputs in `domain` must not be negative, the user's code may be NaN where those in `poles`
    are zero, and those in `definite` are matrices whose eigenvalues must be positive.
    If it mixes entries, it keeps only so many leading axes `apart`.
    """

    bounds: Callable[..., Sequence[Bound]]
    domain: tuple[int, ...] = ()
    poles: tuple[int, ...] = ()
    definite: tuple[int, ...] = ()
    parameters: int = 0
    apart: int | None = None


class WeightedPowers(NamedTuple):
    """For the vectors in a p-norm: the p-th powers of their entries are weights·|bases|ᵖ."""

    weights: "Value"
    bases: "Value"
    exponent: float


class Need(enum.Enum):
    """What rests on a condition."""

    PROOF = enum.auto()
    # The sets too.
    SETS = enum.auto()
    # The sets too, and the function is then convex in the box alone.
    BOX = enum.auto()
    # Likewise, but it cannot be told without the function's own data.
    REGION = enum.auto()
    # Only the choice between two true readings, of which one would subtract infinities.
    FORM = enum.auto()


class Condition(NamedTuple):
    """A fact about the data. If it fails, `factor` may be read in another way."""

    holds: "Value"
    words: str
    need: Need = Need.SETS
    factor: Vertex | None = None
    cure: str | None = None


@dataclasses.dataclass(eq=False)
class Value:
    """fn(*inputs), or a leaf. It is affine if it is both convex and concave."""

    fn: Callable[..., Any] | None
    inputs: tuple["Value", ...]
    shape: tuple[int, ...]
    convex: bool = True
    concave: bool = True
    nonnegative: bool = False
    nonpositive: bool = False
    log_convex: bool = False
    # As a polynomial in x.
    degree: float = 0
    atom: Atom | None = None
    epigraph: Epigraph | None = None
    # If it is that power of the size of its input, or for a root the negative of that.
    exponent: float | None = None
    # Whether `fn` itself is not linear.
    curved: bool = False
    # Whether entry i comes only from the i-th stretch of each input that is at least as large.
    aligned: bool = False
    # 1 if `fn` rises with every entry of its inputs, and −1 if it falls.
    trend: int = 0
    is_x: bool = False
    # A complex value has no curvature or sign, so no rule takes it. But it may be affine.
    complex_affine: bool = False
    # Whether JAX's derivative of the user's spelling may be no subgradient at a kink or an edge.
    patched: bool = False
    # For a sum, its axes. And whether it is its first input times a constant second.
    summed_axes: tuple[int, ...] | None = None
    scales: bool = False
    # Whether it stacks its inputs along the first axis.
    joins: bool = False
    # Whether data picks each entry from one of its inputs, and so may mask the others.
    chooses: bool = False
    conditions: tuple[Condition, ...] = ()
    # For a constant: the sign that it is taken to have where one is needed.
    presumed: int = 1
    # The node that it reads, and the first one on the way here that could not be read.
    node: Vertex | None = None
    obstacle: Vertex | None = None
    # The notes of `ordered.py`, `huber.py`, `inverses.py` and `spectral.py`.
    ordered: Any = None
    even: Any = None
    inverse: Any = None
    symmetric: Any = None
    powers: WeightedPowers | None = None
    serial: int = dataclasses.field(default_factory=lambda: next(_serials), init=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def varies(self) -> bool:
        return self.degree > 0

    @property
    def affine(self) -> bool:
        return self.degree <= 1

    @property
    def readable(self) -> bool:
        return self.convex or self.concave or self.degree == 2

    @property
    def has_domain(self) -> bool:
        if self.epigraph:
            return bool(self.epigraph.domain or self.epigraph.definite)
        return bool(self.atom and self.atom.penalty and self.atom.penalty.has_domain)

    def but(self, **changes: Any) -> "Value":
        if self.varies and not self.inputs:
            # A copy of a variable would be another variable.
            changes = {"fn": lambda a: a, "inputs": (self,), "aligned": True, "trend": 1} | changes
        return dataclasses.replace(self, **changes)


def constant(fn: Callable[..., Any], inputs: Sequence[Value], shape: Sequence[int]) -> Value:
    return Value(fn, tuple(inputs), tuple(shape))


def variable(shape: Sequence[int]) -> Value:
    return Value(None, (), tuple(shape), degree=1)


def unknown(fn: Any, inputs: Sequence[Value], shape: Sequence[int], **facts: Any) -> Value:
    return Value(
        fn, tuple(inputs), tuple(shape), False, False, degree=math.inf, curved=True, **facts
    )


def atom(kind: Atom, inputs: Sequence[Value], shape: Sequence[int], **facts: Any) -> Value:
    fn = functools.partial(kind.apply, tuple(shape))
    trend = 0 if kind.lift.axes else kind.penalty.trend if kind.penalty else 1
    own: dict[str, Any] = {"fn": fn, "degree": math.inf, "curved": True, "trend": trend}
    return Value(inputs=tuple(inputs), shape=tuple(shape), concave=False, atom=kind, **own | facts)


def implicit(
    fn: Callable[..., Any],
    epigraph: Epigraph,
    inputs: Sequence[Value],
    shape: Sequence[int],
    is_concave: bool = False,
    **facts: Any,
) -> Value:
    """A convex or concave value that solvers meet only through its bounds."""
    own: dict[str, Any] = {"degree": math.inf, "curved": True, "patched": True}
    curvature = not is_concave, is_concave
    return Value(fn, tuple(inputs), tuple(shape), *curvature, epigraph=epigraph, **own | facts)


def rising(
    fn: Callable[..., Any], inputs: Sequence[Value], shape: Sequence[int], **facts: Any
) -> Value:
    """A linear function that rises with each input, such as a sum or a slice."""
    every = lambda fact: all(getattr(value, fact) for value in inputs)
    positive = all(v.log_convex or (v.nonnegative and not v.varies) for v in inputs)
    signs: dict[str, Any] = {
        name: every(name) for name in ("convex", "concave", "nonnegative", "nonpositive")
    }
    degree = max(value.degree for value in inputs)
    signs.update(degree=degree, log_convex=positive, trend=1)
    return Value(fn, tuple(inputs), tuple(shape), **signs | facts)


def negated(value: Value) -> Value:
    facts = value.concave, value.convex, value.nonpositive, value.nonnegative
    return Value(
        jnp.negative, (value,), value.shape, *facts, degree=value.degree, aligned=True, trend=-1
    )


def added(first: Value, second: Value) -> Value:
    shape = jnp.broadcast_shapes(first.shape, second.shape)
    return rising(jnp.add, (first, second), shape, aligned=True)


def reshaped(value: Value, shape: Sequence[int]) -> Value:
    fn = lambda array: jnp.reshape(array, tuple(shape))
    return rising(fn, (value,), shape, aligned=True, is_x=value.is_x)


def broadcast(value: Value, shape: Sequence[int]) -> Value:
    if value.shape == tuple(shape):
        return value
    return rising(lambda array: jnp.broadcast_to(array, tuple(shape)), (value,), shape)


def joined(pieces: Sequence[Value]) -> Value:
    """Along the last axis."""
    shape = (*pieces[0].shape[:-1], sum(piece.shape[-1] for piece in pieces))
    fn = lambda *arrays: jnp.concatenate(arrays, axis=-1)
    return pieces[0] if len(pieces) == 1 else rising(fn, pieces, shape)


def with_last(value: Value, axes: Sequence[int]) -> Value:
    """The value with these axes made one, at the end."""
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    order = [*kept, *sorted(axes)]
    if order != sorted(order):
        value = rising(lambda a: jnp.transpose(a, order), (value,), [value.shape[i] for i in order])
    return reshaped(value, (*value.shape[: len(kept)], math.prod(value.shape[len(kept) :])))


def summed(value: Value, axes: Sequence[int]) -> Value:
    rank = len(value.shape)
    shape = [size for axis, size in enumerate(value.shape) if axis not in axes]
    trailing = sorted(axes) == list(range(rank - len(axes), rank))
    return rising(
        lambda a: jnp.sum(a, tuple(axes)),
        (value,),
        shape,
        aligned=trailing,
        summed_axes=tuple(axes),
    )


def ancestors(
    roots: Iterable[Value], enter: Callable[[Value], bool] = lambda _: True
) -> list[Value]:
    """The roots and what they come from, inputs first, as far as `enter` allows."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        value = waiting.pop()
        new = set(value.inputs) - found if enter(value) else set()
        found |= new
        waiting += new
    return sorted(found, key=lambda value: value.serial)


def evaluate(roots: Sequence[Value], given: Mapping[Value, Any]) -> list[Array]:
    results = dict(given)
    for value in ancestors(roots, lambda value: value not in given):
        if value not in results:
            assert value.fn is not None
            results[value] = value.fn(*(results[each] for each in value.inputs))
    return [results[root] for root in roots]
