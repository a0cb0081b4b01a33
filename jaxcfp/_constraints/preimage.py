"""A constraint on an affine image of the variable."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcfp._constraints.base import Constraint, Rows, Tangent, Traits, Usage
from jaxcfp._constraints.function import as_constraint, require_function
from jaxcfp._constraints.linear import LinearRows, as_matrix, bound_matrix
from jaxcfp._core.pytree import Layout
from jaxcfp._linalg.affine import AffineFunction
from jaxcfp._linalg.matrices import Beside, Identity, Matrix, composed
from jaxcfp._linalg.operator import Operator
from jaxcfp._reader.walk import MOST_HESSIAN_ENTRIES
from jaxcfp._sets.terms import Map, Term, Written


class Preimage(Constraint):
    """The affine fn(x, *args) satisfies `constraint`, whose values it has.

    In place of `fn` it takes any matrix that `Halfspaces` takes.

    >>> rising = cfp.Problem(Preimage(cfp.Box(0, jnp.inf), jnp.diff))
    >>> print(cfp.project(rising, jnp.array([1.0, 3.0, 2.0])).x)
    [1.  2.5 2.5]
    """

    inner: Constraint
    map: Any

    def __init__(self, constraint: Any, fn: Any, *args: Any) -> None:
        if isinstance(fn, Constraint):
            raise TypeError(
                f"fn is a {type(fn).__name__}. Pass the constraint first, then the map."
            )
        if callable(fn) and not hasattr(fn, "shape"):
            require_function(fn)
            fn = AffineFunction(fn, args)
        elif args:
            raise TypeError("A matrix takes no args. Pass a function: lambda x, b: A @ x - b.")
        else:
            fn = as_matrix(fn)
        self._assign(inner=as_constraint("constraint", constraint), map=fn)

    def _traits(self) -> Traits:
        inner = self.inner._traits()
        return inner._replace(words=f"the preimage of {inner.words}").unless_linear(self.map)

    def _shape(self) -> tuple[int, ...]:
        return () if isinstance(self.map, AffineFunction) else self.map.shape[-1:]

    def _takes_complex(self) -> bool:
        return isinstance(self.map, AffineFunction)

    def _describe(self) -> str:
        return f"Preimage has A of shape {self.map.shape}"

    def _image(self, layout: Layout) -> Layout:
        if isinstance(self.map, AffineFunction):
            return self.map._image(layout)
        rows = self.map.shape[0] if len(self.map.shape) == 2 else 1
        return Layout.of(jax.ShapeDtypeStruct((rows,), layout.dtype), layout.dtype)

    def _count(self, layout: Layout) -> int:
        return self.inner._count(self._image(layout))

    def _staged(self, layout: Layout) -> Constraint:
        staged = self
        if isinstance(self.map, AffineFunction):
            staged = self._replace(map=self.map._staged(layout, "Preimage"))
        elif isinstance(self.map, Operator):
            staged = self._replace(map=self.map._staged(layout))
        image = staged._image(layout)
        shapes = image.shapes[0] if len(image.shapes) == 1 else list(image.shapes)
        self.inner._require_fit(image, f"the map of its Preimage gives shape {shapes}")
        return staged._replace(inner=self.inner._staged(image))

    def _written(self, layout: Layout) -> Written | None:
        if (inner := self.inner._written(self._image(layout))) is None:
            return None
        is_function, size = isinstance(self.map, AffineFunction), layout.size
        image: Any = (
            partial(self.map._flat, layout)
            if is_function
            else bound_matrix(self.map, layout).matvec
        )

        def pulled_back(own: Map) -> Map:
            pulled = Map.smooth(lambda z: own.value(jnp.concatenate([image(z[:size]), z[size:]])))
            return pulled._replace(reweighted=own.reweighted and pulled_back(own.reweighted))

        return inner._replace(terms=[t._replace(map=pulled_back(t.map)) for t in inner.terms])

    def _rows(self, layout: Layout, usage: Usage) -> Rows:
        if isinstance(self.map, AffineFunction):
            (matrix, offset), written = self.map._parts(layout), partial(self.map._flat, layout)
        else:
            matrix, written = bound_matrix(self.map, layout), None
            offset = jnp.zeros(matrix.shape[0], layout.dtype)
        inner = self.inner._rows(self._image(layout), usage)
        if not isinstance(inner, LinearRows):
            return _PreimageRows(inner, matrix, offset, written)
        moved = inner.matrix.matvec(offset)
        lower = inner.lower - moved if inner.two_sided else None
        product = written and (lambda x: inner.matrix.matvec(written(x)) - moved)
        return LinearRows(composed(inner.matrix, matrix), lower, inner.upper - moved, product)


class _PreimageRows(Rows):
    def __init__(self, inner: Rows, matrix: Matrix, offset: Array, written: Any) -> None:
        self.inner, self.matrix, self.offset, self.written = inner, matrix, offset, written
        self.image, self.absolute = Map.affine(matrix, offset), matrix.absolute()
        self.count, self.two_sided = inner.count, inner.two_sided
        self.is_callable, self.is_opaque = inner.is_callable, inner.is_opaque
        self.extras = inner.extras

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        return self.inner.evaluate(self.image.value(x))

    def as_written(self, x: Array) -> Array:
        return self.inner.as_written(self.image.value(x))

    def jacobian(self, x: Array, cache: Any) -> Matrix:
        return composed(self.inner.jacobian(self.image.value(x), cache), self.matrix)

    def gradient_norms(self, x: Array, cache: Any) -> Array:
        return self.jacobian(x, cache).exact_row_norms()

    def rough_norms(self, x: Array, cache: Any) -> Array:
        return self.jacobian(x, cache).row_norms()

    def tangent(self, x: Array, index: Array) -> Tangent:
        value, gradient, magnitude = self.inner.tangent(self.image.value(x), index)
        return Tangent(value, self.matrix.rmatvec(gradient), self.absolute.rmatvec(magnitude))

    def magnitudes(self, x: Array, cache: Any) -> Matrix:
        return composed(self.inner.magnitudes(self.image.value(x), cache), self.absolute)

    def hidden_magnitude(self) -> Array | float:
        return self.inner.hidden_magnitude() + jnp.abs(self.offset).max(initial=0)

    def curvature(self, x: Array, cache: Any, multipliers: Array) -> Array:
        inner = self.inner.curvature(self.image.value(x), cache, multipliers)
        return self._pulled_back(jnp.broadcast_to(inner, 2 * self.offset.shape))

    def _pulled_back(self, hessian: Array) -> Array:
        pulled = jax.vmap(self.matrix.rmatvec, out_axes=1)
        return pulled(pulled(hessian))

    def floor(self) -> Array | float:
        return self.inner.floor()

    def terms(self, x: Array) -> list[Term]:
        image = self.image
        if self.extras:
            both = Beside(self.matrix, Identity(self.extras, x.dtype))
            image = Map.affine(both, jnp.pad(self.offset, (0, self.extras)))
        return [t._replace(map=t.map.after(image)) for t in self.inner.terms(self.offset)]

    def terms_hold(self) -> Array | bool:
        return self.inner.terms_hold()

    def is_convex(self) -> Array | bool:
        return self.inner.is_convex() & self.matrix.is_proved

    def hessians(self, x: Array, weights: Array | None) -> Array | None:
        # Those of the inner rows may curve down only where the map does not reach.
        inner = self.inner.hessians(self.image.value(x), weights) if self.matrix.is_proved else None
        if inner is None or len(inner) * x.size**2 > MOST_HESSIAN_ENTRIES:
            return None
        return jax.vmap(self._pulled_back)(inner)

    def judged_values(self, x: Array) -> Array | None:
        return self.inner.judged_values(self.image.value(x))

    def other_values(self, x: Array) -> Array | None:
        image = (self.written or self.image.value)(x)
        other = self.inner.other_values(image)
        return self.inner.as_written(image) if other is None and self.written else other

    def arguments(self, x: Array, of_domain: bool) -> list[Array]:
        return self.inner.arguments(self.image.value(x), of_domain)
