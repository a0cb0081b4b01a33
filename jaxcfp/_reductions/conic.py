"""From simple sets to cones: each kink becomes a few more variables and rows, as in CVXPY."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._constraints.linear import Box
from jaxcfp._core.arrays import diagonal, positive_or_one, split
from jaxcfp._program.nonsymmetric import ExponentialCones, PowerCones
from jaxcfp._program.second_order import SecondOrder
from jaxcfp._program.semidefinite import Semidefinite, as_matrices, vectorized
from jaxcfp._program.sides import Sides
from jaxcfp._reductions.statement import Statement
from jaxcfp._sets.ball import RoundBall
from jaxcfp._sets.base import SimpleSet
from jaxcfp._sets.cones import Cones, PowerMean
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.lifts import Entrywise, Lengths
from jaxcfp._sets.objective_term import ObjectiveTerm
from jaxcfp._sets.penalties import MARGIN, Abs, Hinge, NegativeLog, TwoParabolas
from jaxcfp._sets.spectra import Eigenvalues, SingularValues, spectral_function
from jaxcfp._sets.spectral_bounds import SpectralBounds
from jaxcfp._sets.sublevel import Part, Sublevel
from jaxcfp._sets.terms import Term, Written

# From the multipliers of the bounds and then of each block of rows, to those of one set.
ReadMultipliers = Callable[[list[Array]], Array]
# What only a derivative needs is traced only for it.
Lazy = Callable[[], Array]


class NoConicForm(Exception):
    pass


class Variables(NamedTuple):
    """Some of z, with their bounds. A function needs them to stay `positive`."""

    values: Array
    lower: Array
    upper: Array
    positive: bool


class Block(NamedTuple):
    """Rows in a `kind` of cone of some `width`, or between two bounds.

    Each of those cones may have one of the `parameters`.
    """

    values: Array
    kind: type
    width: int = 1
    bounds: tuple[Array, Array] | None = None
    parameters: tuple[Any, ...] = ()


class ConicForm:
    """The `objective` and the `blocks` of rows at z, which is x and then further `variables`.

    Given x alone, it goes on from there with a start for those.
    """

    def __init__(self, statement: Statement, z: Array) -> None:
        self.layout, self.dtype, self._z = statement.layout, z.dtype, z
        self.for_barrier = statement.for_barrier
        self.variables: list[Variables] = []
        self.blocks: list[Block] = []
        self.sets_of_x: list[SimpleSet] = []
        self.objective = jnp.zeros((), z.dtype)
        # A term of weight zero leaves its variables loose. These give zeros with its derivative in
        # that weight, for the objective (place 0) or for a block (from 1).
        self.unweighted: list[tuple[int, Lazy]] = []
        self._credits: list[tuple[int, Callable[[list[Array]], Array]]] = []
        self._counts = [each._count(self.layout) for each in statement.constraints]

        size, constraints = self.layout.size, list(enumerate(statement.constraints))
        owner, box = next(((i, c) for i, c in constraints if isinstance(c, Box)), (None, None))
        sides = (box.lower.ravel(), box.upper.ravel()) if box else (-jnp.inf, jnp.inf)
        self.x = self._variable(z[:size], *sides)
        if owner is not None:
            self._credits.append((owner, lambda ys: ys[0][:size]))
        for i, constraint in constraints:
            if i != owner and self._counts[i]:
                self._add(constraint._written(self.layout), i)
        if statement.target is not None:
            self.objective += jnp.square(self.x - self.layout.flatten(statement.target)).sum() / 2
        if (cost := statement.cost) is not None:
            if cost.reading.obstacle:
                raise NoConicForm
            reading = cost.reading.minimized
            own = self._add(reading.written(cost.data, self.dtype), None)
            assert reading.lowering.smooth is not None
            smooth = reading.at([reading.lowering.smooth], cost.data, own)[0]
            self.objective += smooth.sum().astype(self.dtype)
            if tightening := reading.tightening(reading.lowering.smooth, cost.data):
                self.unweighted.append((0, partial(tightening, own)))

    @property
    def z(self) -> Array:
        return jnp.concatenate([each.values for each in self.variables])

    def multipliers(self, ys: list[Array]) -> Array:
        """One for each of the problem's values, from those of the bounds and of each block."""
        totals = [jnp.zeros(count, self.dtype) for count in self._counts]
        for owner, credit in self._credits:
            totals[owner] += credit(ys)
        return jnp.concatenate([ys[0][:0], *totals])

    def _add(self, written: Written | None, owner: int | None) -> Array:
        """The terms of one function. It returns their variables."""
        if written is None:
            raise NoConicForm
        own = self.x
        if written.extras:
            own = jnp.concatenate([own, self._variable(jnp.zeros(written.extras, self.dtype))])
        for term in written.terms:
            self.sets_of_x += [term.set] * term.map.is_identity
            u, other = term.map.value(own), term.map.reweighted
            change = other and cache(lambda u=u, other=other: other.value(own) - u)
            duals = self._term(term, u, change)
            if owner is not None:
                self._credits.append((owner, lambda ys, t=term, p=duals: t.credit(p(ys))))  # type: ignore[misc]
        return own

    def _variable(
        self, start: Array, lower: Any = -jnp.inf, upper: Any = jnp.inf, positive: bool = False
    ) -> Array:
        first = sum(each.values.size for each in self.variables)
        is_given = first < self._z.size
        values = self._z[first : first + start.size] if is_given else start.ravel()
        self.variables.append(Variables(values, *self._flat(start, lower, upper), positive))
        return values.reshape(start.shape)

    def _flat(self, like: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
        full = lambda side: jnp.broadcast_to(jnp.asarray(side, self.dtype), like.shape).ravel()
        return full(lower), full(upper)

    def _block(self, block: Block) -> ReadMultipliers:
        self.blocks.append(block)
        place = len(self.blocks)
        return lambda ys: ys[place]

    def _within(self, values: Array, lower: Any = -jnp.inf, upper: Any = 0) -> ReadMultipliers:
        return self._block(Block(values.ravel(), Sides, 1, self._flat(values, lower, upper)))

    def _no_longer(self, vectors: Array, lengths: Array) -> ReadMultipliers:
        rows = -jnp.concatenate([lengths[..., None], vectors], axis=-1)
        own = self._block(Block(rows.ravel(), SecondOrder, rows.shape[-1]))
        return lambda ys: own(ys)[:: rows.shape[-1]]

    def _negative_semidefinite(self, matrices: Array) -> ReadMultipliers:
        rows = vectorized(matrices.reshape(-1, *matrices.shape[-2:]))
        own = self._block(Block(rows.ravel(), Semidefinite, rows.shape[1]))
        return lambda ys: diagonal(as_matrices(own(ys).reshape(rows.shape))).sum(1)

    def _symmetric(self, start: Array) -> Array:
        triangles = self._variable(vectorized(start.reshape(-1, *start.shape[-2:])))
        return as_matrices(triangles).reshape(start.shape)

    def _term(self, term: Term, u: Array, change: Lazy | None) -> ReadMultipliers:
        """A derivative sees u plus the `change`."""
        own = term.set
        if change and isinstance(own, Intervals | Cones):
            sign = 1 if isinstance(own, Intervals) else -1
            self._add_to_next_block(lambda: sign * change())
        if isinstance(own, Intervals):
            return self._within(u, own.lower, own.upper)
        if isinstance(own, RoundBall):
            finite = own.radius < jnp.inf
            way = jnp.where(finite, u - own.center, 0)
            return self._no_longer(way, jnp.where(finite, own.radius, 1))
        if isinstance(own, SpectralBounds):
            return self._spectrum(own, u.reshape(own.shape))
        if isinstance(own, Cones):
            if not isinstance(own.shape, PowerMean):
                return self._block(Block(-u, ExponentialCones, 3))
            return self._block(
                Block(-u, PowerCones, 3, parameters=(own.shape.alpha,) * (u.size // 3))
            )
        if not isinstance(own, Sublevel):
            raise NoConicForm
        return self._sublevel(own, u, change)

    def _add_to_next_block(self, zeros: Lazy) -> None:
        self.unweighted.append((len(self.blocks) + 1, zeros))

    def _sublevel(self, own: Sublevel, u: Array, change: Lazy | None) -> ReadMultipliers:
        sizes = [math.prod(part.shape) for part in own.parts]
        cut = partial(split, sizes=[*sizes, u.size - sum(sizes)])
        (*pieces, level), total, gains = cut(u), jnp.zeros(own.rows, self.dtype), list[Lazy]()
        changed = lambda i: cut(change() if change else jnp.zeros_like(u))[i]
        for i, (part, piece) in enumerate(zip(own.parts, pieces, strict=True)):
            kept, own_change = part.coefficients > 0, partial(changed, i)
            if change and part.lift == Lengths():
                self._add_to_next_block(partial(_in_cone, kept, own_change))
            if part.penalty.has_kinks or (change and part.lift == Entrywise()):
                gains.append(partial(_of_weight_zero, part, piece, own_change))
                part = part._replace(coefficients=jnp.where(kept, part.coefficients, 0))
            total += self._cost(part, piece.reshape(part.shape)).sum(1)
        if change and level.size:
            gains.append(lambda: changed(-1))
        is_objective = isinstance(own, ObjectiveTerm)
        self.unweighted += [(0 if is_objective else len(self.blocks) + 1, each) for each in gains]
        if is_objective:
            self.objective += total[0]
            return lambda ys: u[:0]
        total, upper = (total + level, 0) if own.level is None else (total, -own.level)
        part, *others = own.parts
        if self.for_barrier and not others and part.lift == Lengths() and part.shape[1] == 1:
            # The bound on a lone norm becomes the cone's own t, for the barrier −log(t² − ‖u‖²).
            return self._within(total, jnp.where(upper < jnp.inf, upper, -jnp.inf), upper)
        return self._within(total, upper=upper)

    def _spectrum(self, own: SpectralBounds, matrices: Array) -> ReadMultipliers:
        limit = own.bounds.upper
        if own.lift == SingularValues():
            matrices = _dilated(matrices)
        elif own.flipped:
            matrices, limit = -matrices, -own.bounds.lower
        limit = jnp.broadcast_to(limit, (len(matrices), 1))[..., None]
        finite, identity = limit < jnp.inf, jnp.eye(matrices.shape[-1], dtype=self.dtype)
        shifted = jnp.where(finite, matrices, 0) - jnp.where(finite, limit, 1) * identity
        return self._negative_semidefinite(shifted)

    def _cost(self, part: Part, u: Array) -> Array:
        """For each entry, vector or matrix, a bound on its weighted penalty that can be reached."""
        weights, penalty = part.coefficients[..., 0], part.penalty
        zeros = jnp.zeros_like(weights)
        # A kink's variable has the units of u. At weight 0 it is cut off from u, and held at 0.
        kept, costs = (part.coefficients > 0).astype(self.dtype), positive_or_one(weights)
        if part.lift == Lengths():
            lengths = self._variable(zeros)
            self._no_longer(kept * u, lengths)
            return costs * lengths
        if part.lift != Entrywise() and penalty in (Abs(), Hinge()):
            matrices = _dilated(u) if part.lift == SingularValues() else u
            return costs * self._positive_trace(kept[..., None] * matrices)
        if part.lift != Entrywise():
            argument = self._definite(u, part.lift == Eigenvalues(symmetric=True))
            if penalty == NegativeLog():
                return -weights * _log_determinant(argument)
            total = partial(spectral_function, lambda numbers: penalty.value(numbers).sum())
            return weights * jnp.vectorize(total, signature="(n,n)->()")(argument)
        if penalty in (Abs(), Hinge()):
            # |u| is 2·max(u, 0) − u, which takes one row and not two.
            hinge = self._variable(zeros, lower=0)
            self._within(kept[..., 0] * u - hinge)
            return costs * hinge if penalty == Hinge() else 2 * costs * hinge - weights * u
        if penalty == TwoParabolas():
            knee, b1, c1, b2, c2 = (each[..., 0] for each in part.parameters)
            # Each side of zero has its own, so that u enters one row only.
            both = jnp.stack([zeros, zeros])
            inner, outer = self._variable(both, 0, knee), self._variable(both, lower=0)
            self._within(u - (inner + outer)[0] + (inner + outer)[1], lower=0)
            return weights * ((b1 + c1 * inner) * inner + (b2 + c2 * outer) * outer).sum(0)
        if penalty.has_domain:
            argument = self._variable(positive_or_one(u), lower=0, positive=True)
            self._within(u - argument, lower=0)
            u = argument
        return weights * penalty.value(u)

    def _positive_trace(self, matrices: Array) -> Array:
        above = self._symmetric(jnp.zeros_like(matrices))
        self._negative_semidefinite(-above)
        self._negative_semidefinite(matrices - above)
        return diagonal(above).sum(-1)

    def _definite(self, matrices: Array, are_symmetric: bool) -> Array:
        """Semidefinite variables that equal their symmetric parts, or else themselves."""
        identity, start = jnp.eye(matrices.shape[-1], dtype=self.dtype), matrices + matrices.mT
        is_definite = jnp.isfinite(_log_determinant(start))[..., None, None]
        argument = self._symmetric(jnp.where(is_definite, start / 2, identity))
        self._negative_semidefinite(-argument)
        miss = matrices - argument
        self._within(miss if are_symmetric else vectorized(miss.reshape(-1, *identity.shape)), 0)
        return argument


def _of_weight_zero(part: Part, u: Array, change: Lazy) -> Array:
    """For each row, the sum of those of its terms. The edge of a domain has no derivative."""
    u, is_wanted = (u + change()).reshape(part.shape), part.coefficients <= 0
    if part.penalty.has_domain:
        is_wanted &= u[..., None] > MARGIN[u.dtype]
    if not part.penalty.has_kinks:
        u = jnp.where(is_wanted[..., 0], u, 1)
    numbers = part.penalty.value(part.lift.reduce(u)[0], *part.parameters)
    return (jnp.where(is_wanted, part.coefficients, 0) * numbers).sum((1, 2))


def _in_cone(kept: Array, change: Lazy) -> Array:
    """A change of the vectors that are `kept`, as one of their second-order cones' rows."""
    vectors = kept * change().reshape(*kept.shape[:-1], -1)
    return -jnp.concatenate([jnp.zeros_like(vectors[..., :1]), vectors], axis=-1)


def _log_determinant(matrices: Array) -> Array:
    return 2 * jnp.log(diagonal(jnp.linalg.cholesky(matrices))).sum(-1)


def _dilated(matrices: Array) -> Array:
    """Matrices whose symmetric parts have the eigenvalues ±σ."""
    *batch, rows, columns = matrices.shape
    return jnp.pad(2 * matrices, [*[(0, 0)] * len(batch), (0, columns), (rows, 0)])
