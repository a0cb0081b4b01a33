"""Boxes, half-spaces, slabs and hyperplanes."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcfp._constraints.base import (
    Constraint,
    Rows,
    Tangent,
    Traits,
    Usage,
    one_per_row,
    written_by_rows,
)
from jaxcfp._core.arrays import entry
from jaxcfp._core.checks import as_floats, concrete
from jaxcfp._core.pytree import Layout
from jaxcfp._linalg.matrices import Dense, Identity, Matrix, Mirrored
from jaxcfp._linalg.operator import Operator
from jaxcfp._linalg.sparse import Sparse
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.terms import Map, Term, Written


class LinearRows(Rows):
    """lower ≤ Ax ≤ upper. `lower` is None for half-spaces. `written` is Ax by the user's code."""

    def __init__(
        self,
        matrix: Matrix,
        lower: Array | None,
        upper: Array,
        written: Callable[[Array], Array] | None = None,
    ) -> None:
        self.written = written
        self.matrix, self.count, self.two_sided = matrix, matrix.shape[0], lower is not None
        per_row = lambda side: jnp.broadcast_to(jnp.asarray(side, matrix.dtype), (self.count,))
        self.lower, self.upper = per_row(-jnp.inf if lower is None else lower), per_row(upper)
        self.norms = matrix.row_norms()

    def _values(self, product: Array) -> Array:
        if self.two_sided:
            return jnp.concatenate([product - self.upper, self.lower - product])
        return product - self.upper

    def evaluate(self, x: Array) -> tuple[Array, None]:
        return self._values(self.matrix.matvec(x)), None

    def other_values(self, x: Array) -> Array | None:
        return None if self.written is None else self._values(self.written(x))

    def is_convex(self) -> bool:
        return self.matrix.is_proved

    def jacobian(self, x: Array, cache: None) -> Matrix:
        return Mirrored(self.matrix) if self.two_sided else self.matrix

    def gradient_norms(self, x: Array, cache: None) -> Array:
        return jnp.concatenate([self.norms, self.norms]) if self.two_sided else self.norms

    def tangent(self, x: Array, index: Array) -> Tangent:
        row = self.matrix.row(index)
        product = row @ x
        above = product - entry(self.upper, index)
        if not self.two_sided:
            return Tangent(above, row, jnp.abs(row))
        below = entry(self.lower, index) - product
        is_below = below > above
        return Tangent(
            jnp.where(is_below, below, above), jnp.where(is_below, -row, row), jnp.abs(row)
        )

    def floor(self) -> Array:
        unreachable = (self.upper == -jnp.inf) | (self.lower == jnp.inf)
        return jnp.where(unreachable, jnp.inf, (self.lower - self.upper) / 2)

    def lipschitz(self, reach: Array) -> Array | None:
        if not self.matrix.has_exact_norms:
            return None
        present = (self.upper < jnp.inf) | (self.lower > -jnp.inf)
        return jnp.where(present, self.norms, 0).max()

    def terms(self, x: Array) -> list[Term]:
        return [Term(Map.affine(self.matrix), Intervals(self.lower, self.upper))]

    def squared_distances(self, x: Array) -> Array:
        product = self.matrix.matvec(x)
        excess = jnp.maximum(jnp.maximum(product - self.upper, self.lower - product), 0)
        norms = self.matrix.exact_row_norms()
        is_zero = norms == 0
        empty = (self.floor() > 0) | (is_zero & (excess > 0))
        return jnp.where(empty, jnp.inf, jnp.square(excess / jnp.where(is_zero, 1, norms)))


class EquationRows(LinearRows):
    is_equation = True

    def __init__(
        self, matrix: Matrix, b: Array, written: Callable[[Array], Array] | None = None
    ) -> None:
        super().__init__(matrix, b, b, written)


class _BoxRows(LinearRows):
    is_box = True

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper


class _Linear(Constraint):
    def _traits(self) -> Traits:
        return Traits(type(self).__name__, linear=True)

    def _widened(self) -> Self | None:
        return None if isinstance(getattr(self, "A", None), Operator) else self

    def _written(self, layout: Layout) -> Written:
        return written_by_rows(self, layout)


class Box(_Linear):
    """lower ≤ x ≤ upper, with values max(lower − x, x − upper), one per variable.

    Scalars broadcast, and an infinite side is absent.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = _sides(lower, upper)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(
                f"lower has shape {low.shape}, but upper has shape {high.shape}. "
                "Give both one shape, or make one a scalar."
            )
        _check_order(low, high)
        self._assign(lower=low, upper=high)

    def _shape(self) -> tuple[int, ...]:
        return self.lower.shape or self.upper.shape

    def _count(self, layout: Layout) -> int:
        return layout.size

    def _describe(self) -> str:
        return f"Box has bounds of shape {self._shape()}"

    def _sides(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        return _BoxRows(Identity(layout.size, layout.dtype), self.lower.ravel(), self.upper.ravel())


class _MatrixConstraint(_Linear):
    A: Any

    def _set_data(self, A: Any, **sides: Array) -> None:
        matrix = as_matrix(A)
        self._assign(A=matrix, **sides)
        count = matrix.shape[0] if len(matrix.shape) == 2 else 1
        for name, side in sides.items():
            one_per_row(name, side, count, f"A has shape {matrix.shape}")

    def _shape(self) -> tuple[int, ...]:
        return self.A.shape[-1:]

    def _count(self, layout: Layout) -> int:
        return self.A.shape[0] if len(self.A.shape) == 2 else 1

    def _describe(self) -> str:
        return f"{type(self).__name__} has A of shape {self.A.shape}"

    def _traits(self) -> Traits:
        return super()._traits().unless_linear(self.A)

    def _staged(self, layout: Layout) -> Constraint:
        return self._replace(A=self.A._staged(layout)) if isinstance(self.A, Operator) else self

    def _matrix(self, layout: Layout) -> Matrix:
        return bound_matrix(self.A, layout)


class Halfspaces(_MatrixConstraint):
    """Ax ≤ b, with values Ax − b. A row with b = +inf is absent."""

    b: Array

    def __init__(self, A: Any, b: ArrayLike) -> None:
        self._set_data(A, b=_bound("b", b))

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        return LinearRows(self._matrix(layout), None, self.b)


class Slabs(_MatrixConstraint):
    """lower ≤ Ax ≤ upper, with values max(lower − Ax, Ax − upper)."""

    lower: Array
    upper: Array

    def __init__(self, A: Any, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = _sides(lower, upper)
        self._set_data(A, lower=low, upper=high)
        _check_order(low, high)

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        return LinearRows(self._matrix(layout), self.lower, self.upper)


class Hyperplanes(_MatrixConstraint):
    """Ax = b, with values |Ax − b|."""

    b: Array

    def __init__(self, A: Any, b: ArrayLike) -> None:
        self._set_data(A, b=as_floats("b", b))

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        return EquationRows(self._matrix(layout), self.b)


def as_matrix(A: Any) -> Any:
    if Sparse.accepts(A):
        return Sparse.of(A)
    matrix = A if isinstance(A, Sparse | Operator) else as_floats("A", A)
    if len(matrix.shape) not in (1, 2):
        raise ValueError(f"A has shape {matrix.shape}. Pass a matrix (m, n) or one row (n,).")
    return matrix


def bound_matrix(A: Any, layout: Layout) -> Matrix:
    if isinstance(A, Sparse | Operator):
        return A._matrix(layout)
    return Dense(jnp.atleast_2d(layout.cast(A)))


def _sides(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    return _bound("lower", lower), _bound("upper", upper)


def _bound(name: str, data: ArrayLike) -> Array:
    if data is None:
        raise TypeError(f"{name} is None. For no bound, pass an infinite one.")
    return as_floats(name, data, allow_inf=True)


def _check_order(lower: Array, upper: Array) -> None:
    low, high = concrete(lower), concrete(upper)
    if low is not None and high is not None and (low > high).any():
        raise ValueError(
            f"lower exceeds upper at index {np.flatnonzero(low > high)[0]}, so no point can lie "
            "between them. Check the order of the arguments."
        )
