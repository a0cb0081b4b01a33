"""Sparse forward mode: each array that varies carries its Jacobian as a symbolic matrix."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._sparsity.errors import check_size
from jaxcfp._sparsity.graph import Expr, Operation, schedule, unfolded
from jaxcfp._sparsity.rules import Analysis, Partials, partials
from jaxcfp._sparsity.symbolic import SymbolicMatrix

Jacobians = dict[Expr, SymbolicMatrix]


def propagated(
    roots: Sequence[Expr],
    seeds: Jacobians,
    analysis: Analysis,
    fixed: Sequence[Expr] = (),
    is_linear: bool = False,
) -> list[SymbolicMatrix]:
    """The Jacobians of the roots, from those of the seeds."""
    found, order = dict(seeds), schedule(roots, {*seeds, *fixed})
    last_use = {e: op for op in order for e in op.inputs} | dict.fromkeys(roots)
    for op in order:
        if any(e in found for e in op.inputs) and any(e.is_inexact for e in op.outputs):
            found.update(step(op, found, local_partials(op, found, analysis), analysis, is_linear))
        for expr in op.inputs:
            if last_use[expr] is op:
                found.pop(expr, None)
    return [found.get(root) or SymbolicMatrix(root.size, {}) for root in roots]


def local_partials(op: Operation, found: Jacobians, analysis: Analysis) -> list[Partials] | None:
    varying = {e: (found[e].row_terms > 0).reshape(e.shape) for e in op.inputs if e in found}
    return partials(op, varying, analysis)


def work(local: Partials, found: Jacobians) -> int:
    """How many terms the chain rule makes of these."""
    return int(found[local.operand].row_terms[local.columns].sum())


def step(
    op: Operation,
    found: Jacobians,
    local: list[Partials] | None,
    analysis: Analysis,
    is_linear: bool = False,
) -> Jacobians:
    """The Jacobians of the results of one operation, given its `local_partials`."""
    seeds = {e: found[e] for e in op.inputs if e in found}
    results = [e for e in op.outputs if e.is_inexact]
    if local is not None:
        matrices = _chained(op, seeds, local, analysis)
    elif op.name == "cond":
        matrices = propagated(_selected(op, analysis), seeds, analysis, op.inputs, is_linear)
    else:
        matrices = (_dense if is_linear else _linearised)(op, seeds, analysis)
    return dict(zip(results, matrices, strict=True))


def _chained(
    op: Operation, seeds: Jacobians, local: list[Partials], analysis: Analysis
) -> list[SymbolicMatrix]:
    check_size(sum(work(each, seeds) for each in local), analysis.most_entries)
    parts: list[list[Any]] = [[] for _ in op.outputs]
    for each in local:
        parts[each.result].extend(seeds[each.operand].chained(each, analysis.facts))
    return [
        SymbolicMatrix.sum_of(result.size, terms).compacted(analysis.graph.z.dtype)
        for result, terms in zip(op.outputs, parts, strict=True)
        if result.is_inexact
    ]


def _selected(op: Operation, analysis: Analysis) -> list[Expr]:
    """The inexact results of a `cond`, as a selection among those of all its branches."""
    graph, (index, *operands) = analysis.graph, op.inputs
    cases = zip(*(graph.inline(branch, operands) for branch in op.params["branches"]), strict=True)
    return [graph.apply(lax.select_n, index, *each)[0] for each in cases if each[0].is_inexact]


def _restricted(op: Operation, varying: Sequence[Expr], given: dict[Expr, Any]) -> Any:
    """The inexact results of an operation, as a function of some of its inputs."""

    def fn(*arrays: Array) -> list[Array]:
        values = given | dict(zip(varying, arrays, strict=True))
        results = op(*(values[e] for e in op.inputs))
        return [a for a, e in zip(results, op.outputs, strict=True) if e.is_inexact]

    return fn


def _linearised(op: Operation, seeds: Jacobians, analysis: Analysis) -> list[SymbolicMatrix]:
    """Through the linear operations that JAX's own derivative is made of."""
    tangents = {Expr(e.shape, e.dtype): matrix for e, matrix in seeds.items()}

    def derivative(*arrays: Array) -> list[Array]:
        given = dict(zip(op.inputs, arrays, strict=False))
        fn, at = _restricted(op, list(seeds), given), [given[e] for e in seeds]
        changes = arrays[len(op.inputs) :]
        if op.name == "custom_vjp_call":
            results, pull = jax.vjp(fn, *at)
            return jax.vjp(pull, results)[1](changes)[0]
        return jax.linearize(fn, *at)[1](*changes)

    roots = analysis.graph.apply(derivative, *op.inputs, *tangents)
    return propagated(roots, tangents, analysis, op.inputs, is_linear=True)


def _dense(op: Operation, seeds: Jacobians, analysis: Analysis) -> list[SymbolicMatrix]:
    """A linear operation without a rule is applied to each column that its inputs touch."""
    columns = np.unique(np.concatenate([matrix.pattern[1] for matrix in seeds.values()]))
    results = [e for e in op.outputs if e.is_inexact]
    if not len(columns):
        return [SymbolicMatrix(e.size, {}) for e in results]
    check_size(len(columns) * max(e.size for e in (*seeds, *results)), analysis.most_entries)
    fixed = [e for e in op.inputs if e not in seeds]

    def on_columns(*arrays: Array) -> list[Array]:
        fn = _restricted(op, list(seeds), dict(zip(fixed, arrays, strict=False)))
        return jax.vmap(fn, -1, -1)(*arrays[len(fixed) :])

    blocks = [_densified(e, matrix, columns) for e, matrix in seeds.items()]
    matrices = []
    for e, values in zip(results, analysis.graph.apply(on_columns, *fixed, *blocks), strict=True):
        pattern = np.repeat(np.arange(e.size), len(columns)), np.tile(columns, e.size)
        matrices.append(SymbolicMatrix.holding(values, e.size, *pattern))
    return matrices


def _densified(expr: Expr, matrix: SymbolicMatrix, columns: np.ndarray) -> Expr:
    """The Jacobian of `expr` on those columns, which are its last axis."""
    rows, own = matrix.pattern
    at = rows * len(columns) + np.searchsorted(columns, own)
    like = jax.ShapeDtypeStruct((*expr.shape, len(columns)), expr.dtype)
    fill = lambda a: [jnp.zeros(like.size, a.dtype).at[unfolded(at)].set(a).reshape(like.shape)]
    return Operation(fill, [matrix.entries(expr.dtype)], [like]).outputs[0]
