"""The degree of each array as a polynomial in the variables, proved from the operations."""

import math
from collections.abc import Iterable

import numpy as np
from jax.extend.core import Literal

from jaxcfp._core.affinity import is_affine
from jaxcfp._core.primitives import has_known_parameters, keeps_digits
from jaxcfp._sparsity.facts import Facts
from jaxcfp._sparsity.graph import Expr, Operation, schedule

BILINEAR = frozenset(
    ["bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated", "dot_general", "mul"]
)
# A solver may work in float64 on functions that were traced in float32.
_COARSEST = np.float32


class Degrees:
    """0, 1, 2 or infinity. An input that is not `given` has degree 0."""

    def __init__(self, given: dict[Expr, float], facts: Facts) -> None:
        self._found, self._facts = dict(given), facts

    def __call__(self, expr: Expr) -> float:
        for op in schedule([expr], self._found):
            degree = self._of(op)
            for output in op.outputs:
                is_polynomial = degree <= 2 and keeps_digits(output.dtype, _COARSEST)
                self._found.setdefault(output, degree if is_polynomial or not degree else math.inf)
        return self._found.get(expr, 0)

    def highest(self, exprs: Iterable[Expr]) -> float:
        return max(map(self, exprs), default=0)

    def is_linear(self, op: Operation) -> bool:
        """Whether it is affine in those of its inputs that vary."""
        pairs = zip(op.action.invars, op.inputs, strict=True)
        varying = {v for v, e in pairs if self(e) and not isinstance(v, Literal)}
        return is_affine([op.action], varying, _COARSEST)

    def _of(self, op: Operation) -> float:
        degrees = [self._found.get(e, 0) for e in op.inputs]
        if not any(degrees) or self.is_linear(op):
            return max(degrees, default=0)
        if op.name in BILINEAR and has_known_parameters(op.action):
            return sum(degrees)
        exponent = self._exponent(op)
        return degrees[0] * exponent if exponent in (1, 2) else math.inf

    def _exponent(self, op: Operation) -> float | None:
        if op.name == "pow" and op.inputs[1].is_known:
            exponents = np.unique(self._facts.value(op.inputs[1]))
            return {1: 1, 2: 2}.get(exponents[0]) if len(exponents) == 1 else None
        return {"square": 2, "integer_pow": op.params.get("y")}.get(op.name)
