"""The normal form of a constraint: maps whose values must lie in simple sets."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._linalg.matrices import Identity, Matrix, composed
from jaxcfp._linalg.operator import Tangential
from jaxcfp._sets.base import SimpleSet


class Map(NamedTuple):
    """A smooth function and its Jacobian. `matrix` is that Jacobian if the function is affine.

    A derivative sees the map `reweighted` instead. That differs only where a weight is zero.
    """

    value: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    matrix: Matrix | None = None
    is_identity: bool = False
    reweighted: "Map | None" = None

    @classmethod
    def affine(cls, matrix: Matrix, offset: Array | None = None) -> "Map":
        value = matrix.matvec if offset is None else lambda x: matrix.matvec(x) + offset
        return cls(value, lambda _: matrix, matrix, offset is None and isinstance(matrix, Identity))

    @classmethod
    def smooth(cls, fn: Callable[[Array], Array]) -> "Map":
        return cls(fn, lambda x: Tangential(fn, x))

    def after(self, inner: "Map") -> "Map":
        """x ↦ self(inner(x)), for an affine `inner`."""
        assert inner.matrix is not None
        right = inner.matrix
        return Map(
            lambda x: self.value(inner.value(x)),
            lambda x: composed(self.jacobian(inner.value(x)), right),
            None if self.matrix is None else composed(self.matrix, right),
            self.is_identity and inner.is_identity,
            self.reweighted and self.reweighted.after(inner),
        )


class Term(NamedTuple):
    """map(z) ∈ set. An entry that is not affine is convex, and the set allows lowering it.

    `credit` turns the set's duals into multipliers of the constraint's own values.
    """

    map: Map
    set: SimpleSet
    credit: Callable[[Array], Array] = jnp.asarray


class Written(NamedTuple):
    """Terms on x and so many `extras`, whose maps are the user's own operations.

    Those show a sparsity that a matrix formed from them would not.
    """

    terms: list[Term]
    extras: int = 0
