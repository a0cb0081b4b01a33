"""An extra variable whose weight is zero may lie anywhere above its value, which then has no
derivative in that weight. The derivative of a solution therefore sees the value in its place."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._core.arrays import irregular
from jaxcfp._core.derivatives import only_where
from jaxcfp._reader.lowering import Lowering
from jaxcfp._reader.masked_domains import harmless_unless
from jaxcfp._reader.sums import weighted_by_data
from jaxcfp._reader.values import Value, ancestors, evaluate

Leaves = dict[Value, Any]


def exactly(lowering: Lowering, roots: Sequence[Value], leaves: Leaves, wanted: Array) -> Any:
    """With each extra variable's meaning in its place. Unless `wanted`, they have no derivative."""
    own = lowering.walk.x, lowering.walk.data
    given = dict(zip(own, only_where(wanted, [leaves[each] for each in own]), strict=True))

    def at(roots: Sequence[Value]) -> list[Array]:
        for value in ancestors(roots, lambda v: v not in given):
            if value in given:
                continue
            if value in lowering.meanings:
                given[value] = at([lowering.meanings[value]])[0]
            else:
                given[value] = _without_poles(value, [given[each] for each in value.inputs])
        return [given[root] for root in roots]

    return at(roots)


def _without_poles(value: Value, inputs: list[Any]) -> Any:
    """An entry whose derivatives are not finite has none. Even at weight zero they would be NaN."""
    fn: Any = value.fn
    if not value.curved:
        return fn(*inputs)
    moving = {i: inputs[i] for i, each in enumerate(value.inputs) if each.varies}
    at = lambda moved: fn(*(moved.get(i, each) for i, each in enumerate(inputs)))
    way = {i: irregular(each).reshape(each.shape) for i, each in moving.items()}
    sloped = lambda moved: jax.jvp(at, (moved,), (way,))
    (plain, slope), (_, bend) = lax.stop_gradient(
        jax.jvp(sloped, (lax.stop_gradient(moving),), (way,))
    )
    is_regular = jnp.isfinite(plain + slope + bend)
    gated = {i: harmless_unless(value, is_regular, each) for i, each in moving.items()}
    return jnp.where(is_regular, at(gated), plain)


def levels_in(lowering: Lowering, rows: Value) -> list[Value]:
    """The extra variables, all called levels here, that data may weigh in the rows."""
    weighted = weighted_by_data(lowering.walk, rows)
    return [v for v in lowering.extras_in([rows]) if v in weighted and lowering.is_of_x(v)]


def tightening(lowering: Lowering, rows: Value, leaves: Leaves) -> Array:
    """What the rows gain by that. It is zero, but for its derivative in the weights."""
    levels = levels_in(lowering, rows)
    at = lambda own, given: evaluate([rows], given | dict(zip(levels, own, strict=True)))[0]
    loose = [leaves[level] for level in levels]
    # At one point alone, a slope of zero may be that of a curved row.
    points = loose, [irregular(each).reshape(each.shape) for each in loose]
    slopes = map(jax.grad(lambda own: at(own, leaves).sum()), points)
    tight = [
        _tightened(lowering, level, leaves, (here == 0) & (there == 0))
        for level, here, there in zip(levels, *slopes, strict=True)
    ]

    def gain(given: Leaves) -> Array:
        before = at(loose, given)
        return jnp.where(jnp.isfinite(before), at(tight, given) - before, 0)

    if not any(_is_matrix(lowering.meanings[level]) for level in levels):
        return gain(leaves)
    frozen = {leaf: a if leaf.varies else lax.stop_gradient(a) for leaf, a in leaves.items()}
    return gain(leaves) - gain(frozen)


def tightened_argument(
    lowering: Lowering, argument: Value, loose: Array, weights: Array, leaves: Leaves
) -> Array:
    """That of a sum of atoms, whose `weights` have one entry in their last axis."""
    is_loose = lax.broadcast_in_dim(weights[..., 0] == 0, loose.shape, range(weights.ndim - 1))
    return _exact_if(lowering, argument, leaves, is_loose, loose)


def _is_matrix(value: Value) -> bool:
    """Its weights are a matrix too, which can be singular without an entry of zero."""
    return bool(value.epigraph and value.epigraph.definite and value.shape)


def _tightened(lowering: Lowering, level: Value, leaves: Leaves, is_loose: Array) -> Array:
    value = lowering.meanings[level]
    if _is_matrix(value):
        (matrix,) = exactly(lowering, value.inputs[:1], leaves, jnp.bool_(False))
        spectrum = jnp.linalg.eigvalsh(lax.stop_gradient(matrix))
        is_regular = spectrum[0] > jnp.finfo(spectrum.dtype).eps ** 0.75 * spectrum[-1]
        is_loose = jnp.broadcast_to(is_regular, level.shape)
    return _exact_if(lowering, value, leaves, is_loose, leaves[level])


def _exact_if(
    lowering: Lowering, value: Value, leaves: Leaves, is_loose: Array, loose: Array
) -> Array:
    (exact,) = exactly(lowering, [value], leaves, is_loose.any())
    return jnp.where(is_loose & jnp.isfinite(exact), exact, loose)
