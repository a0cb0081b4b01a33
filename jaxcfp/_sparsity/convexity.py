"""Finding the cuts that could leave a convex function convex only where their equations hold."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxcfp._sparsity.degrees import BILINEAR, Degrees
from jaxcfp._sparsity.errors import check_size
from jaxcfp._sparsity.forward import Jacobians
from jaxcfp._sparsity.graph import Expr, Operation, schedule
from jaxcfp._sparsity.indexing import numbered
from jaxcfp._sparsity.products import contraction
from jaxcfp._sparsity.rules import Analysis


def unsafe_cuts(
    outputs: Sequence[Expr],
    cuts: Collection[Expr],
    affine: Jacobians,
    degrees: Degrees,
    analysis: Analysis,
) -> set[Expr]:
    """Those that leave different variables in the two sides of a product, as in x·Aᵀ(Ax), or of a
    difference of quadratics, as in ‖x‖² − (Σx)²/n."""
    z = analysis.graph.z
    variables = {e: frozenset([e]) for e in (z, *cuts)}
    # The signs with which squares enter each quadratic. Unknown weights count as positive.
    signs: dict[Expr, set[int]] = {}
    unsafe: set[Expr] = set()
    for op in schedule(outputs, variables) if cuts else ():
        sides = [variables[e] for e in op.inputs if e in variables]
        if not sides:
            continue
        for output in op.outputs:
            variables.setdefault(output, frozenset().union(*sides))
        if op.name in ("mul", "dot_general") and all(e in affine for e in op.inputs):
            left, right = _multiplied_columns(op, affine, analysis)
            if np.union1d(left, right).max(initial=0) >= z.size and not np.array_equal(left, right):
                unsafe.update(*sides)
        elif op.name in BILINEAR and len(set(sides)) > 1:
            unsafe.update(*sides)
        if any(degrees(e) == 2 for e in op.outputs):
            signs.update(dict.fromkeys(op.outputs, found := _signs(op, signs, analysis)))
            squares = {variables[e] for e in op.inputs if e in signs}
            if op.name in ("add", "add_any", "sub") and len(found) > 1 and len(squares) > 1:
                unsafe.update(*squares)
    return unsafe - {z}


def _multiplied_columns(op: Operation, affine: Jacobians, analysis: Analysis) -> list[np.ndarray]:
    """For each side of a product, its variables that are multiplied by one of the other side."""
    masks = [(affine[e].row_terms > 0).reshape(e.shape) for e in op.inputs]
    if op.name == "mul":
        check_size(op.outputs[0].size, analysis.most_entries)
        both = masks[0] & masks[1]
        spread = lambda mask: np.broadcast_to(numbered(mask.shape), both.shape)[both]
        used = list(map(spread, masks))
    else:
        _, *used = contraction(op, masks[0], masks[1], analysis.facts, analysis.most_entries)
    columns = []
    for operand, at in zip(op.inputs, used, strict=True):
        rows, own = affine[operand].pattern
        columns.append(np.unique(own[np.bincount(at, minlength=operand.size)[rows] > 0]))
    return columns


def _signs(op: Operation, signs: dict[Expr, set[int]], analysis: Analysis) -> set[int]:
    scales = op.name in BILINEAR or op.name == "div"
    is_negative = lambda e: e.is_known and (analysis.facts.value(e) <= 0).all()
    is_negated = scales and any(map(is_negative, op.inputs))
    found = set()
    for k, operand in enumerate(op.inputs):
        flips = is_negated or (op.name, k) in (("neg", 0), ("sub", 1))
        found |= {-sign if flips else sign for sign in signs.get(operand, ())}
    return found or {1}
