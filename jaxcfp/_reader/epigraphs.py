"""Functions of several arguments that cones bound, after the MOSEK Modeling Cookbook.

All are homogeneous of degree 1. Each takes arguments of one shape, with the curvature that it says.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxcfp._core.arrays import positive_or_one
from jaxcfp._reader.values import (
    Atom,
    Bound,
    Epigraph,
    InCone,
    Value,
    added,
    atom,
    broadcast,
    constant,
    implicit,
    joined,
    negated,
    reshaped,
    rising,
    summed,
    variable,
)
from jaxcfp._sets.cones import Exponential, PowerMean
from jaxcfp._sets.lifts import Lengths
from jaxcfp._sets.penalties import Abs

# So many roundings are allowed in weights that are to sum to 1.
WEIGHT_ROUNDINGS = 8


def minus(first: Value, second: Value) -> Value:
    return added(first, negated(second))


def beside(each: Value, vectors: Value) -> Value:
    """A value for each vector, repeated along it."""
    return broadcast(reshaped(each, (*each.shape, 1)), vectors.shape)


def _total(vectors: Value) -> Value:
    return summed(vectors, (len(vectors.shape) - 1,))


def _closed(fn: Callable[[Array], Array], is_flat: Array, u: Array, t: Array) -> Array:
    """t·fn(u/t), and its limit at t = 0, which is 0 where fn `is_flat` in the direction of u."""
    return jnp.where(t > 0, t * fn(u / positive_or_one(t)), jnp.where(is_flat, 0, jnp.inf))


def nonnegative_part(u: Value) -> Value:
    """An affine u, on the domain u ≥ 0."""
    kind = Epigraph(lambda level, u: [minus(u, level), negated(u)], domain=(0,))
    return implicit(lambda u: jnp.where(u >= 0, u, jnp.nan), kind, [u], u.shape, nonnegative=True)


def relative_entropy(p: Value, q: Value, poles: tuple[int, ...] = (1,)) -> Value:
    """p·log(p/q), for an affine p and a concave q."""
    bounds = lambda level, p, q: [InCone(Exponential(), q, p, negated(level))]
    return implicit(special.rel_entr, Epigraph(bounds, (0, 1), poles), [p, q], p.shape)


def exponential_perspective(u: Value, t: Value) -> Value:
    """t·exp(u/t), for a convex u and an affine t."""
    kind = Epigraph(lambda level, u, t: [InCone(Exponential(), level, t, u)], (1,), (1,))
    fn = lambda u, t: _closed(jnp.exp, u <= 0, u, t)
    return implicit(fn, kind, [u, t], u.shape, nonnegative=True)


def log_sum_exp_perspective(vectors: Value, t: Value) -> Value:
    """t·log Σ exp(u/t) along the last axis, for a convex u and an affine t."""

    def bounds(level: Value, u: Value, t: Value) -> list[Bound]:
        terms = exponential_perspective(minus(u, beside(level, u)), beside(t, u))
        return [minus(_total(terms), t)]

    def fn(u: Array, t: Array) -> Array:
        soft = t * special.logsumexp(u / positive_or_one(t)[..., None], -1)
        return jnp.where(t > 0, soft, u.max(-1))

    return implicit(fn, Epigraph(bounds, (1,), (1,)), [vectors, t], t.shape)


def quadratic_over_linear(vectors: Value, t: Value) -> Value:
    """‖u‖²/t along the last axis, for a concave t and a u whose size is convex."""

    def bounds(level: Value, u: Value, t: Value) -> list[Bound]:
        rows = joined([added(u, u), reshaped(minus(level, t), (*t.shape, 1))])
        return [minus(atom(Atom(Lengths(), Abs()), [rows], t.shape), added(level, t))]

    def fn(u: Array, t: Array) -> Array:
        squares = (u * u).sum(-1)
        return _closed(lambda _: squares / positive_or_one(t) ** 2, squares == 0, squares, t)

    return implicit(fn, Epigraph(bounds, (1,), (1,)), [vectors, t], t.shape, nonnegative=True)


def power_perspective(u: Value, t: Value, exponent: float) -> Value:
    """t·|u/t|ᵖ for p > 1, a concave t, and a u whose size is convex."""
    if u.atom and u.atom.penalty == Abs() and u.atom.lift.axes < 2 and not u.conditions:
        # The cones take both signs, and so have a derivative where u is zero.
        if exponent == 2 and u.atom.lift.axes:
            return quadratic_over_linear(u.inputs[0], t)
        u = u if u.atom.lift.axes else u.inputs[0]
    if exponent == 2:
        return quadratic_over_linear(reshaped(u, (*u.shape, 1)), t)
    bounds = lambda level, u, t: [InCone(PowerMean(1 / exponent), level, t, u)]
    fn = lambda u, t: _closed(lambda v: jnp.abs(v) ** exponent, u == 0, u, t)
    return implicit(fn, Epigraph(bounds, (1,), (1,)), [u, t], u.shape, nonnegative=True)


def p_norm(vectors: Value, exponent: float) -> Value:
    """(Σ |u|ᵖ)^(1/p) along the last axis, for p > 1 and a u whose size is convex.

    For p < 1 it is concave, as u must be, on the domain u ≥ 0.
    """

    def bounds(level: Value, u: Value) -> list[Bound]:
        shares, each = variable(u.shape), beside(level, u)
        excess = minus(_total(shares), level)
        if exponent > 1:
            return [InCone(PowerMean(1 / exponent), shares, each, u), excess]
        if exponent > 0:
            return [InCone(PowerMean(exponent), u, each, shares), negated(excess)]
        return [InCone(PowerMean(1 / (1 - exponent)), shares, u, each), excess]

    def fn(u: Array) -> Array:
        return ((jnp.abs(u) if exponent > 1 else u) ** exponent).sum(-1) ** (1 / exponent)

    kind = Epigraph(bounds, (0,) * (exponent < 1))
    return implicit(fn, kind, [vectors], vectors.shape[:-1], exponent < 1, nonnegative=True)


def geometric_mean(vectors: Value, weights: np.ndarray | Value) -> Value:
    """Π uʷ along the last axis, for a concave u ≥ 0 and weights that sum to 1.

    Beyond two entries, s is at most the mean where Σ w·s·log(s/u) ≤ 0.
    """
    shape, mean = vectors.shape[:-1], lambda u, w: (u ** jnp.maximum(w, 0).astype(u.dtype)).prod(-1)
    if isinstance(weights, Value):
        kind = Epigraph(_with_any_weights, (0,), parameters=1)
        return implicit(mean, kind, [vectors, weights], shape, True, nonnegative=True)

    def bounds(level: Value, u: Value) -> list[Bound]:
        if weights.shape == (2,):
            first, second = (rising(lambda a, i=i: a[..., i], [u], shape) for i in (0, 1))
            return [InCone(PowerMean(float(weights[0])), first, second, level)]
        terms = relative_entropy(beside(level, u), u)
        return [rising(lambda a: (a * weights.astype(a.dtype)).sum(-1), [terms], shape)]

    fn = partial(mean, w=weights)
    return implicit(fn, Epigraph(bounds, (0,)), [vectors], shape, True, nonnegative=True)


def _with_any_weights(level: Value, u: Value, weights: Value) -> list[Bound]:
    """An entry of weight zero has no cone, whose variable would be loose.

    It enters the row directly instead, which gives the derivative in that weight.
    """
    is_used = lambda w: w > WEIGHT_ROUNDINGS * jnp.finfo(w.dtype).eps
    used = constant(is_used, [weights], weights.shape)
    gated = lambda v, fn: Value(fn, (v, used), u.shape, degree=v.degree)
    each, one = beside(level, u), lambda a, used: jnp.where(used, a, 1)
    terms = relative_entropy(gated(each, one), gated(u, one))

    def row(terms: Array, s: Array, u: Array, w: Array) -> Any:
        is_direct = ~is_used(w) & (s > 0) & (u > 0)
        s, u = (jnp.where(is_direct, a, 1) for a in (s, u))
        return (jnp.where(is_used(w), w, 1) * terms + w * s * jnp.log(s / u)).sum(-1)

    inputs = terms, each, u, weights
    total = Value(row, inputs, level.shape, concave=False, degree=np.inf, curved=True)
    return [total, gated(u, lambda a, used: jnp.where(used, -1, -a))]
