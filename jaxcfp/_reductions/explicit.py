"""From a statement to a program with explicit sparse matrices. The patterns are found once."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.arrays import padded, split, take
from jaxcfp._core.widening import widened
from jaxcfp._linalg.pattern import Pattern
from jaxcfp._program.cone import Cone
from jaxcfp._program.program import Hessian, Program, Smooth
from jaxcfp._program.sides import Sides
from jaxcfp._reductions.conic import ConicForm
from jaxcfp._reductions.statement import Statement
from jaxcfp._sparsity.jacobian import sparse_jacobian
from jaxcfp._sparsity.knowledge import Knowledge
from jaxcfp._sparsity.lifting import lifted

# A row this low is taken for −inf. So is one within this share of a reading's filler for −inf.
_ENDLESS, _FILLER_ERROR = 1e30, 1e-3


class _Numbers(NamedTuple):
    """The rows are Ax + a, and have these `values` at the start. Bounds are of z and then rows."""

    P: Hessian
    q: Array
    A: Array
    a: Array
    values: Array
    lower: Array
    upper: Array


class Explicit:
    """The reduction for all statements of which this much is known.

    Its z is the conic form's, and then the variables that keep the matrices sparse. Its rows are
    those between bounds, the equations of those variables, and then the cones, like with like.
    """

    def __init__(self, knowledge: Knowledge, most_entries: int) -> None:
        like = jax.tree.unflatten(knowledge.treedef, [leaf.like for leaf in knowledge.leaves])
        self.dimension, self.dtype = like.layout.size, like.layout.dtype
        jax.eval_shape(self._survey, like)
        self._lifted = lifted(_outputs, knowledge, self._conic_size, self.dtype, most_entries)
        self.size, extra = self._conic_size + self._lifted.extra, self._lifted.extra
        self.positive, self.is_lifted = np.pad(self._positive, (0, extra)), extra > 0
        self.degree, *degrees = self._lifted.degrees

        # Each of these lists has the conic form's blocks, and then the equations.
        self._kinds.append((Sides, 1))
        self._sizes.append(extra)
        self._curved = [degree > 1 for degree in degrees] + [False]
        ranks = [(kind is not Sides, kind.__name__, width) for kind, width in self._kinds]
        self._order = sorted(range(len(ranks)), key=ranks.__getitem__)
        self.rows, self.has_curved_rows = sum(self._sizes), any(self._curved)
        self.is_smooth = self.has_curved_rows or self.degree > 2
        groups = itertools.groupby(self._order, self._kinds.__getitem__)
        self.cones = [self._cone(*key, list(group)) for key, group in groups if key[0] is not Sides]
        self._find_patterns(knowledge, most_entries)

    def _cone(self, kind: type, width: int, blocks: list[int]) -> Cone:
        parameters = (each for i in blocks for each in self._parameters[i])
        return kind(sum(self._sizes[i] for i in blocks) // width, width, *parameters)

    def _like(self, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def _survey(self, statement: Statement) -> None:
        form = ConicForm(statement, jnp.zeros(self.dimension, self.dtype))
        self._conic_size = form.z.size
        self._kinds = [(block.kind, block.width) for block in form.blocks]
        self._parameters = [block.parameters for block in form.blocks]
        self._sizes = [block.values.size for block in form.blocks]
        self._positive: np.ndarray = np.concatenate(
            [np.full(v.values.size, v.positive) for v in form.variables]
        )

    def _find_patterns(self, knowledge: Knowledge, most_entries: int) -> None:
        analysed = functools.partial(
            sparse_jacobian, size=self.size, dtype=self.dtype, most_entries=most_entries
        )
        kinds = (False, True) if self.has_curved_rows else (False,)
        parts = [analysed(functools.partial(self._some_rows, kind), knowledge) for kind in kinds]
        rows, columns = np.concatenate([[part.rows, part.columns] for part in parts], axis=1)
        self._jacobians, self._merging = parts, np.lexsort((columns, rows)).astype(np.int32)
        shape = self.rows, self.size
        self.jacobian_pattern = Pattern(rows[self._merging], columns[self._merging], shape)

        others = self._like((self.rows,)), self._like(())
        self._second = second = analysed(jax.grad(self._lagrangian, 1), knowledge.plus(others))
        on, above = (
            np.flatnonzero(test(second.rows, second.columns)) for test in (np.equal, np.less)
        )
        # One past the last entry is a zero.
        self._on_diagonal = np.full(self.size, len(second.rows), np.int32)
        self._on_diagonal[second.rows[on]] = on
        self.is_strictly_curved = len(on) == self.size
        rows, columns = second.rows[above], second.columns[above]
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
        order = np.lexsort((columns, rows))
        self._off_diagonal = np.tile(above, 2)[order].astype(np.int32)
        self.hessian_pattern = Pattern(rows[order], columns[order], (self.size, self.size))

    def _blocks(self, statement: Statement, z: Array) -> tuple[Array, list[Array]]:
        (objective, *blocks), equations = self._lifted(statement, z)
        return objective[0], [*blocks, equations]

    def _joined(self, blocks: list[Any], curved: bool | None = None) -> Array:
        """All blocks in the program's order, or with zeros for those of the other kind."""
        wanted = lambda i: curved in (None, self._curved[i])
        zeros = lambda i: jnp.zeros(self._sizes[i], self.dtype)
        return jnp.concatenate([blocks[i] if wanted(i) else zeros(i) for i in self._order])

    def functions(self, statement: Statement, z: Array) -> tuple[Array, Array]:
        """The objective and the rows, with derivatives in all of the data."""
        objective, blocks = self._blocks(statement, z)
        outputs = [objective[None], *blocks]
        for place, zeros in ConicForm(statement, z[: self._conic_size]).unweighted:
            outputs[place] += zeros().ravel().astype(self.dtype)
        return outputs[0][0], self._joined(outputs[1:])

    def _some_rows(self, curved: bool, statement: Statement, z: Array) -> Array:
        return self._joined(self._blocks(statement, z)[1], curved)

    def _lagrangian(self, data: tuple[Statement, tuple[Array, Array]], z: Array) -> Array:
        """Without its affine rows."""
        statement, (y, weight) = data
        objective, blocks = self._blocks(statement, z)
        total = weight * objective
        return total + y @ self._joined(blocks, True) if self.has_curved_rows else total

    def _hessian_at(self, statement: Statement, z: Array, y: Array, weight: Array) -> Hessian:
        values = padded(self._second.values((statement, (y, weight)), z), 0, 1)
        return Hessian(take(values, self._on_diagonal), take(values, self._off_diagonal))

    def _slopes(self, curved: bool, statement: Statement, z: Array) -> Array:
        """The Jacobian's entries, with zeros for the rows of the other kind."""
        if not self.has_curved_rows:
            return self._jacobians[0].values(statement, z)
        parts = [jnp.zeros(len(part.rows), self.dtype) for part in self._jacobians]
        parts[curved] = self._jacobians[curved].values(statement, z)
        return take(jnp.concatenate(parts), self._merging)

    def _gradient(self, statement: Statement, z: Array) -> Array:
        return jax.grad(lambda z: self._blocks(statement, z)[0])(z)

    def _first_order_at(self, statement: Statement, z: Array) -> tuple[Array, Any, Any]:
        if not self.has_curved_rows:
            return self._gradient(statement, z), None, None
        rows = self._some_rows(True, statement, z)
        rows = jnp.where(self._is_masked(rows), 0, rows)
        return self._gradient(statement, z), self._slopes(True, statement, z), rows

    def form(self, statement: Statement) -> ConicForm:
        """For its bounds and its way back, which do not depend on z."""
        return ConicForm(statement, jnp.zeros(self._conic_size, self.dtype))

    def sides(self, form: ConicForm) -> tuple[Array, Array]:
        """The lower and the upper bounds of z and of the rows that have bounds."""
        endless, zeros = jnp.full(self._lifted.extra, jnp.inf, self.dtype), self._sizes[-1]
        bounds = [(v.lower, v.upper) for v in form.variables] + [(-endless, endless)]
        bounds += [block.bounds for block in form.blocks if block.bounds]
        bounds.append((jnp.zeros(zeros, self.dtype),) * 2)
        lower, upper = zip(*bounds, strict=True)
        return jnp.concatenate(lower), jnp.concatenate(upper)

    def multipliers(self, form: ConicForm, y: Array) -> Array:
        """Those of the problem's values, from those of the bounds and the rows."""
        bounds, *pieces = split(y, [self.size, *(self._sizes[i] for i in self._order)])
        return form.multipliers([bounds, *(pieces[i] for i in np.argsort(self._order))])

    def start(self, statement: Statement, x: Array) -> Array:
        z = ConicForm(statement, x).z
        return jnp.concatenate([z, self._lifted.start(statement, z)])

    def _numbers(self, statement: Statement, start: Array) -> _Numbers:
        origin, none = jnp.zeros(self.size, self.dtype), jnp.zeros(self.rows, self.dtype)
        if self.is_smooth:
            P = Hessian(origin, jnp.zeros(len(self._off_diagonal), self.dtype))
            q = origin
        else:
            P = self._hessian_at(statement, origin, none, jnp.ones((), self.dtype))
            q = self._gradient(statement, origin)
        A, a = self._slopes(False, statement, origin), self._some_rows(False, statement, origin)
        values = a + self._some_rows(True, statement, start) if self.has_curved_rows else a
        return _Numbers(P, q, A, a, values, *self.sides(self.form(statement)))

    def builder(self, statement: Statement, z: Array) -> Callable[[Statement, Array], Program]:
        """From such a statement and a start to its program. Call that under `in_float64`."""
        numbers = widened(self._numbers, statement, z)
        objective = widened(lambda *at: self._blocks(*at)[0], statement, z)
        if self.is_smooth:
            first_order = widened(self._first_order_at, statement, z)
            y, weight = self._like((self.rows,)), self._like(())
            hessian = widened(self._hessian_at, statement, z, y, weight)

        def program(statement: Statement, start: Array) -> Program:
            own = functools.partial(objective, statement)
            quadratic = self._quadratic(numbers(statement, start), own, statement.for_barrier)
            if not self.is_smooth:
                return quadratic
            first, second = (functools.partial(fn, statement) for fn in (first_order, hessian))
            smooth = Smooth(first, second, self.has_curved_rows)
            return quadratic.but(smooth=smooth, positive=self.positive)

        return program

    def _quadratic(
        self, numbers: _Numbers, objective: Callable[[Array], Array], for_barrier: bool
    ) -> Program:
        """Constant terms go into the bounds, where there are any."""
        P, q, A, a, values, lower, upper = numbers
        count = lower.size - self.size
        shift = padded(a[:count], self.size)
        masked = padded(self._is_masked(values[:count]), self.size)
        if not (self.has_curved_rows or for_barrier):
            # An empty row that holds is dropped too. Its slack would not grow with a distant x.
            is_empty = padded(self.jacobian_pattern.row_max(jnp.abs(A))[:count] == 0, self.size)
            masked |= is_empty & (lower <= shift) & (shift <= upper)
        lower = jnp.where(masked | (lower == -jnp.inf), -jnp.inf, lower - shift)
        upper = jnp.where(masked | (upper == jnp.inf), jnp.inf, upper - shift)
        patterns = self.hessian_pattern, self.jacobian_pattern
        cones = [Sides(lower, upper), *self.cones]
        a, weight = padded(a[count:], count), jnp.ones((), q.dtype)
        return Program(*patterns, P, q, A, a, cones, weight, objective)

    def _is_masked(self, rows: Array) -> Array:
        """Whether a row is −inf, or the large constant that a reading puts in its place."""
        filler = float(jnp.finfo(self.dtype).max) ** 0.25
        return (rows <= -_ENDLESS) | (jnp.abs(rows + filler) <= _FILLER_ERROR * filler)


def _outputs(statement: Statement, z: Array) -> list[Array]:
    form = ConicForm(statement, z)
    return [form.objective[None], *(block.values for block in form.blocks)]
