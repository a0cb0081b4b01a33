"""Constraints given as JAX functions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._constraints.base import Constraint, Rows, Traits, Usage
from jaxcfp._constraints.function_rows import DistanceRows
from jaxcfp._constraints.read_function import ReadFunction, one_mode_obstacle
from jaxcfp._core.pytree import Layout
from jaxcfp._core.traced import Traced
from jaxcfp._reader.fitting import read


class Function(Constraint):
    """fn(x, *args) ≤ 0, for a convex JAX function that returns a scalar or an array.

    `args` are pytree leaves, so new values of the same shape do not recompile.
    """

    fn: Callable[..., Any]
    args: tuple[Any, ...]

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        require_function(fn)
        self._assign(fn=fn, args=args)

    def _takes_complex(self) -> bool:
        return True

    @property
    def _name(self) -> str:
        return getattr(self.fn, "__name__", "the function")

    def _results(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> list[Array]:
        result, name = self.fn(layout.unflatten(x), *args), self._name
        if result is None:
            raise TypeError(f"The constraint {name} returned None. Return the value f(x).")
        parts = [jnp.asarray(part) for part in jax.tree.leaves(result)]
        if any(part.dtype == bool for part in parts):
            raise TypeError(
                f"The constraint {name} returned booleans. Return a value that must be at most "
                "zero: write `x - 1` for `x <= 1`."
            )
        return parts

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> Array:
        parts = self._results(layout, x, args)
        if any(jnp.iscomplexobj(part) for part in parts):
            raise TypeError(
                f"The constraint {self._name} returned complex values. Return real ones, by "
                "jnp.real or jnp.abs. For an equation, use Equal."
            )
        return layout.flatten(parts) if parts else x[:0]

    def _traced(self, layout: Layout) -> tuple[Traced, tuple[Any, ...]]:
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced, data = Traced.with_args(self.fn, partial(self._values, layout), x, self.args)
        return traced, (data,)

    def _staged(self, layout: Layout) -> Constraint:
        traced, args = self._traced(layout)
        return ReadFunction(traced, args, read(traced, args))


class FromProjection(Function):
    """x lies in the convex set onto which fn(x, *args) projects. Its value is the distance."""

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        super().__init__(fn, *args)

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> Array:
        parts = self._results(layout, x, args)
        if len(parts) == len(layout.shapes):
            # The nearest point may happen to be real.
            parts = [a + 0j if i in layout.complex_leaves else a for i, a in enumerate(parts)]
        nearest = layout.flatten(parts) if parts else x[:0]
        if nearest.shape != x.shape:
            raise ValueError(
                f"The projection returned shape {nearest.shape}, but x flattens to shape "
                f"{x.shape}. It must return the nearest point, shaped like x."
            )
        return nearest

    def _staged(self, layout: Layout) -> Constraint:
        traced, args = self._traced(layout)
        return self._replace(fn=traced, args=args)

    def _widened(self) -> Self | None:
        assert isinstance(self.fn, Traced)
        wide = self.fn.widened(self.args)
        return self._replace(fn=wide[0], args=wide[1]) if wide else None

    def _traits(self) -> Traits:
        assert isinstance(self.fn, Traced)
        name = self.fn.program.name
        obstacle = one_mode_obstacle(self.fn)
        words = f"the set that {name} projects onto"
        facts: dict[str, Any] = {"kinked": True, "has_sets": True, "inexact_normals": True}
        return Traits(words, obstacle, surely_convex=False, smooth=False, **facts)

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        assert isinstance(self.fn, Traced)
        return DistanceRows(self.fn, self.args, usage)


def as_constraint(name: str, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if callable(given) and not isinstance(given, type):
        return Function(given)
    cure = "Pass a function of x, or a constraint such as Halfspaces(A, b)."
    if isinstance(given, list | tuple):
        cure = "Unpack it: Problem(*constraints)."
    elif hasattr(given, "constraints"):
        cure = "Unpack it: Problem(*problem.constraints, ...)."
    raise TypeError(f"{name} is a {type(given).__name__}. {cure}")


def require_function(fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of x, not {type(fn).__name__}.")


def as_objective(objective: Any) -> Function:
    if type(objective) is Function:
        return objective
    if not callable(objective) or isinstance(objective, type):
        raise TypeError(
            f"objective is a {type(objective).__name__}. "
            "Pass a function of x, such as lambda x: c @ x."
        )
    return Function(objective)
