"""A conflict's members, in the user's terms."""

from typing import Any

import jax
import numpy as np

from jaxcfp._calls.problem import Problem
from jaxcfp._conflict.deletion import DeletionFilter
from jaxcfp._constraints.base import Constraint
from jaxcfp._constraints.equal import Equal
from jaxcfp._constraints.function import FromProjection, Function
from jaxcfp._constraints.linear import Box
from jaxcfp._constraints.preimage import Preimage
from jaxcfp._constraints.regularized import Regularized
from jaxcfp._core.pytree import Layout
from jaxcfp._core.traced import Traced

_MOST_LINES = 20
_SIDES = {1: "upper side", -1: "lower side"}


def diagnosis(problem: Problem, found: DeletionFilter) -> str:
    """A line for each member. Bounds that stay only for a domain come last."""
    subproblems, members = found.subproblems, np.flatnonzero(found.kept)
    layout, guards = subproblems.instance.layout, subproblems.guards(found.kept)
    is_held = found.untried
    title = lambda i: f"constraint {i} ({_name(problem.constraints[i])})"

    def line(member: int) -> str:
        i = int(np.searchsorted(subproblems.ends, member, "right")) - 1
        entry = _entry(problem.constraints[i], layout, member - subproblems.ends[i], "x")
        side = (
            subproblems.leaned_on(member, found.proof)
            if is_held[member]
            else found.needed.get(member, 0)
        )
        words = ", ".join(filter(None, [title(i), entry, _SIDES.get(side)]))
        if is_held[member]:
            return f"{words}: stays, since {title(guards[member])} may be undefined beyond it"
        if member in found.undecided:
            return f"{words}: may not be needed, but its trial was undecided"
        return words

    members = members[np.argsort(is_held[members], kind="stable")]
    lines = [line(int(member)) for member in members[:_MOST_LINES]]
    if left_out := len(members) - len(lines):
        lines.append(f"… and {left_out:,} more, which `members` marks")
    return "".join(f"\n  {each}" for each in lines)


def _name(constraint: Constraint) -> str:
    if isinstance(constraint, Regularized):
        return f"{_name(constraint.inner)}, regularized"
    if isinstance(constraint, Preimage):
        return f"Preimage of {_name(constraint.inner)}"
    kind = type(constraint).__name__
    if not isinstance(constraint, Function | Equal):
        return kind
    fn = constraint.map.fn if isinstance(constraint, Equal) else constraint.fn
    name = getattr(fn, "__name__", None) or getattr(getattr(fn, "func", type(fn)), "__name__", kind)
    return name if type(constraint) is Function else f"{kind} of {name}"


def _entry(constraint: Constraint, layout: Layout, index: int, variable: str) -> str:
    """Which of its values has that index. It is empty for a lone value."""
    if isinstance(constraint, Regularized):
        return _entry(constraint.inner, layout, index, variable)
    if isinstance(constraint, Box):
        return f"{variable}{_place(layout, index)}".strip()
    if isinstance(constraint, FromProjection):
        return ""
    if isinstance(constraint, Function):
        result = lambda x: constraint.fn(layout.unflatten(x), *constraint.args)
        like = Traced.of(constraint.fn, result, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
        place = _place(Layout.of(like.output, layout.dtype), index)
        return place and f"entry {place}"
    staged: Any = constraint._staged(layout)
    if isinstance(constraint, Preimage):
        return _entry(constraint.inner, staged._image(layout), index, "entry ")
    if isinstance(constraint, Equal):
        place = _place(staged.map._image(layout), index)
        return place and f"entry {place}"
    return f"row {index}" if staged._count(layout) > 1 else ""


def _place(layout: Layout, index: int) -> str:
    """The leaf and the indices of one entry of a flattened pytree."""
    sizes = layout.sizes
    leaf = int(np.searchsorted(np.cumsum(sizes), index, "right"))
    path, _ = jax.tree.leaves_with_path(layout.treedef.unflatten(sizes))[leaf]
    part, *indices = np.unravel_index(index - sum(sizes[:leaf]), (2, *layout.shapes[leaf]))
    place = jax.tree_util.keystr(path) + (str(list(map(int, indices))) if indices else "")
    return place + (".real", ".imag")[part] * (leaf in layout.complex_leaves)
