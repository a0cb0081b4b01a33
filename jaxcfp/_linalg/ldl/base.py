"""What every factorisation offers."""

import abc
from typing import Any

import jax
from jax import Array


class Factorisation(abc.ABC):
    """For the matrices of one pattern. It is regularised, so the caller refines its solutions."""

    words: str

    def __init__(self, entries: int, products: int) -> None:
        """With the nonzeros of the factor, and the multiplications to find them."""
        self.entries, self.products = entries, products
        # Traced once, however often a solver calls them.
        self._traced_factor, self._traced_solve = jax.jit(self._factor), jax.jit(self._solve)

    def factor(self, values: Array, diagonal: Array) -> Any:
        """The factor of the matrix with these off-diagonal entries and this diagonal."""
        return self._traced_factor(values, diagonal)

    def solve(self, factor: Any, b: Array) -> Array:
        """K⁻¹b, for a vector or for a few columns."""
        return self._traced_solve(factor, b)

    @abc.abstractmethod
    def _factor(self, values: Array, diagonal: Array) -> Any: ...

    @abc.abstractmethod
    def _solve(self, factor: Any, b: Array) -> Array: ...
