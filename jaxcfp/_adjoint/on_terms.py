"""Implicit differentiation in the normal form, where each set's projection knows its own kinks.

With u = F(z) + y, the conditions are F(z) = P(u), y = u − P(u) and ∇φ(z) + Σ Jᵀy = 0. For the kept
set, z itself is P(v).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._adjoint.implicit import Linear, Solve, implicit
from jaxcfp._adjoint.linear_system import Doubt, System
from jaxcfp._core.arrays import largest, split
from jaxcfp._core.derivatives import only_where, undefined_zero
from jaxcfp._problem.normal_form import Found, NormalForm, PerTerm, rmatvec_sum
from jaxcfp._problem.objective import Distance

# The normal form and the objective, from a pytree of data.
Build = Callable[[Any], tuple[NormalForm, Any]]


class _Conditions:
    """Over one vector: v, and then each other term's u, scaled so that its rows have norm 1."""

    def __init__(self, form: NormalForm, objective: Any, found: Found) -> None:
        self.form, self.objective, self.found = form, objective, found
        self.others = [i for i in range(len(form.terms)) if i != form.kept]
        self.scales = [jnp.sqrt(found.weights[i]) for i in self.others]
        self.sizes = [found.multipliers[i].size for i in self.others]
        # Dependent rows may leave one with no multiplier, though it cannot come free.
        slack = 8 * (found.error + jnp.finfo(form.dtype).eps * largest([found.z]))
        pairs = zip(form.sets, found.weights, strict=True)
        self.sets = [each.holding(slack / jnp.sqrt(w)) for each, w in pairs]

    def root(self) -> Array:
        us = self.form.points(self.found)
        v = self.found.z if self.form.kept is None else us[self.form.kept]
        return jnp.concatenate(
            [v, *(s * us[i] for i, s in zip(self.others, self.scales, strict=True))]
        )

    def points(self, w: Array) -> PerTerm:
        v, *scaled = split(w, [self.form.size, *self.sizes])
        points = [u / scale for u, scale in zip(scaled, self.scales, strict=True)]
        if self.form.kept is not None:
            points.insert(self.form.kept, v)
        return points

    def variables(self, v: Array) -> Array:
        kept = self.form.kept
        return v if kept is None else self.sets[kept].project(v, self.found.weights[kept])

    def scaled_multipliers(self, scaled: Array) -> Array:
        parts = [scaled[:0]]
        for i, scale, u in zip(self.others, self.scales, split(scaled, self.sizes), strict=True):
            parts.append(u - scale * self.sets[i].project(u / scale, self.found.weights[i]))
        return jnp.concatenate(parts)

    def passed(self, w: Array) -> Array:
        size = self.form.size
        return jnp.concatenate([self.variables(w[:size]), self.scaled_multipliers(w[size:])])

    def coupled(self, passed: Array) -> Array:
        z, scaled_multipliers = (
            passed[: self.form.size],
            split(passed[self.form.size :], self.sizes),
        )
        maps = [self.form.terms[i].map for i in self.others]
        ys = jax.tree.map(jnp.multiply, self.scales, scaled_multipliers)
        stationarity = (
            self.objective.gradient(z) - z + rmatvec_sum([m.jacobian(z) for m in maps], ys, z)
        )
        rows = [
            s * m.value(z) + y
            for m, s, y in zip(maps, self.scales, scaled_multipliers, strict=True)
        ]
        return jnp.concatenate([stationarity, *rows])

    def residual(self, w: Array) -> Array:
        return jnp.where(jnp.arange(w.size) < self.form.size, w, -w) + self.coupled(self.passed(w))

    def system(self, w: Array) -> System:
        size = self.form.size
        z, on_variables = jax.linearize(self.variables, w[:size])
        scaled_multipliers, on_rows = jax.linearize(self.scaled_multipliers, w[size:])
        _, coupling = jax.linearize(self.coupled, jnp.concatenate([z, scaled_multipliers]))
        is_projection = isinstance(self.objective, Distance)
        return System(
            size,
            self.form.problem.dimension,
            scaled_multipliers.size,
            on_variables,
            on_rows,
            coupling,
            self.form.affine and not self.form.extras and is_projection,
            may_be_flat=not is_projection,
        )

    def doubt(self, w: Array, inexactness: Array | float) -> Doubt:
        eps = jnp.finfo(w.dtype).eps
        rounding = eps * (4 * largest([self.found.z]) + largest([w]) / 2)
        residual = inexactness * self.residual(w)
        # The solver's own estimate may be so wide that it holds a kink which is free.
        error = jnp.minimum(self.found.error, largest([residual]))
        strict = _Conditions(self.form, self.objective, self.found._replace(error=error))
        return Doubt(residual, rounding, largest([w]), lambda move: strict.system(w + move))


class Moving(NamedTuple):
    """z and each term's u with their derivatives, and the form whose sets those follow."""

    z: Array
    points: PerTerm
    form: NormalForm


def attach(
    build: Build, data: Any, found: Found, solved: Array, inexactness: Array | float = 1
) -> Moving:
    """The solution as a function of the data. Unless `solved` it means nothing.

    Only a share, the `inexactness`, of what is left of the conditions casts doubt on it.
    """
    built = build(data), build(lax.stop_gradient(data))
    plain = _Conditions(*built[1], found)
    root = plain.root()
    asides = [s.aside(u) for s, u in zip(plain.sets, plain.points(root), strict=True)]
    trusted = jnp.array([True, *(each.trusted for each in asides if each)]).all()

    def conditions(form: NormalForm, objective: Any) -> _Conditions:
        sets = [s.differentiated(aside) for s, aside in zip(form.sets, asides, strict=True)]
        return _Conditions(form.with_sets(sets), objective, found)

    live, fixed = itertools.starmap(conditions, built)
    solve, transposed = fixed.system(root).solvers(root.dtype, fixed.doubt(root, inexactness))

    def guarded(solver: Linear) -> Solve:
        def call(_: Any, b: Array) -> Array:
            asked = solved & b.any()
            w = solver(jnp.where(asked, b, 0))
            return jnp.where(asked, w, 0)

        return call

    w = implicit(live.residual, root, guarded(solve), guarded(transposed))
    unknown = undefined_zero(only_where(solved & ~trusted, data), w.dtype)
    z, points = live.variables(w[: live.form.size]), [u + unknown for u in live.points(w)]
    return Moving(z + unknown, points, live.form.with_sets(live.sets))
