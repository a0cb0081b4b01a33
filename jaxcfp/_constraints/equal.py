"""Equations given as a function."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax.numpy as jnp

from jaxcfp._constraints.base import Constraint, Rows, Traits, Usage
from jaxcfp._constraints.function import require_function
from jaxcfp._constraints.linear import EquationRows
from jaxcfp._core.pytree import Layout
from jaxcfp._core.traced import Traced
from jaxcfp._linalg.affine import AffineFunction
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.terms import Map, Term, Written


class Equal(Constraint):
    """fn(x, *args) = 0, for an affine JAX function with a result of any shape. Values are |fn|.

    >>> unit_diagonal = cfp.Problem(Equal(lambda X: jnp.diag(X) - 1))
    >>> unit_diagonal.values(jnp.array([[3.0, 9.0], [9.0, 0.5]])).tolist()
    [2.0, 0.5]
    """

    map: AffineFunction

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        require_function(fn)
        self._assign(map=AffineFunction(fn, args))

    def _takes_complex(self) -> bool:
        return True

    def _traits(self) -> Traits:
        return Traits("Equal", linear=True).unless_linear(self.map)

    def _staged(self, layout: Layout) -> Constraint:
        return self._replace(map=self.map._staged(layout, "Equal"))

    def _widened(self) -> Self | None:
        assert isinstance(self.map.fn, Traced)
        wide = self.map.fn.widened(self.map.args)
        return self._replace(map=AffineFunction(*wide)) if wide else None

    def _count(self, layout: Layout) -> int:
        return self.map._image(layout).size

    def _written(self, layout: Layout) -> Written:
        zero = jnp.zeros((), layout.dtype)
        return Written([Term(Map.smooth(partial(self.map._flat, layout)), Intervals(zero, zero))])

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        matrix, offset = self.map._parts(layout)
        return EquationRows(matrix, -offset, lambda x: self.map._flat(layout, x) - offset)
