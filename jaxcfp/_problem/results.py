"""What solves return."""

import enum
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcfp._core.checks import is_traced
from jaxcfp._core.pytree import Layout, Node, PyTree

# A memory begins with this mark, the dual residual and the gap. The mark is negated if nothing
# else is of use. That of release 0.2 has none.
_MARK, _RESIDUALS = 1234567 / 2**70, 3


class Status(enum.IntEnum):
    """How a solve ended. The first two and the last are verdicts."""

    FEASIBLE = 0
    INFEASIBLE = 1
    STALLED = 2
    MAX_STEPS = 3
    NONFINITE = 4
    NONCONVEX = 5
    UNBOUNDED = 6


def is_decided(status: Array) -> Array:
    return (
        (status == Status.FEASIBLE) | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    )


class Certificate(Node):
    """Every feasible z, flattened, has normal·z + offset ≤ 0.

    `multipliers` has one weight per constraint, and the large ones mark the conflict. No feasible
    point lies within `radius` of the solution's x; it is infinite when the box is excluded.
    """

    normal: Array
    offset: Array
    multipliers: Array
    radius: Array


class Solution(Node):
    """The last iterate `x`, its `violation` max(0, maxᵢ fᵢ(x)), and how the solve ended."""

    x: PyTree
    status: Array
    violation: Array
    steps: Array
    certificate: Certificate

    def _without_rows(self) -> "Solution":
        proof = self.certificate
        return self._replace(certificate=proof._replace(multipliers=proof.multipliers[:0]))

    def __repr__(self) -> str:
        return _summary(self, "violation", "steps", "x")


class Optimum(Node):
    """What `minimize` found. FEASIBLE also promises that `x` is optimal.

    `value` is the objective at `x`. `multipliers` has one entry per value of the problem, and for
    a two-sided row it is positive when the upper side is active.
    """

    x: PyTree
    value: Array
    status: Array
    violation: Array
    steps: Array
    multipliers: Array
    certificate: Certificate
    # One vector, from `remembered`.
    _memory: Array

    @property
    def dual_residual(self) -> Array:
        """‖∇f + Σ yᵢ∇fᵢ‖∞ at x, as a share of its largest term."""
        return self._figure(1)

    @property
    def gap(self) -> Array:
        """The duality gap Σ yᵢ·slackᵢ, as a share of the objective's terms."""
        return self._figure(2)

    def _figure(self, place: int) -> Array:
        memory = jnp.asarray(self._memory)
        if memory.shape[-1] < _RESIDUALS:
            return jnp.full_like(self.value, jnp.nan)
        return jnp.where(jnp.abs(memory[..., 0]) == _MARK, memory[..., place], jnp.nan)

    def _recalled(self, like: Array) -> tuple[Array, Array]:
        """What a warm start needs, or zeros `like` it, and whether it was there."""
        if self._memory.shape != (_RESIDUALS + like.size,):
            return jnp.zeros_like(like), jnp.bool_(False)
        memory = jnp.asarray(self._memory, like.dtype)
        usable = (memory[0] == _MARK) & jnp.isfinite(memory[_RESIDUALS:]).all()
        return jnp.where(usable, memory[_RESIDUALS:], 0), usable

    def _without_rows(self) -> "Optimum":
        none = self.multipliers[:0]
        proof = self.certificate._replace(multipliers=none)
        return self._replace(multipliers=none, certificate=proof)

    def _resized(self, size: int) -> "Optimum":
        """With a memory of that size. If that is a change, only the residuals are kept."""
        if self._memory.size == size:
            return self
        residuals = self._memory[:_RESIDUALS].at[:1].set(-_MARK)
        return self._replace(
            _memory=jnp.concatenate([residuals, jnp.zeros(size, residuals.dtype)])[:size]
        )

    def __repr__(self) -> str:
        return _summary(self, "value", "violation", "steps", "x")


def remembered(dual_residual: Array, gap: Array, *for_warm_start: Array) -> Array:
    residuals = jnp.stack([jnp.full_like(gap, _MARK), dual_residual, gap])
    return jnp.concatenate([residuals, *for_warm_start])


class Minimax(Node):
    """The best point `x`, the envelope `value` there, and a `lower_bound` on the envelope."""

    x: PyTree
    value: Array
    lower_bound: Array
    status: Array

    def __repr__(self) -> str:
        return _summary(self, "value", "lower_bound", "x")


class Trace(Node):
    """A run of a fixed length. `envelope[k]` is f(xᵏ), and `path_length[k]` the way to xᵏ."""

    x: PyTree
    envelope: Array
    path_length: Array
    iterates: PyTree | None


def blank_solution(layout: Layout, constraints: int, members: int) -> Solution:
    """A batch of NumPy arrays, to be filled in."""
    zeros: Any = lambda *shape, dtype=layout.dtype: np.zeros((members, *shape), dtype)
    like = jax.eval_shape(layout.unflatten, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    x = jax.tree.map(lambda leaf: zeros(*leaf.shape, dtype=leaf.dtype), like)
    certificate = Certificate(zeros(layout.size), zeros(), zeros(constraints), zeros())
    return Solution(x, zeros(dtype=np.int32), zeros(), zeros(dtype=np.int32), certificate)


def _summary(result: Node, *fields: str) -> str:
    name, values = type(result).__name__, vars(result)
    is_known = lambda a: isinstance(a, jax.Array | np.ndarray) and not is_traced(a)
    if not all(map(is_known, jax.tree.leaves(result))) or not _is_status(values["status"]):
        return f"{name}({', '.join(f'{key}={value!r}' for key, value in values.items())})"
    status = np.asarray(values["status"])
    if status.ndim:
        counts = sorted(Counter(status.ravel().tolist()).items())
        tally = "".join(f", {count} {Status(code).name}" for code, count in counts)
        return f"{name}(batch of {' x '.join(map(str, status.shape))}{tally})"
    shown = ", ".join(f"{field}={_short(values[field])}" for field in fields)
    return f"{name}({Status(int(status)).name}, {shown})"


def _is_status(data: Array) -> bool:
    return data is not None and data.dtype.kind == "i" and np.isin(data, list(Status)).all().item()


def _short(tree: PyTree) -> str:
    number: Any = {"float_kind": lambda value: f"{value:.4g}"}
    show = lambda a: np.array2string(np.asarray(a), 200, threshold=8, formatter=number)
    return str(jax.tree.map(show, tree)).replace("'", "")
