"""Each kind of constraint with some of its values dropped by data, so that its shapes stay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._conflict.domains import Links, anchor_of
from jaxcfp._constraints.ball import Ball
from jaxcfp._constraints.base import Constraint
from jaxcfp._constraints.equal import Equal
from jaxcfp._constraints.function import FromProjection, Function
from jaxcfp._constraints.linear import Box, Halfspaces, Hyperplanes, Slabs, bound_matrix
from jaxcfp._constraints.preimage import Preimage
from jaxcfp._constraints.quadratic import Quadratics
from jaxcfp._constraints.regularized import Regularized
from jaxcfp._core.pytree import Layout
from jaxcfp._linalg.affine import AffineFunction

# From a mask of the values that are kept, to the constraint that has only those.
Keeping = Callable[[np.ndarray], Constraint]

# The fields that bound each built-in set, and the values at which they bound nothing.
_ABSENT: dict[type, dict[str, float]] = {
    Box: {"lower": -np.inf, "upper": np.inf},
    Slabs: {"lower": -np.inf, "upper": np.inf},
    Halfspaces: {"b": np.inf},
    Ball: {"radius": np.inf},
    Quadratics: {"c": -np.inf},
}


class Space(NamedTuple):
    """Where a constraint's variable lives: its layout, a flat start, and the boxes around it."""

    layout: Layout
    start: Array
    boxes: tuple[Constraint, ...] = ()


class _MaskedFunction(Function):
    """Its first two args are masks of its values and of its variables, and the third is an anchor.

    They are signs, since solvers compile again for new booleans.
    """

    __init__ = Function.__init__

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> Array:
        kept, live, anchor, *own = args
        x = x if live is None else jnp.where(live > 0, x, anchor)
        return jnp.where(kept > 0, super()._values(layout, x, tuple(own)), -jnp.inf)


class _MaskedProjection(FromProjection):
    __init__ = Function.__init__

    def _values(self, layout: Layout, x: Array, args: tuple[Any, ...]) -> Array:
        return jnp.where(args[0] > 0, super()._values(layout, x, args[1:]), x)


def keeping(given: Constraint, space: Space) -> Keeping:
    dtype = space.layout.dtype
    signs = lambda mask: np.where(mask, 1, -1).astype(dtype)
    if isinstance(given, Hyperplanes):
        return keeping(Slabs(given.A, given.b, given.b), space)
    if isinstance(given, Equal):
        flat = lambda *given_args: space.layout.flatten(given.map.fn(*given_args))
        return keeping(Preimage(Box(0, 0), flat, *given.map.args), space)
    if isinstance(given, Preimage | Regularized):
        inner = keeping(given.inner, _image(given, space) if isinstance(given, Preimage) else space)
        return lambda kept: given._replace(inner=inner(kept))
    if isinstance(given, FromProjection):
        return lambda kept: _MaskedProjection(given.fn, signs(kept[0]), *given.args)
    if isinstance(given, Function):
        staged = given._staged(space.layout)
        if not staged._traits().needs_box:
            return lambda kept: _MaskedFunction(given.fn, signs(kept), None, None, *given.args)
        # Variables that no kept value is linked to may lose their bounds, so it sees an anchor
        # in their place.
        links, anchor = Links.of(staged, space.layout), anchor_of(staged, *space)
        return lambda kept: _MaskedFunction(
            given.fn, signs(kept), signs(links.variables_of(kept)), anchor, *given.args
        )
    absent = _ABSENT[type(given)]
    bounds = {name: np.asarray(getattr(given, name), dtype).ravel() for name in absent}
    shape = () if isinstance(given, Ball) else -1
    return lambda kept: given._replace(
        **{name: np.where(kept, bounds[name], absent[name]).reshape(shape) for name in absent}
    )


def _image(given: Preimage, space: Space) -> Space:
    layout, staged = space.layout, given._staged(space.layout)
    assert isinstance(staged, Preimage)
    if isinstance(staged.map, AffineFunction):
        return Space(staged._image(layout), staged.map._flat(layout, space.start))
    return Space(staged._image(layout), bound_matrix(staged.map, layout).matvec(space.start))
