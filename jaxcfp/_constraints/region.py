"""What some constraints say of x, as a domain for the functions of others."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._core.pytree import Layout, Node, static
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.spectra import Eigenvalues
from jaxcfp._sets.spectral_bounds import SpectralBounds
from jaxcfp._sets.terms import Term


class Region(Node):
    """`boxes` are pairs of bounds. The `others` are constraints, linear or on eigenvalues."""

    boxes: list[tuple[Array, Array]]
    others: tuple[Any, ...]
    layout: Layout = static()

    def _terms(self, wanted: Callable[[Any], bool]) -> Iterator[Term]:
        for written in (each._written(self.layout) for each in self.others if wanted(each)):
            yield from written.terms if written and not written.extras else ()

    def semidefinite(self, order: int) -> Iterator[Callable[[Array], Array]]:
        """Affine matrices of that order, whose symmetric parts are positive semidefinite here."""
        for term in self._terms(lambda each: each._traits().bounds_eigenvalues):
            is_matrix = isinstance(term.set, SpectralBounds) and term.set.lift == Eigenvalues()
            if is_matrix and term.set.shape == (1, order, order):  # type: ignore[attr-defined]
                yield partial(_within_bound, term.set, term.map.value)

    def equations(self, most_entries: int) -> Iterator[Callable[[Array], Array]]:
        """Affine functions that are zero here."""
        return (partial(_miss, *each) for each in self._rows(most_entries))

    def stated_boxes(self, most_entries: int) -> list[tuple[Array, Array]]:
        """The bounds that rows in one variable state. A complex x can have no `Box`."""
        origin = jnp.zeros(self.layout.size, self.layout.dtype)
        return [_bounds(*each, origin) for each in self._rows(most_entries)]

    def _rows(self, most_entries: int) -> Iterator[tuple[Intervals, Callable[[Array], Array]]]:
        is_small = lambda each: 0 < each._count(self.layout) * self.layout.size <= most_entries
        for term in self._terms(lambda each: each._traits().linear and is_small(each)):
            if isinstance(term.set, Intervals):
                yield term.set, term.map.value


def _within_bound(own: Any, value: Callable[[Array], Array], x: Array) -> Array:
    sign, side = (1, own.bounds.lower) if own.flipped else (-1, own.bounds.upper)
    matrix = value(x).reshape(own.shape[1:])
    return sign * (matrix - jnp.ravel(side)[0] * jnp.eye(len(matrix), dtype=x.dtype))


def _miss(own: Intervals, value: Callable[[Array], Array], x: Array) -> Array:
    return jnp.where(own.lower == own.upper, value(x) - own.upper, 0)


def _bounds(own: Intervals, value: Callable[[Array], Array], origin: Array) -> tuple[Array, Array]:
    A, offset = jax.jacrev(value)(origin), value(origin)
    counts = (A != 0) & ((A != 0).sum(1, keepdims=True) == 1)
    low, high = ((side - offset)[:, None] / A for side in (own.lower, own.upper))
    lower = jnp.where(counts, jnp.where(A > 0, low, high), -jnp.inf).max(0)
    return lower, jnp.where(counts, jnp.where(A > 0, high, low), jnp.inf).min(0)
