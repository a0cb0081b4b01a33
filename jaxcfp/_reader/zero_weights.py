"""A term's entries as the derivative of a solution sees them, where data may make a weight zero."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._reader.loose_levels import (
    Leaves,
    exactly,
    levels_in,
    tightened_argument,
    tightening,
)
from jaxcfp._reader.lowering import Lowering, TermRecipe
from jaxcfp._reader.values import Value, WeightedPowers, ancestors, evaluate


def reweighted(lowering: Lowering, plan: TermRecipe) -> Callable[[Leaves], list[Array]] | None:
    """From the leaves to those entries. None if no weight of the term can be zero."""
    sources = ancestors(plan.entries, lambda value: value.varies)
    vectors = [v for v in sources if v.powers and lowering.is_of_x(v.powers.bases)]
    pairs = enumerate(zip(plan.entries, plan.coefficients, strict=False))
    weights = {i: own for i, (entry, own) in pairs if own and lowering.is_of_x(entry)}
    has_levels = (plan.has_levels or plan.is_rows) and bool(levels_in(lowering, plan.entries[-1]))
    entries = partial(_entries, lowering, plan, vectors, weights, has_levels)
    return entries if vectors or weights or has_levels else None


def _entries(
    lowering: Lowering,
    plan: TermRecipe,
    vectors: list[Value],
    weights: dict[int, Value],
    has_levels: bool,
    leaves: Leaves,
) -> list[Array]:
    given = dict(leaves)
    for value in vectors:
        assert value.powers is not None
        (own,) = evaluate([value], given)
        given[value] = own * _factor(lowering, value.powers, leaves).astype(own.dtype)
    entries = evaluate(plan.entries, given)
    for i, coefficients in zip(weights, evaluate(list(weights.values()), leaves), strict=True):
        entries[i] = tightened_argument(lowering, plan.entries[i], entries[i], coefficients, leaves)
    if has_levels:
        entries[-1] += tightening(lowering, plan.entries[-1], leaves)
    return entries


def _factor(lowering: Lowering, powers: WeightedPowers, leaves: Leaves) -> Array:
    """A weighted norm is read as ‖w^(1/p)·u‖, which has no derivative in a weight of zero.

    This factor on that vector restores it. It is (1 + S/N)^(1/p) and so 1, where S sums the powers
    of weight zero, and N the others.
    """
    is_zero = evaluate([powers.weights], leaves)[0] == 0
    weights, bases = exactly(lowering, [powers.weights, powers.bases], leaves, is_zero.any())
    # A mask may hide an entry of any size.
    counts = (bases != 0) & jnp.isfinite(jnp.abs(bases) ** powers.exponent)
    terms = weights * jnp.where(counts, jnp.abs(jnp.where(counts, bases, 1)) ** powers.exponent, 0)
    kept, omitted = (jnp.where(own, terms, 0).sum(-1) for own in (~is_zero, is_zero))
    is_regular = kept > jnp.finfo(kept.dtype).tiny ** 0.5
    kept = jnp.where(is_regular, kept, 1)
    # In that unit, no power of N overflows.
    unit = lax.stop_gradient(kept)
    share = jnp.where(is_regular, omitted / unit / (kept / unit), 0)
    return ((1 + share) ** (1 / powers.exponent))[..., None]
