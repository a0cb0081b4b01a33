"""Minimise ½xᵀPx + q·x + f(x), where x and then the rows Ax + a + g(x) lie in cones.

The first cone begins with the bounds on x itself. f and g are smooth and convex, and often absent.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.arrays import split
from jaxcfp._linalg.pattern import Pattern
from jaxcfp._program.cone import Cone
from jaxcfp._program.sides import Sides

# One array for each cone.
PerCone = list[Array]


class Hessian(NamedTuple):
    """The `diagonal` of a symmetric matrix, and its `others` entries."""

    diagonal: Array
    others: Array


class Linearization(NamedTuple):
    """At some x: the objective's gradient, the entries of the rows' Jacobian, and the rows."""

    gradient: Array
    jacobian: Array
    rows: Array


class Smooth(NamedTuple):
    """∇f, the entries of g′ and g at x; and the Hessian of f·weight + y·g at (x, y, weight).

    Where all rows are affine, g and g′ are None.
    """

    first_order: Callable[[Array], tuple[Array, Any, Any]]
    hessian: Callable[[Array, Array, Array], Hessian]
    has_curved_rows: bool


@dataclasses.dataclass(frozen=True)
class Program:
    """The objective is multiplied by `weight`. f and g need some variables to be `positive`.

    `objective` gives its whole value, with the constant term and without the weight.
    """

    hessian_pattern: Pattern
    jacobian_pattern: Pattern
    P: Hessian
    q: Array
    A: Array
    a: Array
    cones: Sequence[Cone]
    weight: Array
    objective: Callable[[Array], Array]
    smooth: Smooth | None = None
    positive: Any = None

    @property
    def has_domain(self) -> bool:
        return self.smooth is not None and bool(self.positive.any())

    @property
    def has_curved_rows(self) -> bool:
        return self.smooth is not None and self.smooth.has_curved_rows

    @property
    def sides(self) -> Sides:
        assert isinstance(self.cones[0], Sides)
        return self.cones[0]

    def moved(self, shift: Array | None) -> "Program":
        """See `Sides.moved`."""
        return self if shift is None else self.but(cones=[self.sides.moved(shift), *self.cones[1:]])

    def but(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, **changes)

    def by_cone(self, per_row: Array) -> PerCone:
        return split(per_row, [cone.size for cone in self.cones])

    def each(self, method: str, *per_cone: Sequence[Any], **shared: Any) -> list[Any]:
        """Call that method of every cone, with its own arguments."""
        pairs = zip(self.cones, *per_cone, strict=True)
        return [getattr(cone, method)(*own, **shared) for cone, *own in pairs]

    def curved(self, hessian: Hessian, x: Array) -> Array:
        """The Hessian times x."""
        if not hessian.others.size:
            return hessian.diagonal * x
        return hessian.diagonal * x + self.hessian_pattern.matvec(hessian.others, x)

    def matvec(self, jacobian: Array, x: Array) -> PerCone:
        """Gx, where G is the identity on top of the Jacobian."""
        return self.by_cone(jnp.concatenate([x, self.jacobian_pattern.matvec(jacobian, x)]))

    def rmatvec(self, jacobian: Array, ys: PerCone) -> Array:
        """Gᵀy."""
        y, size = jnp.concatenate(ys), self.q.size
        return y[:size] + self.jacobian_pattern.rmatvec(jacobian, y[size:])

    def values(self, x: Array, at: Linearization) -> PerCone:
        return self.by_cone(jnp.concatenate([x, at.rows]))

    def at(self, x: Array) -> Linearization:
        rows = self.jacobian_pattern.matvec(self.A, x) + self.a
        if self.smooth is None:
            return Linearization(self.weight * (self.curved(self.P, x) + self.q), self.A, rows)
        gradient, slopes, curved = self.smooth.first_order(x)
        gradient = jnp.where(self.weight > 0, self.weight * gradient, 0)
        if curved is None:
            return Linearization(gradient, self.A, rows)
        return Linearization(gradient, self.A + slopes, rows + curved)

    def hessian(self, x: Array, ys: PerCone) -> Hessian:
        """That of the Lagrangian."""
        if self.smooth is None:
            return Hessian(self.weight * self.P.diagonal, self.weight * self.P.others)
        return self.smooth.hessian(x, jnp.concatenate(ys)[x.size :], self.weight)

    def model(self, x: Array, ys: PerCone) -> "Program":
        """The quadratic program that agrees with it at x and y."""
        if self.smooth is None:
            return self
        at, P = self.at(x), self.hessian(x, ys)
        q = at.gradient - self.curved(P, x)
        a = at.rows - self.jacobian_pattern.matvec(at.jacobian, x)
        one = jnp.ones_like(self.weight)
        return self.but(P=P, q=q, A=at.jacobian, a=a, weight=one, smooth=None, positive=None)

    def homogeneous(self, wanted: Array) -> "Program":
        """If `wanted`, the quadratic program whose solutions are its rays and its certificates."""
        kept = jnp.where(wanted, 0, jnp.ones_like(self.weight))
        return self.but(q=kept * self.q, a=kept * self.a, cones=self.each("shrunk", factor=kept))
