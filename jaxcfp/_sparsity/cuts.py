"""Choosing the affine values that become variables, because substituting them would fill."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._sparsity.convexity import unsafe_cuts
from jaxcfp._sparsity.degrees import BILINEAR
from jaxcfp._sparsity.forward import Jacobians, local_partials, step, work
from jaxcfp._sparsity.graph import Expr, Operation, schedule
from jaxcfp._sparsity.rules import Partials
from jaxcfp._sparsity.simplifier import Simplifier
from jaxcfp._sparsity.symbolic import SymbolicMatrix

# Fewer entries than this cost less than the rows and columns that a cut adds to a factorisation.
_LEAST_FILL = 1024
# A cut must save this factor, so that the products of short stencils stay whole.
_LEAST_GAIN = 4
# The triangle of a shorter running sum has hardly more entries than its recurrence.
_SHORTEST_CUMSUM = 9
# An earlier value is cut in place of a slice of it only if it is at most this many times larger.
_MOST_GROWTH = 4


def chosen_cuts(outputs: Sequence[Expr], simplifier: Simplifier) -> dict[Expr, Expr]:
    """For each value that becomes a variable, the affine expression that it must equal."""
    forbidden: set[Expr] = set()
    while True:
        search = _CutSearch(outputs, simplifier, forbidden)
        unsafe = unsafe_cuts(outputs, search.cuts, search.found, search.degrees, search.analysis)
        if not unsafe:
            return search.cuts
        forbidden |= unsafe


class _CutSearch:
    """One pass over the graph with the patterns of its affine values. A cut takes it back to the
    operation after the one that was cut."""

    def __init__(
        self, outputs: Sequence[Expr], simplifier: Simplifier, forbidden: set[Expr]
    ) -> None:
        self.analysis, self.degrees = simplifier.analysis, simplifier.degrees
        self.recurrences, self.forbidden = simplifier.recurrences, forbidden
        z = self.analysis.graph.z
        self.cuts: dict[Expr, Expr] = {}
        self.found: Jacobians = {z: SymbolicMatrix.identity(z.size)}
        self.width = z.size
        order = [op for op in schedule(outputs, (), self._needs) if self.degrees.highest(op.inputs)]
        # The values that reach a nonlinear operation, and so a Hessian.
        self.curved: set[Expr] = set()
        for op in reversed(order):
            if not self.degrees.is_linear(op) or self.curved.intersection(op.outputs):
                self.curved.update(op.inputs)
        places, k = {op: k for k, op in enumerate(order)}, 0
        while k < len(order):
            cut = self._visit(order[k])
            k = k + 1 if cut is None or cut.op is None else places[cut.op] + 1

    def _needs(self, op: Operation) -> Sequence[Expr]:
        """Its inputs. A trajectory is cut as soon as it is met, and needs its recurrence."""
        states = op.outputs[-1]
        if states in self.recurrences and self._is_long(states, states.shape[0]):
            self._cut(states, self.recurrences[states])
            return [self.recurrences[states]]
        return op.inputs

    def _is_long(self, sums: Expr, length: int) -> bool:
        """Whether to cut a value whose entries each depend on all before them, along one axis."""
        return self.degrees(sums) == 1 and self._may_cut(sums) and sums.size * length > _LEAST_FILL

    def _may_cut(self, expr: Expr) -> bool:
        return not (
            expr.op is None or expr.is_complex or expr in self.cuts or expr in self.forbidden
        )

    def _cut(self, expr: Expr, definition: Expr) -> None:
        self.cuts[expr] = definition
        self.found[expr] = SymbolicMatrix.identity(expr.size, self.width)
        self.width += expr.size

    def _visit(self, op: Operation) -> Expr | None:
        """Find the patterns of its results, or else make a cut before it and return that."""
        last = op.outputs[-1]
        is_cut = last in self.cuts and (len(op.outputs) == 1 or last in self.recurrences)
        if is_cut or not any(e in self.found for e in op.inputs):
            return None
        result = op.outputs[0]
        if op.name == "cumsum":
            length = result.shape[op.params["axis"]]
            if length >= _SHORTEST_CUMSUM and self._is_long(result, length):
                self._cut(result, self._running_sum(op))
                return None
        is_linear = self.degrees.is_linear(op)
        is_affine = any(self.degrees(e) == 1 for e in op.outputs)
        local = local_partials(op, self.found, self.analysis) if is_linear else None
        filling = list(self._fanned_out(local or []))
        if not is_affine and (not is_linear or result in self.curved):
            filling += self._squared(op, is_linear)
        for origin in filter(self._may_cut, map(self._origin, filling)):
            assert origin.op is not None
            twin = Operation(origin.op.action, origin.op.inputs, origin.op.outputs)
            self._cut(origin, twin.outputs[origin.op.outputs.index(origin)])
            return origin
        if is_affine:
            matrices = step(op, self.found, local, self.analysis)
            self.found.update({e: m for e, m in matrices.items() if e not in self.cuts})
        return None

    def _running_sum(self, op: Operation) -> Expr:
        axis, reverse = op.params["axis"], op.params["reverse"]

        def recurrence(terms: Array, sums: Array) -> Array:
            shift = (-1, 1, 0) if reverse else (1, -1, 0)
            padding = [shift if k == axis else (0, 0, 0) for k in range(sums.ndim)]
            return lax.pad(sums, jnp.zeros((), sums.dtype), padding) + terms

        return self.analysis.graph.apply(recurrence, op.inputs[0], op.outputs[0])[0]

    def _is_worth(self, operand: Expr, filled: float, kept: int) -> bool:
        """Whether `filled` entries are many more than those of its equations and `kept` others."""
        sparse = self.found[operand].row_terms.sum() + operand.size + kept
        return filled > max(_LEAST_FILL, _LEAST_GAIN * sparse)

    def _fanned_out(self, local: Sequence[Partials]) -> Iterator[Expr]:
        """The operands whose long rows a linear operation would copy many times."""
        for each in local:
            if self._is_worth(each.operand, work(each, self.found), len(each.rows)):
                yield each.operand

    def _squared(self, op: Operation, is_linear: bool) -> Iterator[Expr]:
        """The affine operands whose long rows would make dense blocks of a Hessian."""
        for operand in (e for e in op.inputs if e in self.found):
            lengths = self.found[operand].row_terms
            partners = lengths
            if op.name in BILINEAR and not is_linear and set(op.inputs) <= self.found.keys():
                # In x @ (Q @ x), a long row meets only a short one.
                partners = np.minimum(lengths, min(map(self._longest, op.inputs)))
            if self._is_worth(operand, lengths @ partners, operand.size):
                yield operand

    def _longest(self, expr: Expr) -> int:
        return self.found[expr].row_terms.max(initial=0)

    def _origin(self, expr: Expr) -> Expr:
        """The value at which its rows became long. All that is made of that shares its cut, and
        offsets, which may be infinite, stay out of the equations."""
        while (op := expr.op) is not None and expr not in self.cuts and not self._masks(op):
            is_long = lambda e, expr=expr: 2 * self._longest(e) > self._longest(expr)
            long = {e for e in op.inputs if e in self.found and is_long(e)}
            if len(long) != 1 or (earlier := long.pop()).size > _MOST_GROWTH * expr.size:
                break
            if earlier.is_complex or earlier.op is None or earlier in self.cuts:
                break
            expr = earlier
        return expr

    def _masks(self, op: Operation) -> bool:
        """Whether it puts finite constants in place of entries, which may then be infinite."""
        is_finite = lambda e: e.is_known and np.isfinite(self.analysis.facts.value(e)).all()
        return op.name == "select_n" and any(map(is_finite, op.inputs[1:]))
