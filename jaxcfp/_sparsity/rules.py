"""The sparse Jacobian of one operation, by a table from primitive to rule."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcfp._core.primitives import has_known_parameters
from jaxcfp._sparsity import products
from jaxcfp._sparsity.errors import check_size
from jaxcfp._sparsity.facts import Facts
from jaxcfp._sparsity.graph import Expr, ExprGraph, Operation
from jaxcfp._sparsity.indexing import is_move, numbered, scatter_targets


class Partials(NamedTuple):
    """∂result[rows] / ∂operand[columns] = sign · factor[at]. A boolean factor is a mask."""

    operand: Expr
    rows: np.ndarray
    columns: np.ndarray
    sign: float = 1.0
    factor: Expr | None = None
    at: np.ndarray | None = None
    result: int = 0


class Analysis(NamedTuple):
    graph: ExprGraph
    facts: Facts
    most_entries: int


# For each input that varies, a mask of the entries that do.
Varying = dict[Expr, np.ndarray]


def partials(op: Operation, varying: Varying, analysis: Analysis) -> list[Partials] | None:
    """None if it has no rule."""
    check_size(sum(e.size for e in op.outputs), analysis.most_entries)
    rule = _move if is_move(op) else _RULES.get(op.name)
    if rule is None or not has_known_parameters(op.action):
        return None
    if any(e.is_complex for e in (*op.inputs, *op.outputs)):
        return None
    if op.name == "div" and op.inputs[1] in varying:
        return None
    if not all(e.is_known for e in op.inputs[_INDICES.get(op.name, slice(0))]):
        return None
    return [found for found in rule(op, varying, analysis) if found.operand in varying]


def _move(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    results, starts = analysis.facts.origins(op)
    for result, numbers in enumerate(map(np.ravel, results)):
        owners = np.searchsorted(starts, numbers, "right") - 1
        order = np.argsort(owners, kind="stable")
        ends = np.searchsorted(owners[order], np.arange(len(starts)))
        for k, operand in enumerate(op.inputs):
            rows = order[ends[k] : ends[k + 1]]
            yield Partials(operand, rows, numbers[rows] - starts[k], result=result)


def _elementwise(
    op: Operation, k: int, varying: Varying, analysis: Analysis, factor: Expr | None = None
) -> Partials:
    operand, shape = op.inputs[k], op.outputs[0].shape
    mask = varying[operand] if factor is None else varying[operand] & analysis.facts.mask(factor)
    mask = np.broadcast_to(mask, shape)
    rows = np.flatnonzero(mask)
    at = lambda e: rows if e.shape == shape else np.broadcast_to(numbered(e.shape), shape)[mask]
    sign = -1.0 if (op.name, k) in (("neg", 0), ("sub", 1)) else 1.0
    return Partials(operand, rows, at(operand), sign, factor, at(factor) if factor else None)


def _places(op: Operation, varying: Varying) -> list[int]:
    return [k for k, e in enumerate(op.inputs) if e in varying]


def _add(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    for k in _places(op, varying):
        yield _elementwise(op, k, varying, analysis)


def _mul(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    for k in _places(op, varying):
        yield _elementwise(op, k, varying, analysis, op.inputs[1 - k])


def _div(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    (reciprocal,) = analysis.graph.apply(lambda a: 1 / a, op.inputs[1])
    yield _elementwise(op, 0, varying, analysis, reciprocal)


def _select(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    which = op.inputs[0]
    for k in _places(op, varying):
        if which.dtype == bool:
            (mask,) = [which] if k == 2 else analysis.graph.apply(lambda a: ~a, which)
        else:
            (mask,) = analysis.graph.apply(lambda a, case=k - 1: a == case, which)
        yield _elementwise(op, k, varying, analysis, mask)


def _reduce_sum(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    (operand,) = op.inputs
    rows = np.expand_dims(numbered(op.outputs[0].shape), tuple(op.params["axes"]))
    mask = varying[operand]
    yield Partials(operand, np.broadcast_to(rows, operand.shape)[mask], np.flatnonzero(mask))


def _cumsum(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    (operand,), axis = op.inputs, op.params["axis"]
    length = operand.shape[axis]
    check_size(operand.size * (length + 1) / 2, analysis.most_entries)
    lines = np.moveaxis(numbered(operand.shape), axis, -1)
    rows, columns = (np.triu_indices if op.params["reverse"] else np.tril_indices)(length)
    yield Partials(operand, lines[..., rows].ravel(), lines[..., columns].ravel())


def _window_sum(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    yield Partials(op.inputs[0], *products.window_sum(op, analysis.most_entries)[:2])


def _scatter_add(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    operand, indices, updates = op.inputs
    if operand in varying:
        yield _elementwise(op, 0, varying, analysis)
    at = scatter_targets(op.params, operand.shape, analysis.facts.value(indices), updates.shape)
    sign = -1.0 if op.name == "scatter-sub" else 1.0
    yield Partials(updates, at[at >= 0], np.flatnonzero(at >= 0), sign)


def _bilinear(op: Operation, varying: Varying, analysis: Analysis) -> Iterator[Partials]:
    _, facts, most_entries = analysis
    pair = op.inputs[0], op.inputs[-1]
    for k in (k for k in (0, 1) if pair[k] in varying):
        left, right = (varying[e] if j == k else facts.mask(e) for j, e in enumerate(pair))
        if op.name == "conv_general_dilated":
            terms = products.convolution(op, most_entries)
            live = left.ravel()[terms[1]] & right.ravel()[terms[2]]
            rows, *at = (each[live] for each in terms)
        else:
            rows, *at = products.contraction(op, left, right, facts, most_entries)
        yield Partials(pair[k], rows, at[k], 1.0, pair[1 - k], at[1 - k])


_RULES: dict[str, Callable[[Operation, Varying, Analysis], Iterator[Partials]]] = {
    "add": _add,
    "add_any": _add,
    "bcoo_dot_general": _bilinear,
    "bcsr_dot_general": _bilinear,
    "conv_general_dilated": _bilinear,
    "convert_element_type": _add,
    "cumsum": _cumsum,
    "div": _div,
    "dot_general": _bilinear,
    "mul": _mul,
    "neg": _add,
    "reduce_sum": _reduce_sum,
    "reduce_window_sum": _window_sum,
    "scatter-add": _scatter_add,
    "scatter-sub": _scatter_add,
    "select_n": _select,
    "sub": _add,
}
# The inputs that a rule must know.
_INDICES = dict.fromkeys(
    ["bcoo_dot_general", "bcsr_dot_general", "scatter-add", "scatter-sub"], slice(1, -1)
)
