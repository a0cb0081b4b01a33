"""Sparse matrices whose entries are sums of products of entries of traced arrays."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.arrays import take
from jaxcfp._linalg.ranges import owned_ranges
from jaxcfp._sparsity.facts import Facts
from jaxcfp._sparsity.graph import Expr, Operation, unfolded
from jaxcfp._sparsity.rules import Partials

# A row and a column share one integer, which sorts by both.
_COLUMN_BITS = 32
# Beyond these, entries are summed at once, so that terms cannot multiply along a chain.
_MOST_TERMS_PER_ENTRY, _MOST_FACTORS, _MOST_KINDS = 2, 4, 8


class Monomials(NamedTuple):
    """Terms scale · Π sourceₖ[places[k]], sorted by row. Several may share an entry."""

    rows: np.ndarray
    columns: np.ndarray
    scale: np.ndarray
    places: tuple[np.ndarray, ...] = ()

    @property
    def keys(self) -> np.ndarray:
        return self.rows << _COLUMN_BITS | self.columns

    def taken(self, at: np.ndarray) -> "Monomials":
        places = tuple(each[at] for each in self.places)
        return Monomials(self.rows[at], self.columns[at], self.scale[at], places)


Sources = tuple[Expr, ...]


class SymbolicMatrix:
    """Its `terms` are grouped by the arrays that they read, so each group gathers only once."""

    def __init__(self, height: int, terms: dict[Sources, Monomials]) -> None:
        self.height, self.terms = height, {k: t for k, t in terms.items() if len(t.rows)}

    @classmethod
    def identity(cls, height: int, first_column: int = 0) -> "SymbolicMatrix":
        rows = np.arange(height)
        return cls(height, {(): Monomials(rows, rows + first_column, np.ones(height))})

    @classmethod
    def holding(
        cls, values: Expr, height: int, rows: np.ndarray, columns: np.ndarray
    ) -> "SymbolicMatrix":
        terms = Monomials(rows, columns, np.ones(len(rows)), (np.arange(len(rows)),))
        return cls(height, {(values,): terms})

    @classmethod
    def sum_of(cls, height: int, parts: Iterable[tuple[Sources, Monomials]]) -> "SymbolicMatrix":
        groups: dict[Sources, list[Monomials]] = {}
        for sources, terms in parts:
            groups.setdefault(sources, []).append(terms)
        return cls(height, {sources: _merged(group) for sources, group in groups.items()})

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        keys = np.concatenate([np.zeros(0, np.int64), *(t.keys for t in self.terms.values())])
        keys.sort(kind="stable")
        return keys[np.diff(keys, prepend=-1) != 0]

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns, sorted and unique."""
        return self._keys >> _COLUMN_BITS, self._keys & (1 << _COLUMN_BITS) - 1

    @functools.cached_property
    def _lengths(self) -> list[np.ndarray]:
        return [np.bincount(t.rows, minlength=self.height) for t in self.terms.values()]

    @functools.cached_property
    def row_terms(self) -> np.ndarray:
        """How many terms each row has."""
        return sum(self._lengths, np.zeros(self.height, np.int64))

    def chained(self, local: Partials, facts: Facts) -> Iterable[tuple[Sources, Monomials]]:
        """The terms of local @ self."""
        scale, source, at = np.full(len(local.rows), local.sign), local.factor, local.at
        if source is not None and at is not None:
            source, at = facts.located(source, at)
            if source.is_known:
                scale, source = scale * facts.value(source).flat[at].astype(float), None
        for (sources, terms), lengths in zip(self.terms.items(), self._lengths, strict=True):
            starts = np.cumsum(lengths) - lengths
            outer, inner = owned_ranges(starts[local.columns], lengths[local.columns])
            places = tuple(each[inner] for each in terms.places)
            if source is not None and at is not None:
                sources, places = (*sources, source), (*places, at[outer])
            product = terms.scale[inner] * scale[outer]
            yield sources, Monomials(local.rows[outer], terms.columns[inner], product, places)

    def compacted(self, dtype: Any) -> "SymbolicMatrix":
        if not any(self.terms):
            return self
        count = sum(len(t.rows) for t in self.terms.values())
        is_short = len(self.terms) <= _MOST_KINDS and max(map(len, self.terms)) <= _MOST_FACTORS
        if is_short and count <= _MOST_TERMS_PER_ENTRY * len(self._keys):
            return self
        return self.holding(self.entries(dtype), self.height, *self.pattern)

    def entries(self, dtype: Any) -> Expr:
        """The values, in the order of `pattern`."""
        count, groups, targets = len(self._keys), [], [np.zeros(0, np.int32)]
        for sources, terms in self.terms.items():
            keys = terms.keys
            order = np.argsort(keys, kind="stable")
            terms = terms.taken(order)
            scale = terms.scale[:1] if (terms.scale == terms.scale[0]).all() else terms.scale
            places = [_abridged(at, e) for at, e in zip(terms.places, sources, strict=True)]
            groups.append((sources, places, scale.astype(dtype), len(keys)))
            targets.append(np.searchsorted(self._keys, keys[order]).astype(np.int32))
        segments = np.concatenate(targets)
        # Where no two terms share an entry, a gather does the work of the slower scatter.
        places_of_entries = np.argsort(segments, kind="stable") if len(segments) == count else None
        inputs = list(dict.fromkeys(e for sources in self.terms for e in sources))

        def compute(*arrays: Array) -> list[Array]:
            given = dict(zip(inputs, arrays, strict=True))
            parts = [_product([given[e] for e in group[0]], *group[1:]) for group in groups]
            terms = jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)
            if places_of_entries is not None:
                return [take(terms, unfolded(places_of_entries)) if len(parts) > 1 else terms]
            total = jnp.zeros(count, dtype).at[unfolded(segments)]
            return [total.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)]

        return Operation(compute, inputs, [jax.ShapeDtypeStruct((count,), dtype)]).outputs[0]


def _merged(group: Sequence[Monomials]) -> Monomials:
    terms = group[0]
    if len(group) > 1:
        rows, columns, scale = (np.concatenate([t[k] for t in group]) for k in range(3))
        places = tuple(map(np.concatenate, zip(*(t.places for t in group), strict=True)))
        terms = Monomials(rows, columns, scale, places)
    if terms.places:
        is_sorted = (terms.rows[1:] >= terms.rows[:-1]).all()
        return terms if is_sorted else terms.taken(np.argsort(terms.rows, kind="stable"))
    keys = terms.keys
    if (keys[1:] > keys[:-1]).all():
        return terms
    # Constants are summed here and now.
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    scale = np.add.reduceat(terms.scale[order], firsts)
    return terms.taken(order[firsts])._replace(scale=scale).taken(np.flatnonzero(scale))


def _abridged(at: np.ndarray, source: Expr) -> np.ndarray | slice:
    """Positions, as a slice where they need no gather."""
    if (at == at[0]).all():
        return slice(int(at[0]), int(at[0]) + 1)
    if (np.diff(at) == 1).all():
        return slice(int(at[0]), int(at[-1]) + 1)
    return at.astype(np.int32 if source.size < 2**31 else np.int64)


def _product(arrays: Sequence[Array], places: Sequence[Any], scale: Any, count: int) -> Array:
    read = lambda a, at: a[at] if isinstance(at, slice) else take(a, unfolded(at))
    factors = [read(jnp.ravel(a), at) for a, at in zip(arrays, places, strict=True)]
    product = unfolded(scale)
    # Masks come last and select, since what they hide may be infinite.
    for factor in sorted(factors, key=lambda factor: factor.dtype == bool):
        is_mask = factor.dtype == bool
        product = jnp.where(factor, product, 0) if is_mask else product * factor.astype(scale.dtype)
    return jnp.broadcast_to(product, (count,))
