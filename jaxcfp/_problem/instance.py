"""Constraints and a starting point, checked against each other and ready for `jit`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcfp._constraints.anchored import Sides
from jaxcfp._constraints.ball import Ball
from jaxcfp._constraints.base import Constraint, Traits, Usage
from jaxcfp._constraints.linear import Box
from jaxcfp._constraints.region import Region
from jaxcfp._core.checks import as_variable, stated_dtype
from jaxcfp._core.pytree import Layout, Node, PyTree, static
from jaxcfp._linalg.affine import AffineFunction
from jaxcfp._linalg.operator import Operator
from jaxcfp._linalg.sparse import Sparse
from jaxcfp._problem.flat import FlatProblem, box_of
from jaxcfp._problem.start import usable_start
from jaxcfp._reader.walk import MOST_HESSIAN_ENTRIES


class Instance(Node):
    """If it `is_confined`, the functions that may need it are evaluated only within the box."""

    constraints: tuple[Constraint, ...]
    x: PyTree
    layout: Layout = static()
    is_confined: bool = static(default=False)
    # The type of the user's data, if it has been widened.
    data_type: np.dtype | None = static(default=None)

    @classmethod
    def of(cls, constraints: Sequence[Constraint], x: PyTree, name: str) -> "Instance":
        """`name` is what the user calls x, which may be None."""
        x = None if x is None else as_variable(name, x)
        like = _infer_variable(constraints, name) if x is None else x
        _check_dimensions(constraints, like, None if x is None else name)

        def staged(dtype: np.dtype) -> Instance:
            layout = Layout.of(like, dtype)
            return cls(tuple(constraint._staged(layout) for constraint in constraints), x, layout)

        arrays = [a for a in jax.tree.leaves((constraints, x)) if hasattr(a, "dtype")]
        # Complex data has no say in the precision of a real x.
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(like)))
        stated = stated_dtype(arrays, is_complex)
        instance = staged(stated or np.dtype(jnp.result_type(float)))
        # What callables close over shows only now. It decides if nothing else has.
        found = stated or stated_dtype(instance, is_complex)
        return instance if found in (None, instance.layout.dtype) else staged(np.dtype(found))

    def confined(self, objectives: int = 0) -> "Instance":
        """For a solver that keeps to the constraints, which may then state each other's domains.

        The last so many are `objectives`, which state none.
        """
        if not any(each.needs_box for each in self.traits):
            return self
        pairs = list(zip(self.constraints, self.traits, strict=True))
        pairs = pairs[: len(pairs) - objectives]
        is_known = lambda t: t.bounds_eigenvalues or (t.linear and t.is_proved_affine)
        others = tuple(c for c, t in pairs if is_known(t) and not c._sides())
        region = Region(self.boxes, others, self.layout)
        if self.layout.complex_leaves:
            region = region._replace(boxes=region.stated_boxes(MOST_HESSIAN_ENTRIES))
        if not (region.boxes or any(t.bounds_eigenvalues for _, t in pairs)):
            return self
        constraints = tuple(constraint._within(region) for constraint in self.constraints)
        return self._replace(constraints=constraints, is_confined=bool(self.boxes))

    def widened(self) -> "Instance | None":
        constraints = tuple(constraint._widened() for constraint in self.constraints)
        if self.is_confined or any(constraint is None for constraint in constraints):
            return None
        layout = self.layout._replace(dtype=np.dtype(np.float64))
        return self._replace(constraints=constraints, layout=layout, data_type=self.layout.dtype)

    def with_rows(self) -> "Instance":
        """Itself, or if it has no constraint, one that holds everywhere."""
        return self if self.count else self._replace(constraints=(Box(-jnp.inf, jnp.inf),))

    @property
    def boxes(self) -> list[Sides]:
        return [sides for each in self.constraints if (sides := each._sides()) is not None]

    @property
    def domain(self) -> Sides | None:
        return box_of(self.constraints, self.layout) if self.is_confined else None

    @property
    def count(self) -> int:
        return sum(constraint._count(self.layout) for constraint in self.constraints)

    @property
    def traits(self) -> list[Traits]:
        return [constraint._traits() for constraint in self.constraints]

    @property
    def linear(self) -> bool:
        return all(each.linear for each in self.traits)

    def dense_bytes(self, side: int | None = None) -> int:
        """The size of a dense Jacobian and of a factor with `side` rows, by default square."""
        size = self.layout.size
        return (self.count + (size if side is None else side)) * size * self.layout.dtype.itemsize

    def dense_products(self, side: int | None = None) -> int:
        """The multiplications that it takes to form that factor."""
        size = self.layout.size
        return (
            self.dense_bytes(side) // self.layout.dtype.itemsize * (size if side is None else side)
        )

    @property
    def has_sparse_matrix(self) -> bool:
        """Whether some matrix is sparse or given as a function."""
        is_sparse = lambda node: isinstance(node, Sparse | Operator | AffineFunction)
        return any(map(is_sparse, jax.tree.leaves(self.constraints, is_leaf=is_sparse)))

    @property
    def looks_kinked(self) -> bool:
        return any(each.kinked for each in self.traits)

    @property
    def obstacle(self) -> str | None:
        """What keeps the splitting method from the problem, if anything does."""
        found = (f"constraint {i}: {t.obstacle}" for i, t in enumerate(self.traits) if t.obstacle)
        return next(found, None)

    @property
    def prefers_splitting(self) -> bool:
        return self.obstacle is None and any(each.has_sets for each in self.traits)

    def flat(self, usage: Usage) -> FlatProblem:
        return FlatProblem(self.constraints, self.layout, usage, self.domain, self.data_type)

    def start(self, problem: FlatProblem) -> Array:
        """The user's x, or else the middle of the box, unless some function is undefined there."""
        if self.x is not None:
            return self.layout.flatten(self.x)
        return self.usable(problem.default_start())

    def usable(self, x: Array) -> Array:
        """x or a start in its place, which has no derivative."""
        if not any(each.needs_box or each.has_domain for each in self.traits):
            return x
        fixed, given = lax.stop_gradient((self, x))
        found = usable_start(fixed.flat(Usage(all_gradients=False)), given)
        return jnp.where(found == given, x, found)


def _infer_variable(constraints: Sequence[Constraint], name: str) -> jax.ShapeDtypeStruct:
    if shapes := [constraint._shape() for constraint in constraints if constraint._dimension()]:
        is_complex = any(jnp.iscomplexobj(c.center) for c in constraints if isinstance(c, Ball))
        return jax.ShapeDtypeStruct(
            max(shapes, key=len), np.complex64 if is_complex else np.float32
        )
    raise ValueError(
        f"The constraints do not show how many variables there are. Pass {name}, "
        f"such as {name}=jnp.zeros(n)."
    )


def _check_dimensions(constraints: Sequence[Constraint], x: PyTree, name: str | None) -> None:
    layout = Layout.of(x, np.dtype(float))
    shapes = list(layout.shapes)
    if name is None:
        source = next(c._describe() for c in constraints if c._shape() == shapes[0])
    else:
        source = f"{name} has shape {shapes[0] if len(shapes) == 1 else shapes}"
    for constraint in constraints:
        constraint._require_fit(layout, source)
