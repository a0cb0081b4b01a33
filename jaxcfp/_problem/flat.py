"""The problem as methods see it: one flat variable and one-sided rows."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._constraints.anchored import AnchoredRows, Sides, clipped
from jaxcfp._constraints.base import Constraint, Rows, Tangent, Traits, Usage
from jaxcfp._core.arrays import irregular, split
from jaxcfp._core.pytree import Layout
from jaxcfp._linalg.matrices import Matrix, Stacked
from jaxcfp._problem.cuts import Cut


class Point(NamedTuple):
    """A flat iterate, the value of every row there, and the largest of those."""

    x: Array
    values: Array
    envelope: Array
    caches: tuple[Any, ...]


def box_of(constraints: Sequence[Constraint], layout: Layout) -> Sides:
    """What all boxes among them have in common."""
    boxes = [sides for each in constraints if (sides := each._sides()) is not None]
    flat, endless = (
        lambda side: layout.cast(side).ravel(),
        jnp.full(layout.size, jnp.inf, layout.dtype),
    )
    lower = reduce(jnp.maximum, [flat(lower) for lower, _ in boxes], -endless)
    return lower, reduce(jnp.minimum, [flat(upper) for _, upper in boxes], endless)


class FlatProblem:
    """`count` constraints in `dimension` variables, as `size` rows.

    A two-sided constraint is two rows, and an absent side has the value −inf. A function that may
    need a box is evaluated only within the `domain`, if there is one.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        layout: Layout,
        usage: Usage,
        domain: Sides | None = None,
        data_type: np.dtype | None = None,
    ) -> None:
        self.constraints, self.domain = [c for c in constraints if c._count(layout)], domain
        self.traits = [constraint._traits() for constraint in self.constraints]
        pairs = zip(self.constraints, self.traits, strict=True)
        self.blocks = blocks = [self._anchored(c._rows(layout, usage), own) for c, own in pairs]
        self.dimension, self.dtype = layout.size, layout.dtype
        # Rows may be dependent, and conflict, by the rounding of data that has since been widened.
        self.data_type = layout.dtype if data_type is None else data_type
        self.minimizing, self.differentiated = usage.minimizing, usage.differentiated
        self.count = sum(block.count for block in blocks)
        self.size = sum(block.size for block in blocks)
        self.linear = all(each.linear for each in self.traits)
        self.has_callables = any(block.is_callable for block in blocks)
        self.has_opaque = any(block.is_opaque for block in blocks)
        self.lower, self.upper = box_of(self.constraints, layout)

    def _anchored(self, rows: Rows, traits: Traits) -> Rows:
        domain = self.domain if traits.needs_box else None
        if domain is None and traits.exact_at_kinks:
            return rows
        return AnchoredRows(rows, domain, is_read=not traits.is_black_box)

    def inside(self, x: Array) -> Array:
        return clipped(x, self.domain)

    def join(self, parts: Sequence[Array]) -> Array:
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def by_block(self, per_row: Array) -> list[tuple[Rows, Array]]:
        pieces = split(per_row, [block.size for block in self.blocks])
        return list(zip(self.blocks, pieces, strict=True))

    def row_property(self, read: Callable[[Rows], Any]) -> Array:
        """One number or flag per block, repeated for each of its rows."""
        return self.join([jnp.broadcast_to(read(b), (b.size,)) for b in self.blocks])

    def linear_rows(self) -> Array:
        pairs = zip(self.traits, self.blocks, strict=True)
        return self.join([jnp.full(block.size, own.linear) for own, block in pairs])

    def equations(self) -> np.ndarray:
        """The upper rows and the lower rows of those whose two sides are known to be one."""
        indices: Any = np.arange(self.size)
        pairs = [rows.reshape(2, -1) for block, rows in self.by_block(indices) if block.is_equation]
        return np.hstack([np.zeros((2, 0), int), *pairs])

    def fold(self, per_row: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
        """From one entry per row to one per constraint."""
        return self.join(
            [
                combine(piece[: block.count], piece[block.count :]) if block.two_sided else piece
                for block, piece in self.by_block(per_row)
            ]
        )

    def spread(self, per_constraint: Array) -> Array:
        """From one entry per constraint to one per row."""
        pieces = split(per_constraint, [block.count for block in self.blocks])
        pairs = zip(self.blocks, pieces, strict=True)
        return self.join([p for block, p in pairs for _ in range(block.size // block.count)])

    def one_sided(self, signed: Array) -> Array:
        """From a multiplier per constraint, positive on its upper side, to one per row."""
        pairs = zip(self.blocks, split(signed, [b.count for b in self.blocks]), strict=True)
        sides = [(y, -y) if block.two_sided else (y,) for block, y in pairs]
        return jnp.maximum(self.join([side for both in sides for side in both]), 0)

    def at(self, x: Array) -> Point:
        results = [block.evaluate(x) for block in self.blocks]
        values = self.join([values for values, _ in results])
        return Point(x, values, values.max(initial=-jnp.inf), tuple(c for _, c in results))

    def as_written(self, x: Array) -> Array:
        """The rows alone, at x or else at its nearest point of the `domain`."""
        return self.join([block.as_written(x) for block in self.blocks])

    def judged_values(self, point: Point) -> Array:
        """The rows by the user's own functions."""
        return self._unless_none(point, [block.judged_values(point.x) for block in self.blocks])

    def other_values(self, point: Point) -> Array:
        """The rows by their readings, or where solvers go by those, by the user's code."""
        return self._unless_none(point, [block.other_values(point.x) for block in self.blocks])

    def _unless_none(self, point: Point, found: list[Array | None]) -> Array:
        if all(each is None for each in found):
            return point.values
        pairs = zip(found, self.by_block(point.values), strict=True)
        return self.join([values if own is None else own for own, (_, values) in pairs])

    def judged_envelope(self, point: Point) -> Array:
        if (values := self.judged_values(point)) is point.values:
            return point.envelope
        return jnp.where(jnp.isfinite(values.max()), values.max(), point.envelope)

    def arguments(self, x: Array, of_domain: bool = True) -> Array:
        """Those of all logarithms and powers. Those `of_domain` must be positive."""
        return self.join([each for block in self.blocks for each in block.arguments(x, of_domain)])

    def _cached(self, point: Point) -> list[tuple[Rows, Any]]:
        return list(zip(self.blocks, point.caches, strict=True))

    def jacobian(self, point: Point) -> Matrix:
        """One subgradient per row, with `matvec`, `rmatvec` and `dense`."""
        return Stacked([block.jacobian(point.x, cache) for block, cache in self._cached(point)])

    def gradient_norms(self, point: Point) -> Array:
        return self.join([b.gradient_norms(point.x, cache) for b, cache in self._cached(point)])

    def rough_norms(self, point: Point) -> Array:
        return self.join([b.rough_norms(point.x, cache) for b, cache in self._cached(point)])

    def magnitudes(self, point: Point) -> Matrix:
        return Stacked([block.magnitudes(point.x, cache) for block, cache in self._cached(point)])

    def curvature(self, point: Point, multipliers: Array) -> Array:
        total = jnp.zeros((self.dimension, self.dimension), self.dtype)
        for (block, piece), cache in zip(self.by_block(multipliers), point.caches, strict=True):
            total = total + block.curvature(point.x, cache, piece)
        return total

    def tangent(self, x: Array, constraint: Array) -> Tangent:
        """One constraint's value and subgradient, without touching the others."""
        starts = np.cumsum([0] + [block.count for block in self.blocks])[:-1].tolist()

        def within(block: Rows, start: int) -> Tangent:
            return block.tangent(x, constraint - start)

        branches = [partial(within, *pair) for pair in zip(self.blocks, starts, strict=True)]
        chosen = sum(((constraint >= start).astype(jnp.int32) for start in starts[1:]), 0)
        return lax.switch(chosen, branches)

    def opaque_tangents(self, anchors: Array, rows: Array) -> tuple[Array, Array]:
        """The value and gradient of each row at its own anchor; zeros unless it is opaque."""
        values, gradients, start = jnp.zeros(len(rows), self.dtype), jnp.zeros_like(anchors), 0
        for block in self.blocks:
            if block.is_opaque:
                inside = (rows >= start) & (rows < start + block.size)
                tangent = jax.vmap(block.tangent)(anchors, jnp.where(inside, rows - start, 0))
                values = jnp.where(inside, tangent.value, values)
                gradients = jnp.where(inside[:, None], tangent.gradient, gradients)
            start += block.size
        return values, gradients

    def floors(self) -> Array:
        """For each constraint, a value that it is known never to fall below."""
        return self.join([jnp.full(b.count, b.floor(), self.dtype) for b in self.blocks])

    def in_cuts(self) -> Array:
        """The rows that enter cuts. A box does better as the region that a cut must exclude."""
        return self.row_property(lambda block: self.minimizing or not block.is_box)

    def hidden_magnitudes(self) -> Array:
        return self.row_property(lambda block: jnp.asarray(block.hidden_magnitude(), self.dtype))

    def cut(self, point: Point, multipliers: Array) -> Cut:
        """Σ yᵢ(fᵢ(x) + gᵢ·(z − x)) ≤ 0, for one multiplier yᵢ ≥ 0 per row."""
        used = (multipliers > 0) & self.in_cuts() & (point.values != -jnp.inf)
        y, values = jnp.where(used, multipliers, 0), jnp.where(used, point.values, 0)
        normal, magnitude = self.jacobian(point).rmatvec(y), self.magnitudes(point).rmatvec(y)
        terms = y @ (jnp.abs(values) + self.hidden_magnitudes())
        total = Tangent(y @ values, normal, magnitude)
        return Cut.of(point.x, total, terms, self.fold(y), (y > 0).sum())

    def empty_cut(self) -> Cut:
        return Cut.empty(self.dimension, self.count, self.dtype)

    def default_start(self) -> Array:
        finite = jnp.isfinite(self.lower) & jnp.isfinite(self.upper)
        middle = jnp.where(finite, self.lower, 0) / 2 + jnp.where(finite, self.upper, 0) / 2
        nearest = jnp.clip(jnp.zeros_like(middle), self.lower, self.upper)
        return jnp.where(finite, middle, jnp.where(jnp.isfinite(nearest), nearest, 0))

    def nudged(self, x: Array, roundings: Array | float = 2) -> Array:
        """x moved by a few roundings, off a kink at which `jax.grad` gives NaN."""
        return x + roundings * jnp.finfo(self.dtype).eps * irregular(x) * jnp.maximum(jnp.abs(x), 1)
