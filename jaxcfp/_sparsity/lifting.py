"""A function with auxiliary variables in place of the affine values that would cause fill."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcfp._core.pytree import PyTree
from jaxcfp._sparsity.cuts import chosen_cuts
from jaxcfp._sparsity.errors import analysing, check_size
from jaxcfp._sparsity.facts import Facts
from jaxcfp._sparsity.graph import Expr, ExprGraph, bound, evaluate
from jaxcfp._sparsity.knowledge import Knowledge
from jaxcfp._sparsity.rules import Analysis
from jaxcfp._sparsity.simplifier import Simplifier


@dataclasses.dataclass(frozen=True, eq=False)
class Lifted:
    """A function of [z, w], with `extra` entries in w, and each output's degree in z.

    Known zeros decide only where it is cut, so it is right for any values of the float data.
    """

    extra: int
    degrees: tuple[float, ...]
    _data: list[Expr]
    _z: Expr
    _outputs: list[Expr]
    _cuts: dict[Expr, Expr]

    def __call__(self, data: PyTree, zw: Array) -> tuple[list[Array], Array]:
        """The outputs, and affine equations. Where those are zero, nothing has changed."""
        given, start = bound(self._data, data), 0
        for expr in (self._z, *self._cuts):
            given[expr] = jnp.asarray(zw[start : start + expr.size], expr.dtype).reshape(expr.shape)
            start += expr.size
        results, count = evaluate([*self._outputs, *self._cuts.values()], given), len(self._outputs)
        return results[:count], self._flat(results[count:]) - zw[self._z.size :]

    def start(self, data: PyTree, z: Array) -> Array:
        """The w that solves the equations."""
        return self._flat(evaluate(list(self._cuts), bound([*self._data, self._z], (data, z))))

    def _flat(self, arrays: Sequence[Array]) -> Array:
        parts = [a.ravel().astype(self._z.dtype) for a in arrays]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self._z.dtype)


def lifted(
    fn: Callable[[Any, Array], Sequence[Array]],
    knowledge: Knowledge,
    size: int,
    dtype: Any,
    most_entries: int,
) -> Lifted:
    """Lift the vectors fn(data, z). Raises `TooDense` if a step would pass `most_entries`."""
    graph = ExprGraph(fn, knowledge, size, dtype)
    with analysing():
        check_size(size, most_entries)
        simplifier = Simplifier(Analysis(graph, Facts(), most_entries))
        outputs = list(map(simplifier, graph.results()))
        cuts = chosen_cuts(outputs, simplifier)
        extra, degrees = sum(e.size for e in cuts), tuple(map(simplifier.degrees, outputs))
        return Lifted(extra, degrees, graph.data, graph.z, outputs, cuts)
