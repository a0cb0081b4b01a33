"""What follows from the known data: values, zeros, and where an entry is read from."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxcfp._sparsity.constants import folded
from jaxcfp._sparsity.errors import check_size
from jaxcfp._sparsity.graph import Expr, Operation, schedule
from jaxcfp._sparsity.indexing import index_operands, is_move, moved, numbered, scatter_targets

# Zero wherever their first input is.
_KEEP_ZEROS = frozenset(
    "abs convert_element_type div neg sign sqrt square stop_gradient".split()  # noqa: SIM905
)
_PRODUCTS = frozenset(["and", "mul"])
_SUMS = frozenset(["add", "add_any", "max", "min", "or", "sub"])
_OTHERS = frozenset(["dot_general", "integer_pow", "reduce_sum", "scatter-add", "select_n"])
_WITH_ZEROS = _KEEP_ZEROS | _PRODUCTS | _SUMS | _OTHERS
# The product of two patterns takes NumPy a tenth of a second for this many multiplications.
_MOST_MULTIPLICATIONS = 2**32
# An array that is worked out on the host, such as `jnp.eye(n)`, then takes at most half a gigabyte.
_LARGEST_CONSTANT = 2**26


class Facts:
    """Each is worked out when it is first asked for."""

    def __init__(self) -> None:
        self._values: dict[Expr, np.ndarray] = {}
        self._supports: dict[Expr, np.ndarray | None] = {}

    def value(self, expr: Expr) -> np.ndarray:
        """Of an expression that `is_known`."""
        if expr.op is None:
            return np.asarray(expr.constant).astype(expr.dtype, copy=False)
        for op in schedule([expr], self._values):
            check_size(max(e.size for e in op.outputs), _LARGEST_CONSTANT)
            results = folded(op, [self.value(e) for e in op.inputs])
            self._values.update(zip((e for e in op.outputs if e.is_known), results, strict=True))
        return self._values[expr]

    def support(self, expr: Expr) -> np.ndarray | None:
        """Where it may be nonzero, or None for everywhere."""
        if expr.op is None:
            return _unless_full(self.value(expr) != 0) if expr.is_known else expr.support
        for op in schedule([expr], self._supports, _inputs_with_zeros):
            self._supports.update(zip(op.outputs, self._supports_of(op), strict=True))
        return self._supports[expr]

    def mask(self, expr: Expr) -> np.ndarray:
        support = self.support(expr)
        return np.broadcast_to(True if support is None else support, expr.shape)

    def origins(self, op: Operation) -> tuple[list[np.ndarray], np.ndarray]:
        """Where the results of a move come from, and the number of each input's first entry.

        The entries of all inputs are numbered in turn, and a filler has the number −1.
        """
        starts = np.cumsum([0, *(e.size for e in op.inputs)])
        numbers = [numbered(e.shape, start) for e, start in zip(op.inputs, starts, strict=False)]
        return self._moved(op, numbers, -1), starts

    def located(self, expr: Expr, at: np.ndarray) -> tuple[Expr, np.ndarray]:
        """The earliest array, and the positions in it, that hold these entries of `expr`."""
        while (op := expr.op) is not None and not expr.is_known and len(at):
            first = op.inputs[0] if op.inputs else expr
            if op.name == "convert_element_type" and _widens(first, expr):
                expr = first
                continue
            if not is_move(op):
                break
            results, starts = self.origins(op)
            found = results[op.outputs.index(expr)].flat[at]
            low, high = np.searchsorted(starts, [found.min(), found.max()], "right") - 1
            if low != high or low < 0:
                break
            expr, at = op.inputs[low], found - starts[low]
        return expr, at

    def _moved(
        self, op: Operation, operands: Sequence[np.ndarray], filler: int
    ) -> list[np.ndarray]:
        indices = index_operands(op)
        given = [self.value(op.inputs[k]) if k in indices else a for k, a in enumerate(operands)]
        return moved(op, given, fill_value=filler)

    def _supports_of(self, op: Operation) -> list[np.ndarray | None]:
        if all(e.is_known for e in op.outputs):
            return [_unless_full(self.value(e) != 0) for e in op.outputs]
        is_huge = max(e.size for e in op.outputs) > _LARGEST_CONSTANT
        if is_huge or all(self.support(e) is None for e in _inputs_with_zeros(op)):
            return [None] * len(op.outputs)
        masks = [self.mask(e) for e in op.inputs]
        if is_move(op):
            return list(map(_unless_full, self._moved(op, masks, op.params.get("fill_value") != 0)))
        return [_unless_full(np.broadcast_to(self._combined(op, masks), op.outputs[0].shape))]

    def _combined(self, op: Operation, masks: list[np.ndarray]) -> np.ndarray | np.bool_ | bool:
        name, p = op.name, op.params
        if name in _KEEP_ZEROS or (name == "integer_pow" and p["y"] > 0):
            return masks[0]
        if name in _PRODUCTS:
            return masks[0] & masks[1]
        if name in _SUMS or name == "select_n":
            return functools.reduce(np.logical_or, masks[name == "select_n" :])
        if name == "reduce_sum":
            return masks[0].any(tuple(p["axes"]))
        if name == "scatter-add" and op.inputs[1].is_known:
            at = scatter_targets(p, masks[0].shape, self.value(op.inputs[1]), masks[2].shape)
            result = masks[0].flatten()
            result[at[(at >= 0) & masks[2].ravel()]] = True
            return result.reshape(masks[0].shape)
        if name == "dot_general" and not any(p["dimension_numbers"][1]):
            axes = p["dimension_numbers"][0]
            depth = np.prod([masks[0].shape[axis] for axis in axes[0]])
            if depth * op.outputs[0].size <= _MOST_MULTIPLICATIONS:
                left, right = (mask.astype(np.float32) for mask in masks)
                return np.tensordot(left, right, axes) > 0
        return True


def _inputs_with_zeros(op: Operation) -> Sequence[Expr]:
    has_rule = op.name in _WITH_ZEROS or is_move(op)
    return op.inputs if has_rule and not all(e.is_known for e in op.outputs) else ()


def _unless_full(mask: np.ndarray) -> np.ndarray | None:
    return None if mask.all() else np.asarray(mask, bool)


def _widens(old: Expr, new: Expr) -> bool:
    are_real = all(getattr(e.dtype, "kind", None) == "f" for e in (old, new))
    return are_real and old.dtype.itemsize <= new.dtype.itemsize
