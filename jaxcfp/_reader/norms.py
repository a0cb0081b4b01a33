"""Roots of sums of powers, which are norms, and the modulus of a complex number."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcfp._core.arrays import root
from jaxcfp._reader.epigraphs import nonnegative_part, p_norm
from jaxcfp._reader.graph import Vertex
from jaxcfp._reader.kinked import absolute
from jaxcfp._reader.smooth import is_product, smooth
from jaxcfp._reader.values import (
    Atom,
    Condition,
    Need,
    Value,
    WeightedPowers,
    ancestors,
    atom,
    broadcast,
    constant,
    joined,
    negated,
    reshaped,
    rising,
    with_last,
)
from jaxcfp._reader.walk import ON_COMPLEX, Walk, pattern, rule
from jaxcfp._sets.lifts import Entrywise, Lengths
from jaxcfp._sets.penalties import Abs

_MOST_PIECES = 200


def length(vectors: Value) -> Value | None:
    """Along the last axis."""
    if not (vectors.affine or (vectors.convex and vectors.nonnegative)):
        return None
    return atom(Atom(Lengths(), Abs()), [vectors], vectors.shape[:-1], nonnegative=True)


@rule("abs", table=ON_COMPLEX)
def _modulus(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    parts = lambda z: jnp.stack([z.real, z.imag], axis=-1)
    pairs = Value(parts, tuple(inputs), (*node.shape, 2), degree=1)
    return length(pairs) if inputs[0].complex_affine else None


class _Roots:
    """Arrays with one more axis than a value, whose p-th powers sum to it along that axis."""

    def __init__(self, walk: Walk, exponent: float) -> None:
        self.conditions: list[Condition] = []
        self.walk, self.is_basic = walk, walk.choices.basic
        self.dtype, self.exponent, self.budget = walk.dtype, exponent, _MOST_PIECES

    def _root(self, weights: Value) -> Value:
        p = self.exponent
        if p < 0 or not weights.nonnegative:
            holds = constant(lambda w: ~(w <= 0 if p < 0 else w < 0).any(), (weights,), ())
            self.conditions.append(Condition(holds, "a weight under its root is not positive"))
        rooted = lambda w: (
            root(w) if p == 2 else jnp.where(w > 0, jnp.where(w > 0, w, 1) ** (1 / p), 0)
        )
        fn = lambda w: rooted(jnp.maximum(w, 0))[..., None]
        return constant(fn, (weights,), (*weights.shape, 1)).but(nonnegative=True)

    def _base(self, power: Value) -> Value:
        base = power.inputs[0]
        self.conditions += [c for c in power.conditions if c.need is not Need.PROOF]
        if self.exponent > 1 and power.has_domain and base.affine and not base.nonnegative:
            base = nonnegative_part(base)
        elif self.exponent > 1 and not base.convex:
            base = negated(base)
        elif self.exponent > 2 or 1 < self.exponent < 2:
            # The cones take both signs, and so have a derivative where an entry is zero.
            base = (
                base.inputs[0]
                if base.atom == Atom(Entrywise(), Abs()) and not base.conditions
                else base
            )
        return reshaped(base, (*power.shape, 1))

    def of(self, value: Value) -> list[Value] | None:
        self.budget -= 1
        if not value.varies:
            return [] if value.nonnegative and value.nonpositive else [self._root(value)]
        # A root's atom is its negative.
        is_root = 0 < self.exponent < 1
        power = value.inputs[0] if is_root and value.fn is jnp.negative else value
        if power.exponent == self.exponent and is_root == (power is not value):
            self.conditions += value.conditions if is_root else ()
            return [self._base(power)]
        if value.curved or value.affine or self.budget < 0:
            return None
        self.conditions += [c for c in value.conditions if c.need is Need.BOX]
        if value.fn is jnp.add:
            first, second = map(self.of, value.inputs)
            if first is None or second is None:
                return None
            return [broadcast(p, (*value.shape, p.shape[-1])) for p in first + second]
        inner, *others = sorted(value.inputs, key=lambda each: not each.varies)
        pieces = None if any(each.varies for each in others) else self.of(inner)
        if pieces is None or value.fn is jnp.negative:
            return None
        if others:
            return self._weighted(value, inner, others, pieces)
        if value.summed_axes is not None:
            return [_regrouped(piece, value.summed_axes) for piece in pieces]
        return [reshaped(p, (*value.shape, p.shape[-1])) for p in pieces] if value.aligned else None

    def _weighted(
        self, value: Value, inner: Value, others: list[Value], pieces: list[Value]
    ) -> list[Value] | None:
        is_masked = value.chooses and not self.is_basic
        in_rows = value.size == 1 or (value.aligned and value.shape == inner.shape)
        if not ((value.scales or is_masked) and in_rows):
            return None
        fn: Any = value.fn
        zeros, place = lambda: jnp.zeros(inner.shape, self.dtype), value.inputs.index(inner)
        at = lambda a, *given: fn(*given[:place], a, *given[place:])
        weights = lambda *given: jax.grad(lambda a: at(a, *given).sum())(zeros())
        scale = self._root(constant(weights, others, inner.shape))
        pieces = [rising(jnp.multiply, (piece, scale), piece.shape) for piece in pieces]
        pieces = [reshaped(p, (*value.shape, p.size // value.size)) for p in pieces]
        offset = constant(lambda *given: at(zeros(), *given), others, value.shape)
        return [*pieces, self._root(offset)] if is_masked else pieces


class _Weights(_Roots):
    """Arrays of the same shapes as the roots, with the weight of each entry's power."""

    def _root(self, weights: Value) -> Value:
        return reshaped(weights, (*weights.shape, 1))

    def _base(self, power: Value) -> Value:
        return self.walk.number(1, (*power.shape, 1))


class _Bases(_Roots):
    """Arrays of the same shapes as the roots, with each entry before it is weighted."""

    def _root(self, weights: Value) -> Value:
        return self.walk.number(1, (*weights.shape, 1))


def _weighted_powers(walk: Walk, total: Value, exponent: float) -> WeightedPowers | None:
    """None unless data may make a weight zero."""
    weights, bases = (joined(kind(walk, exponent).of(total) or []) for kind in (_Weights, _Bases))
    may_vanish = exponent > 0 and walk.data in ancestors([weights])
    return WeightedPowers(weights, bases, exponent) if may_vanish else None


def _regrouped(piece: Value, axes: tuple[int, ...]) -> Value:
    return with_last(piece, (*axes, len(piece.shape) - 1))


def norm_of(walk: Walk, total: Value, exponent: float) -> Value | None:
    """The p-th root of a sum of p-th powers."""
    roots = _Roots(walk, exponent)
    if not (pieces := roots.of(total)):
        return None
    if exponent > 1 and not (all(piece.affine for piece in pieces) or walk.choices.basic):
        pieces = [absolute(piece) or piece for piece in pieces]
    vectors = joined(pieces)
    if vectors.varies and (powers := _weighted_powers(walk, total, exponent)):
        vectors = vectors.but(powers=powers)
    found = length(vectors) if exponent == 2 else p_norm(vectors, exponent)
    return found and found.but(conditions=tuple(roots.conditions))


def as_power(walk: Walk, total: Value, presumes: bool) -> tuple[Value, float] | None:
    """A norm and a p, if the value is the p-th power of that norm.

    If it `presumes`, a quadratic is one on the condition that it is nowhere negative.
    """
    curved = [each for each in ancestors([total], lambda v: not v.curved) if each.curved]
    if curved and (exponent := curved[-1].exponent) and (found := norm_of(walk, total, exponent)):
        return found, exponent
    if not (found := _root_of_quadratic(walk, total) if presumes else None):
        return None
    conditions = tuple(each._replace(need=Need.SETS) for each in found.inputs[0].conditions)
    return found.but(conditions=conditions), 2


def _root_of_quadratic(walk: Walk, quadratic: Value) -> Value | None:
    """It is convex if the quadratic is nowhere negative."""
    if quadratic.degree != 2 or quadratic.convex or quadratic.concave:
        return None
    settled = walk.settled(quadratic, nonnegative=True)
    return smooth(root, [settled], quadratic.shape, nonnegative=True)


@pattern("sqrt", "pow")
def _root(walk: Walk, node: Vertex, inputs: list[Value]) -> Value | None:
    if node.name == "pow" and not node.inputs[1].is_number(0.5):
        return None
    found = norm_of(walk, inputs[0], 2)
    return found or (
        None if is_product(walk, node.inputs[0]) else _root_of_quadratic(walk, inputs[0])
    )
