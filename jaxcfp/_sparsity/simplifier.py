"""Rewriting the live part of a graph, so that loops and branches do not hide its structure."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcfp._sparsity.degrees import Degrees
from jaxcfp._sparsity.graph import Expr, Operation, schedule
from jaxcfp._sparsity.rules import Analysis
from jaxcfp._sparsity.scans import ScanBody


class Simplifier:
    """Gives an equal expression. `recurrences` has, for each trajectory of a scan that it made,
    the same values as one step from the trajectory itself."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.degrees = analysis, Degrees({analysis.graph.z: 1}, analysis.facts)
        self.recurrences: dict[Expr, Expr] = {}
        self._new: dict[Expr, Expr] = {}

    def __call__(self, expr: Expr) -> Expr:
        for op in schedule([expr], self._new):
            inputs = tuple(self._new.get(e, e) for e in op.inputs)
            same = op.outputs if inputs == op.inputs else self.analysis.graph.add(op.action, inputs)
            if same[0] not in self._new:
                assert same[0].op is not None
                self._settle(same, self._rewritten(same[0].op))
            self._settle(op.outputs, [self._new[e] for e in same])
        return self._new.get(expr, expr)

    def _settle(self, old: list[Expr], new: list[Expr]) -> None:
        self._new.update(zip([*old, *new], [*new, *new], strict=True))

    def _rewritten(self, op: Operation) -> list[Expr]:
        graph = self.analysis.graph
        if op.name == "cond" and (branch := self._branch(op)) is not None:
            return list(map(self, graph.inline(op.params["branches"][branch], op.inputs[1:])))
        if op.name == "bcoo_transpose":
            return graph.apply(partial(_transposed, op.params["permutation"]), *op.inputs)
        if op.name == "scan" and self.degrees.highest(op.inputs):
            body = ScanBody(op, self.analysis, self.degrees)
            if body.is_separable():
                results, recurrences = body.separated(self)
                self._settle(list(recurrences), list(recurrences))
                for states, step in recurrences.items():
                    self.recurrences.setdefault(states, self(step))
                return list(map(self, results))
        return op.outputs

    def _branch(self, op: Operation) -> int | None:
        """The branch that a `cond` takes. In a choice by platform, the default serves all."""
        if None in (platforms := op.params.get("branches_platforms") or ()):
            return platforms.index(None)
        return int(self.analysis.facts.value(op.inputs[0])) if op.inputs[0].is_known else None


def _transposed(permutation: list[int], data: Array, indices: Array) -> tuple[Array, Array]:
    """`bcoo_transpose`, written out so that known indices stay known beside unknown data."""
    batch, sparse = indices.ndim - 2, indices.shape[-1]
    leading, dense = [*permutation[:batch], batch], permutation[batch + sparse :]
    columns = [indices[..., axis - batch] for axis in permutation[batch : batch + sparse]]
    indices = jnp.stack(columns, -1) if columns else indices
    trailing = [axis - sparse + 1 for axis in dense]
    return data.transpose(*leading, *trailing), indices.transpose(*leading, batch + 1)
