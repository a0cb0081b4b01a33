"""What every simple set supplies."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp import kinks


class Support(NamedTuple):
    """normal·(v − touching) ≤ 0 on the set. Rounding has moved `normal` by a few ε of `blur`."""

    normal: Array
    touching: Array
    blur: Array


class Aside(NamedTuple):
    """P(u + move) + offset has the value of P at u, and the derivative that JAX misses there."""

    move: Array
    offset: Array
    trusted: Array


class SimpleSet(abc.ABC):
    """A closed convex set of vectors. Distances are √Σ wᵢdᵢ², with weights w that it admits."""

    # Whether it keeps to a function's domain. Outside that, the function may yet be finite.
    has_domain = False

    @abc.abstractmethod
    def project(self, u: Array, weights: Array) -> Array:
        """The nearest point, written so that JAX's derivative is exact at kinks and ties."""

    def admitted(self, squares: Array) -> Array:
        """The squared norms of a map's rows, evened out where one weight must serve several."""
        return squares.mean()

    def project_again(self, u: Array, weights: Array, memo: Array | None) -> tuple[Array, Array]:
        """`project`, and a note that shortens the search for a point nearby. Start with None."""
        return self.project(u, weights), u[:0]

    def gap(self, u: Array, weights: Array) -> Array:
        """u − P(u). A set that has it without subtracting keeps it normal, however short it is."""
        return u - self.project(u, weights)

    def linearized(self, u: Array, weights: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The gap, and a derivative of the projection that is good enough for Newton's method."""
        return self.gap(u, weights), jax.linearize(lambda v: self.project(v, weights), u)[1]

    def holding(self, slack: Array) -> "SimpleSet":
        """The same set, whose derivative counts a side as reached from within `slack`."""
        return self

    def softened(self, amount: Array) -> "SimpleSet":
        """If its corners hinder Newton's method, the set with a barrier of that weight inside."""
        return self

    def weighted(self, factor: Array) -> "SimpleSet":
        """With the objective's weight multiplied by that. That changes no true set."""
        return self

    def worth(self, u: Array, weights: Array, y: Array, nearest: Array) -> Array:
        """A number that changes with the set's own data as the optimal value does."""
        return -y @ self.project(u, weights)

    def reach(self) -> Array | None:
        """A bound on the size of each entry in the set, if one is at hand."""
        return None

    def extent(self, shares: Array) -> Array:
        """A bound on Σ shareᵢ|uᵢ|/reachᵢ over the set."""
        return shares.sum()

    def aside(self, u: Array) -> Aside | None:
        """Where to differentiate `project` for u, unless JAX's derivative is always exact."""
        return None

    def differentiated(self, aside: Aside | None) -> "SimpleSet":
        return self

    def duals_near(self, u: Array, weights: Array, normal: Array) -> Array:
        """`duals`, given about the weighted way from the set to u."""
        return self.duals(u, weights)

    def duals(self, u: Array, weights: Array) -> Array:
        """The multiplier of each inequality that defines the set. By default it is the distance."""
        return kinks.norm(weights * (u - self.project(u, weights)))[None]

    def support(self, u: Array, weights: Array, least: Array) -> Support:
        """The half-space that faces u, or none if u is nearer than `least`."""
        nearest = self.project(u, weights)
        far = (jnp.sqrt(weights) * jnp.abs(u - nearest)).max() > least
        blur = jnp.where(far, weights * jnp.abs(u).max(), jnp.zeros_like(u))
        return Support(jnp.where(far, weights * (u - nearest), 0), nearest, blur)
