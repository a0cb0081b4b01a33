"""Affine maps given as functions of the user's variable."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.pytree import Layout, Node, PyTree
from jaxcfp._core.traced import Traced
from jaxcfp._linalg.linearity import is_proved_affine, is_seen_to_bend, shows_it_is_not_affine
from jaxcfp._linalg.matrices import Dense, Matrix
from jaxcfp._linalg.operator import Products

_MOST_DENSE_ENTRIES = 2**14


class AffineFunction(Node):
    """fn(x, *args), with a result of any structure."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]

    def _staged(self, layout: Layout, user: str) -> "AffineFunction":
        name = getattr(self.fn, "__name__", "the function")

        def result(x: Array, args: tuple[Any, ...]) -> PyTree:
            given = self.fn(layout.unflatten(x), *args)
            parts = [jnp.asarray(leaf) for leaf in jax.tree.leaves(given)]
            if not parts or any(part.dtype == bool for part in parts):
                raise TypeError(
                    f"The map {name} of {user} must return numbers. Write `x - 1` for `x == 1`."
                )
            return jax.tree.map(layout.cast, given)

        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced, data = Traced.with_args(self.fn, result, x, self.args)
        staged = AffineFunction(traced, (data,))
        if not staged._is_proved and (
            shows_it_is_not_affine(traced.program) or is_seen_to_bend(traced, (data,))
        ):
            raise ValueError(
                f"The map {name} of {user} is not affine, so its set need not be convex. Use only "
                "sums, products with data, and slices of x. For a convex f(x) <= 0, pass f itself."
            )
        return staged

    @property
    def _is_proved(self) -> bool:
        assert isinstance(self.fn, Traced)
        return is_proved_affine(self.fn.program)

    def _image(self, layout: Layout) -> Layout:
        assert isinstance(self.fn, Traced)
        return Layout.of(self.fn.output, layout.dtype)

    def _flat(self, layout: Layout, x: Array) -> Array:
        return layout.flatten(self.fn(x, *self.args))

    def _parts(self, layout: Layout) -> tuple[Matrix, Array]:
        if self._is_proved:
            return linear_part(lambda x: self._flat(layout, x), layout.size, layout.dtype)
        # Its values stay those of the user's code, which tests can then find not to be affine.
        offset = self._flat(layout, jnp.zeros(layout.size, layout.dtype))
        product, shape = lambda x: self._flat(layout, x) - offset, (offset.size, layout.size)
        return Products(product, shape, layout.dtype, is_proved=False), offset


def linear_part(fn: Callable[[Array], Array], size: int, dtype: np.dtype) -> tuple[Matrix, Array]:
    """A and b with fn(x) = Ax + b. Only a small A is formed."""
    origin = jnp.zeros(size, dtype)
    offset, linear = jax.linearize(fn, origin)
    if offset.size * size > _MOST_DENSE_ENTRIES:
        return Products(linear, (offset.size, size), dtype), offset
    if offset.size < size:
        with contextlib.suppress(ValueError):  # A `while_loop` has no reverse mode.
            return Dense(jax.jacrev(linear)(origin)), offset
    return Dense(jax.jacfwd(linear)(origin)), offset
