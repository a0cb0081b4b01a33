"""From a convex value to terms: maps of x and of extra variables, each with a simple set.

A sum of atoms is one `Sublevel`, and a maximum is its rows. Only nestings need extra variables.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcfp._reader import values
from jaxcfp._reader.ordered import dilated
from jaxcfp._reader.sums import atoms_under, replaced, weighted_by_data, weights_in
from jaxcfp._reader.values import (
    Atom,
    InCone,
    Value,
    added,
    ancestors,
    constant,
    joined,
    negated,
    reshaped,
    rising,
    variable,
)
from jaxcfp._reader.walk import Walk
from jaxcfp._sets.base import SimpleSet
from jaxcfp._sets.cones import Cones, triple
from jaxcfp._sets.intervals import Intervals
from jaxcfp._sets.lifts import Entrywise
from jaxcfp._sets.objective_term import ObjectiveTerm
from jaxcfp._sets.penalties import Abs, Hinge, NegativeEntropy
from jaxcfp._sets.spectra import Eigenvalues, SingularValues
from jaxcfp._sets.spectral_bounds import SpectralBounds
from jaxcfp._sets.sublevel import Part, Sublevel


class Owner(NamedTuple):
    """The stretch of the function's values that some rows serve, each with its own share."""

    start: int
    size: int


class TermRecipe(NamedTuple):
    """A term: its map's `entries`, and its set as `make` builds it from the `settings`.

    Its duals, divided by `weights` if there are any, are multipliers. If it has an extra variable
    to serve, it has no owner. `floor` gives values that its rows cannot fall below.
    """

    words: str
    entries: list[Value]
    settings: list[Value]
    make: Callable[..., SimpleSet]
    owner: Owner | None
    weights: Value | None = None
    floor: Value | None = None
    # Whether the last of its entries are the levels of a sum.
    has_levels: bool = False
    # Whether its one entry is rows that are at most zero.
    is_rows: bool = False
    # Whether it only keeps a margin inside a domain, for the methods that have no barrier.
    is_margin: bool = False
    # For a sum, the weights of its first entries, where those depend on data.
    coefficients: Sequence[Value | None] = ()


class Lowering:
    """The terms of root ≤ 0. If it is `minimized` instead, `smooth` is the part without terms.

    `meanings` has the value that an extra variable takes at its best, if it has one.
    """

    def __init__(self, walk: Walk, root: Value, minimized: bool = False) -> None:
        self.walk, self.smooth = walk, None
        self.plans: list[TermRecipe] = []
        self.constants: list[tuple[Value, Owner | None]] = []
        self.stand_ins: dict[Value, Value] = {}
        self.meanings: dict[Value, Value] = dict(walk.optima)
        self._weighted: set[Value] = set()
        self._waiting: list[tuple[Value, Owner | None]] = []
        root = self._with_levels(root)
        if minimized:
            summed, weights, self.smooth = self._split(root, atoms_under(root, optional=False)[0])
            if summed:
                self._bound_sum(summed, weights, None, None)
        else:
            self._waiting.append((root, Owner(0, root.size)))
        while self._waiting:
            self._bound(*self._waiting.pop(0))

    def variables(self) -> list[Value]:
        """The extra variables."""
        entries = [entry for plan in self.plans for entry in plan.entries]
        return self.extras_in([*entries, self.smooth] if self.smooth else entries)

    def extras_in(self, roots: Sequence[Value]) -> list[Value]:
        found = ancestors(roots, lambda value: value.varies)
        return [v for v in found if v.varies and not v.inputs and v is not self.walk.x]

    def is_of_x(self, value: Value) -> bool:
        """Whether each of its extra variables stands for a function of x."""
        stands = lambda extra: extra in self.meanings and self.is_of_x(self.meanings[extra])
        return all(map(stands, self.extras_in([value])))

    @property
    def has_cones(self) -> bool:
        return any(value.epigraph for value in self.meanings.values())

    def stand_in(self, value: Value) -> Value:
        """An extra variable that bounds a convex value from above, or a concave one from below."""
        if value.affine:
            return value
        if value not in self.stand_ins:
            bound, powers = variable(value.shape), value.powers
            self.stand_ins[value] = bound.but(powers=powers) if powers else bound
            self.meanings[bound] = value
            excess = added(value.but(powers=None) if powers else value, negated(bound))
            self._waiting.append((excess if value.convex else negated(excess), None))
        return self.stand_ins[value]

    def _with_levels(self, root: Value) -> Value:
        """With an extra variable for each value that has an epigraph, whose bounds become terms."""
        levels: dict[Value, Value] = {}
        for value in ancestors([root], lambda v: not v.affine):
            if value.epigraph:
                inputs = [self.stand_in(replaced(each, levels)) for each in value.inputs]
                levels[value] = variable(value.shape)
                self.meanings[levels[value]] = value
                self._keep_margin([inputs[i] for i in value.epigraph.domain if inputs[i].varies])
                for bound in value.epigraph.bounds(levels[value], *inputs):
                    if isinstance(bound, InCone):
                        self._in_cones(bound)
                    else:
                        self._waiting.append((self._with_levels(bound), None))
        return replaced(root, levels)

    def _keep_margin(self, arguments: list[Value]) -> None:
        """As a penalty on positive numbers does, also at weight 0."""
        if arguments:
            flat, number = joined([reshaped(v, (v.size,)) for v in arguments]), self.walk.number
            own = values.atom(Atom(Entrywise(), NegativeEntropy()), [flat], flat.shape)
            self._bound_sum([own], [number(0, flat.shape)], number(-1), None)
            self.plans[-1] = self.plans[-1]._replace(is_margin=True)

    def _in_cones(self, bound: InCone) -> None:
        shape, *parts = bound
        entries = rising(triple, parts, (*bound.u.shape, 3))
        self.plans.append(TermRecipe(shape.words, [entries], [], lambda: Cones(shape), None))

    def _bound(self, root: Value, owner: Owner | None) -> None:
        """Terms that hold where every entry of `root` is at most zero."""
        while (
            root.aligned
            and len(root.inputs) == 1
            and root.inputs[0].size == root.size
            and root.fn is not jnp.negative
        ):
            root = root.inputs[0]
        if not root.varies:
            self.constants.append((root, owner))
        elif root.joins and not root.affine and owner and owner.size == root.size:
            start = owner.start
            for piece in root.inputs:
                self._waiting.append((piece, Owner(start, piece.size)))
                start += piece.size
        elif root.size:
            atoms, curved = atoms_under(root, optional=True)
            if curved or not all(
                summable for v, summable in atoms.items() if v.atom and v.atom.optional
            ):
                atoms, _ = atoms_under(root, optional=False)
            self._bound_atoms(root, atoms, owner)

    def _split(
        self, root: Value, atoms: dict[Value, bool]
    ) -> tuple[list[Value], list[Value], Value]:
        """The atoms that it sums, their weights, and the smooth rest."""
        summed = [v for v, summable in atoms.items() if summable and v.atom and v.atom.penalty]
        self._weighted |= weighted_by_data(self.walk, root)
        changes = {
            v: self.walk.number(0, v.shape) if v in summed else self.stand_in(v) for v in atoms
        }
        return summed, weights_in(self.walk, root, changes, summed), replaced(root, changes)

    def _bound_atoms(self, root: Value, atoms: dict[Value, bool], owner: Owner | None) -> None:
        if len(atoms) == 1:
            ((only, summable),) = atoms.items()
            assert only.atom is not None
            has_rows = only.atom.penalty is None or (
                only.atom.lift == Entrywise() and only.atom.penalty in (Abs(), Hinge())
            )
            if summable and only.size == root.size and has_rows:
                rest = reshaped(replaced(root, {only: self.walk.number(0, only.shape)}), only.shape)
                (weight,) = weights_in(self.walk, root, {}, [only])
                return self._bound_each(only, weight, rest, owner)
        summed, weights, rest = self._split(root, atoms)
        if summed:
            self._bound_sum(summed, weights, rest, owner)
        else:
            make = lambda zero: Intervals(zero - jnp.inf, zero)
            words = "affine rows" if rest.affine else "smooth rows"
            zero = self.walk.number(0)
            self.plans.append(TermRecipe(words, [rest], [zero], make, owner, is_rows=True))

    def _bound_each(self, atom: Value, weights: Value, rest: Value, owner: Owner | None) -> None:
        """weights·atom + rest ≤ 0, where the atom is the largest of several numbers."""
        assert atom.atom is not None
        (lift, penalty, _, flipped), (source,), rows = atom.atom, atom.inputs, atom.size
        wide = lambda v: reshaped(v, atom.shape + (1,) * (len(source.shape) - len(atom.shape)))
        scaled = lambda v: rising(jnp.multiply, (v, wide(weights)), v.shape, aligned=True)
        if not rest.varies and (lift.axes or penalty == Abs()):
            self._bound_by_constant(atom, weights, rest, owner)
        elif lift.axes:
            matrix = (
                dilated(source)
                if lift == SingularValues()
                else negated(source)
                if flipped
                else source
            )
            shift = lambda A, level: A + level * jnp.eye(A.shape[-1], dtype=A.dtype)
            rest = rest if rest.affine else self.stand_in(rest.but(convex=True))
            entries, shape = (
                rising(shift, (scaled(matrix), wide(rest)), matrix.shape),
                (rows, *matrix.shape[-2:]),
            )
            make = lambda zero: SpectralBounds(
                Eigenvalues(), shape, Intervals(zero - jnp.inf, zero)
            )
            self.plans.append(
                TermRecipe("a semidefinite cone", [entries], [self.walk.number(0)], make, owner)
            )
        else:
            self._waiting.append((added(scaled(source), wide(rest)), owner))
            if penalty is not None:
                other = rest if penalty == Hinge() else added(scaled(negated(source)), rest)
                self._waiting.append((other, owner))

    def _bound_by_constant(
        self, atom: Value, weights: Value, rest: Value, owner: Owner | None
    ) -> None:
        assert atom.atom is not None
        (lift, _, _, flipped), (source,) = atom.atom, atom.inputs
        is_size = lift != Eigenvalues()

        def make(weights: Array, rest: Array) -> SimpleSet:
            limit = jnp.where(
                weights > 0, -rest / jnp.where(weights > 0, weights, 1), jnp.inf
            ).ravel()
            limit = jnp.maximum(limit, 0) if is_size else limit
            limit, endless = (
                limit[:, None] if lift.axes else limit,
                jnp.full((), jnp.inf, limit.dtype),
            )
            bounds = Intervals(
                -limit if is_size or flipped else -endless, endless if flipped else limit
            )
            return (
                SpectralBounds(lift, (atom.size, *source.shape[-2:]), bounds, flipped)
                if lift.axes
                else bounds
            )

        lowest = lambda w, rest: jnp.where(is_size | (w == 0), rest, -jnp.inf)
        floor = constant(lowest, (weights, rest), atom.shape)
        words = {Entrywise(): "intervals", Eigenvalues(): "a semidefinite cone"}.get(
            lift, "a spectral-norm ball"
        )
        self.plans.append(TermRecipe(words, [source], [weights, rest], make, owner, weights, floor))

    def _bound_sum(
        self, atoms: list[Value], weights: list[Value], rest: Value | None, owner: Owner | None
    ) -> None:
        """Σ weights·atoms + rest ≤ 0. Without a rest, the sum is to be minimised."""
        rows, groups = rest.size if rest else 1, dict[Any, list[tuple[Value, Value]]]()
        for atom, own in zip(atoms, weights, strict=True):
            assert atom.atom is not None
            tail = atom.inputs[0].shape[len(atom.shape) :]
            groups.setdefault((*atom.atom[:2], tail), []).append((atom, own))

        def stacked(own: list[Value], tail: tuple[int, ...]) -> Value:
            pieces = [reshaped(v, (rows, v.size // rows // math.prod(tail), *tail)) for v in own]
            shape = (rows, sum(piece.shape[1] for piece in pieces), *tail)
            return (
                pieces[0]
                if len(pieces) == 1
                else rising(lambda *a: jnp.concatenate(a, axis=1), pieces, shape)
            )

        entries, settings, coefficients = [], [], []
        for (_, _, tail), members in groups.items():
            entries.append(stacked([self.stand_in(atom.inputs[0]) for atom, _ in members], tail))
            columns = zip(*([own, *atom.inputs[1:]] for atom, own in members), strict=True)
            arrays = [stacked(list(column), (1,)) for column in columns]
            settings.append(constant(lambda *given: given, arrays, ()))
            is_weighted = any(atom in self._weighted for atom, _ in members)
            coefficients.append(arrays[0] if is_weighted else None)

        def make(level: Array | None, *given: tuple[Array, ...]) -> Sublevel:
            each = zip(groups, entries, given, strict=True)
            parts = [Part(key[0], key[1], entry.shape, own[0], own[1:]) for key, entry, own in each]
            if rest is None:
                return ObjectiveTerm(parts, jnp.ones((), parts[0].coefficients.dtype))
            return Sublevel(parts, None if level is None else level.ravel())

        words = "a sublevel set of " + " and ".join(describe(*key[:2]) for key in groups)
        if rest is None or rest.varies:
            absent, level = constant(lambda: None, (), ()), [rest] if rest else []
            plan = TermRecipe(words, [*entries, *level], [absent, *settings], make, owner)
            plan = plan._replace(has_levels=bool(level))
        else:
            floor = constant(lambda *given: make(*given).floor(), [rest, *settings], (rows,))
            plan = TermRecipe(words, entries, [rest, *settings], make, owner, floor=floor)
        self.plans.append(plan._replace(coefficients=coefficients))


def describe(lift: Any, penalty: Any) -> str:
    special = {("Lengths", "Abs"): "ℓ₂ norms", ("SingularValues", "Abs"): "a nuclear norm"}
    special[("Eigenvalues", "NegativeLog")] = "a log-determinant"
    words = penalty.words + " of eigenvalues" * (
        isinstance(lift, Eigenvalues) and penalty.has_domain
    )
    return special.get((type(lift).__name__, type(penalty).__name__), words)
