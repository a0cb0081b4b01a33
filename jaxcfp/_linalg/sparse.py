"""Sparse matrices, laid out so that both Ax and Aᵀy are a gather and a sum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.arrays import root, take
from jaxcfp._core.checks import as_floats, is_traced
from jaxcfp._core.pytree import Layout, Node, static
from jaxcfp._linalg.matrices import Matrix
from jaxcfp._linalg.rowwise import Nonzeros

_WIDEST = 24
# A piece beyond a row's first must be scattered, at the cost of about this many entries.
_SCATTER_COST = 4
# A longer vector is read from main memory, unless the pieces visit one stretch of it at a time.
_LONGEST_CACHED = 2**19
_STRETCH = 2**15
_WIDEST_UNCACHED = 8


class _Table(NamedTuple):
    """Entries and their columns, in rows of one width that are padded with zeros."""

    values: Array
    columns: Array

    def times(self, x: Array) -> Array:
        # Written out term by term, XLA makes one pass of it. As a reduction it takes twice as long.
        terms = [
            self.values[:, j] * take(x, self.columns[:, j]) for j in range(self.values.shape[1])
        ]
        return sum(terms[1:], terms[0])


class _Pieces(NamedTuple):
    """Rows cut into pieces of one width, so that a long row costs only its own length."""

    first: _Table
    further: _Table
    owners: Array

    @classmethod
    def of(cls, rows: Any) -> "_Pieces":
        """From a canonical CSR matrix."""
        cached = rows.shape[1] <= _LONGEST_CACHED
        starts, lengths = rows.indptr.astype(np.int64), np.diff(rows.indptr)
        distinct, frequency = np.unique(lengths, return_counts=True)
        beyond_first = lambda lengths, width: np.maximum(lengths - 1, 0).astype(np.int64) // width
        cost = lambda w: (
            len(lengths) * w + beyond_first(distinct, w) @ frequency * (w + _SCATTER_COST)
        )
        width = min(range(1, 1 + (_WIDEST if cached else _WIDEST_UNCACHED)), key=cost)
        extra = beyond_first(lengths, width)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), extra)
        ranks = np.arange(1, len(owners) + 1) - (np.cumsum(extra) - extra)[owners]
        if not cached:
            stretches = rows.indices[starts[owners] + width * ranks] // _STRETCH
            order = np.argsort(stretches, kind="stable")
            owners, ranks = owners[order], ranks[order]

        def table(begins: np.ndarray, ends: np.ndarray) -> _Table:
            padding = np.arange(width) >= (ends - begins)[:, None]

            def cut(entries: np.ndarray) -> np.ndarray:
                windows = np.lib.stride_tricks.sliding_window_view(
                    np.pad(entries, (0, width)), width
                )
                pieces = windows[begins]
                pieces[padding] = 0
                return pieces

            columns = cut(rows.indices).astype(np.int32, copy=False)
            return _Table(as_floats("A", cut(rows.data)), jnp.asarray(columns))

        with jax.ensure_compile_time_eval():
            further = table(starts[owners] + width * ranks, starts[owners + 1])
            return cls(table(starts[:-1], starts[1:]), further, jnp.asarray(owners))

    def mapped(self, fn: Callable[[Array], Array]) -> "_Pieces":
        first, further = (_Table(fn(t.values), t.columns) for t in self[:2])
        return _Pieces(first, further, self.owners)

    def summed(self, per_piece: Callable[[_Table], Array]) -> Array:
        """One number for each row, from one for each of its pieces."""
        sums = per_piece(self.first)
        return sums.at[self.owners].add(per_piece(self.further)) if self.owners.size else sums


class Sparse(Node):
    """A and Aᵀ in pieces or, for a traced matrix, its nonzeros and their coordinates."""

    parts: tuple[_Pieces, _Pieces] | tuple[Array, Array]
    shape: tuple[int, int] = static()

    @staticmethod
    def accepts(A: Any) -> bool:
        return any(
            kind.__module__.startswith(("scipy.sparse", "jax.experimental.sparse"))
            for kind in type(A).__mro__
        )

    @classmethod
    def of(cls, A: Any) -> "Sparse":
        import scipy.sparse as sp

        if len(A.shape) == 1:
            A = A.reshape((1, A.shape[0]))
        if len(A.shape) != 2 or getattr(A, "n_batch", False) or getattr(A, "n_dense", False):
            raise ValueError(
                f"A is sparse with shape {A.shape}, or has batch or dense axes. Pass a plain "
                "sparse matrix (m, n); for a batch, use jax.vmap or sweep."
            )
        if type(A).__module__.startswith("scipy.sparse.linalg"):
            raise TypeError("A is a SciPy LinearOperator. Pass Operator(matvec, shape), in JAX.")
        shape = (int(A.shape[0]), int(A.shape[1]))
        if not sp.issparse(A):
            A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
            if is_traced(A):
                A = A if A.unique_indices else A.sum_duplicates(nse=A.nse, remove_zeros=False)
                return cls((as_floats("A", A.data), A.indices), shape)
            coordinates = np.asarray(A.indices)
            real = (coordinates < shape).all(axis=1)
            A = sp.coo_array((np.asarray(A.data)[real], tuple(coordinates[real].T)), shape)
        rows = sp.csr_array(A)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        return cls((_Pieces.of(rows), _Pieces.of(rows.T.tocsr())), shape)

    def _matrix(self, layout: Layout) -> Matrix:
        first, second = self.parts
        if isinstance(first, _Pieces) and isinstance(second, _Pieces):
            return _Padded(first.mapped(layout.cast), second.mapped(layout.cast), self.shape)
        return _Coordinates(layout.cast(first), *jnp.asarray(second).T, shape=self.shape)


class _Padded(Matrix):
    def __init__(self, rows: _Pieces, columns: _Pieces, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.dtype = rows.first.values.dtype

    def matvec(self, x: Array) -> Array:
        return self.rows.summed(lambda table: table.times(x))

    def rmatvec(self, y: Array) -> Array:
        return self.columns.summed(lambda table: table.times(y))

    def absolute(self) -> Matrix:
        return _Padded(self.rows.mapped(jnp.abs), self.columns.mapped(jnp.abs), self.shape)

    def row_norms(self) -> Array:
        return root(
            self.rows.summed(lambda table: jnp.einsum("ij,ij->i", table.values, table.values))
        )

    def entries(self) -> Nonzeros:
        first, further, owners = self.rows
        if self.shape[1] > _LONGEST_CACHED:
            order = jnp.argsort(owners)
            further, owners = _Table(*(a[order] for a in further)), owners[order]
        pieces = jnp.ones(self.shape[0], jnp.int32).at[owners].add(1)
        places = jnp.concatenate(
            [jnp.cumsum(pieces) - pieces, owners + 1 + jnp.arange(len(owners))]
        )
        sources = jnp.zeros_like(places).at[places].set(jnp.arange(len(places), dtype=places.dtype))
        merged = (
            jnp.concatenate(pair)[sources].ravel() for pair in zip(first, further, strict=True)
        )
        return Nonzeros(next(merged), next(merged), pieces * first.values.shape[1])

    def dense(self) -> Array:
        (first, further, owners), dense = self.rows, jnp.zeros(self.shape, self.dtype)
        dense = dense.at[jnp.arange(self.shape[0])[:, None], first.columns].add(first.values)
        return dense.at[owners[:, None], further.columns].add(further.values)


class _Coordinates(Matrix):
    """Several times slower, but it needs no look at the indices. Those out of range are padding."""

    def __init__(self, data: Array, *indices: Array, shape: tuple[int, int]) -> None:
        self.data, self.indices, self.shape, self.dtype = data, indices, shape, data.dtype

    def matvec(self, x: Array) -> Array:
        rows, columns = self.indices
        terms = self.data * x.at[columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, rows, self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        return _Coordinates(self.data, *self.indices[::-1], shape=self.shape[::-1]).matvec(y)

    def absolute(self) -> Matrix:
        return _Coordinates(jnp.abs(self.data), *self.indices, shape=self.shape)

    def row_norms(self) -> Array:
        return root(jax.ops.segment_sum(jnp.square(self.data), self.indices[0], self.shape[0]))

    def entries(self) -> Nonzeros:
        rows, columns = (indices.astype(jnp.int32) for indices in self.indices)
        order, lengths = jnp.argsort(rows), jnp.zeros(self.shape[0], jnp.int32)
        # Padding joins the last row, as zeros.
        real = (rows < self.shape[0]) & (columns < self.shape[1])
        lengths = lengths.at[jnp.minimum(rows, self.shape[0] - 1)].add(1)
        values, columns = (jnp.where(real, a, 0)[order] for a in (self.data, columns))
        return Nonzeros(values, columns, lengths)

    def dense(self) -> Array:
        return jnp.zeros(self.shape, self.dtype).at[self.indices].add(self.data, mode="drop")
