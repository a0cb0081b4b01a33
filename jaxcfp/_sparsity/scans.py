"""A `scan` as the trajectories of its carries, and one `vmap` of its body over the stages."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcfp._core.primitives import scan_counts
from jaxcfp._sparsity.degrees import Degrees
from jaxcfp._sparsity.graph import Expr, Operation, evaluate, schedule
from jaxcfp._sparsity.rules import Analysis


class ScanBody:
    """The body in the graph, on placeholders that scans over the same arrays share."""

    def __init__(self, op: Operation, analysis: Analysis, degrees: Degrees) -> None:
        self.analysis, self.degrees, graph = analysis, degrees, analysis.graph
        self.length, self.reverse = op.params["length"], op.params["reverse"]
        constants, carried = scan_counts(op.action)
        stop = constants + carried
        fixed, starts = op.inputs[:constants], op.inputs[constants:stop]

        def placeholder(outer: Expr, role: Any, shape: Sequence[int]) -> Expr:
            return graph.shared((outer, role), lambda: Expr(shape, outer.dtype))

        self.starts = {
            placeholder(e, starts[:k].count(e), e.shape): e for k, e in enumerate(starts)
        }
        slices = [placeholder(e, "slice", e.shape[1:]) for e in op.inputs[stop:]]
        self.stacks = dict(zip(slices, op.inputs[stop:], strict=True))
        results = graph.inline(op.params["jaxpr"], [*fixed, *self.starts, *slices])
        self.next = dict(zip(self.starts, results, strict=False))
        self.emitted = results[carried:]
        # For each array that changes from stage to stage, the placeholders that it depends on.
        self.reads = {e: {e} for e in (*self.starts, *slices)}
        for inner in schedule(results, set(fixed)):
            if found := set().union(*(self.reads.get(e, ()) for e in inner.inputs)):
                self.reads.update(dict.fromkeys(inner.outputs, found))
        self.sums = [carry for carry in self.starts if self._is_sum(carry)]
        self.states = [carry for carry in self.starts if carry not in self.sums]

    def is_separable(self) -> bool:
        """Whether all carries but running sums are affine, and all stages fit in memory at once."""
        largest = max((e.size for e in self.reads), default=0)
        if not self.length or self.length * largest > self.analysis.most_entries:
            return False
        given = {e: self.degrees(outer) for e, outer in (self.stacks | self.starts).items()}
        given |= {e: self.degrees(e) for e in self._invariants(list(self.next.values()))}
        while True:
            degrees = Degrees(given, self.analysis.facts)
            raised = {c: degrees(self.next[c]) for c in self.states}
            raised = {c: degree for c, degree in raised.items() if degree > given[c]}
            if not raised:
                return all(given[carry] <= 1 for carry in self.states)
            given |= raised

    def separated(self, simplified: Callable[[Expr], Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
        """The scan's results, and for each trajectory what it equals by one step from itself."""
        graph = self.analysis.graph
        after = {carry: self._trajectory(carry, simplified) for carry in self.states}
        given = self.stacks | {carry: self._before(carry, after[carry]) for carry in self.states}
        looped = [carry for carry in self.states if self._feeding(carry)]
        steps = self._mapped([self.next[carry] for carry in looped], given)
        recurrences = {after[carry]: step for carry, step in zip(looped, steps, strict=True)}
        # A new state that is used again is read from its trajectory, which is sparser.
        given |= {self.next[carry]: after[carry] for carry in looped if self.next[carry].op}
        last = lambda stack: stack[0 if self.reverse else -1]
        finals = {carry: graph.apply(last, after[carry])[0] for carry in self.states}
        for carry in self.sums:
            (zeros,) = graph.apply(lambda a: jnp.zeros((self.length, *a.shape), a.dtype), carry)
            (terms,) = self._mapped([self.next[carry]], given | {carry: zeros})
            both = lambda a, b: (a + b.sum(0), a + lax.cumsum(b, 0, self.reverse))
            finals[carry], running = graph.apply(both, self.starts[carry], terms)
            given[carry] = self._before(carry, running)
        return [
            *map(finals.__getitem__, self.starts),
            *self._mapped(self.emitted, given),
        ], recurrences

    def _is_sum(self, carry: Expr) -> bool:
        """Whether each stage only adds to it, and no other carry reads it."""
        reads = lambda e: carry in self.reads.get(e, ())
        if not carry.is_inexact or any(reads(e) for c, e in self.next.items() if c is not carry):
            return False
        expr = self.next[carry]
        while (op := expr.op) and op.name in ("add", "add_any", "sub", "convert_element_type"):
            terms = list(filter(reads, op.inputs))
            if len(terms) != 1 or (op.name == "sub" and reads(op.inputs[1])):
                return False
            if (expr := terms[0]).dtype != carry.dtype:
                return False
        return expr is carry

    def _feeding(self, carry: Expr) -> list[Expr]:
        """The carries on whose earlier values it depends."""
        found: set[Expr] = set()
        pending = [carry]
        while pending:
            new = self.reads.get(self.next[pending.pop()], set()) & self.starts.keys() - found
            found |= new
            pending.extend(new)
        return [each for each in self.starts if each in found]

    def _invariants(self, roots: Sequence[Expr], given: Any = ()) -> list[Expr]:
        """What the roots are computed from, apart from placeholders."""
        needs = lambda op: [e for e in op.inputs if e in self.reads]
        order = schedule([e for e in roots if e in self.reads], given, needs)
        used = [*roots, *(e for op in order for e in op.inputs)]
        return [e for e in dict.fromkeys(used) if e not in self.reads]

    def _mapped(self, roots: Sequence[Expr], given: dict[Expr, Expr]) -> list[Expr]:
        """The roots at all stages, from some of the body's arrays at all stages."""
        invariants = self._invariants(roots, given)
        inputs = [*given, *invariants]
        stage = lambda *arrays: evaluate(roots, dict(zip(inputs, arrays, strict=True)))
        axes = (0,) * len(given) + (None,) * len(invariants)
        stages = jax.vmap(stage, axes, axis_size=self.length)
        return self.analysis.graph.apply(stages, *given.values(), *invariants) if roots else []

    def _before(self, carry: Expr, after: Expr) -> Expr:
        def shifted(start: Array, stack: Array) -> Array:
            parts = [stack[1:], start[None]] if self.reverse else [start[None], stack[:-1]]
            return jnp.concatenate(parts)

        return self.analysis.graph.apply(shifted, self.starts[carry], after)[0]

    def _trajectory(self, carry: Expr, simplified: Callable[[Expr], Expr]) -> Expr:
        """Its value after each stage, by a scan of only what it needs: a counter stays known."""
        if not self._feeding(carry):
            return self._mapped([self.next[carry]], self.stacks)[0]
        carries = list(dict.fromkeys([carry, *self._feeding(carry)]))
        roots = [self.next[each] for each in carries]
        slices = [e for e in self.stacks if any(e in self.reads.get(root, ()) for root in roots)]
        invariants = self._invariants(roots)

        def scan(*arrays: Array) -> Array:
            given = dict(zip([*carries, *slices, *invariants], arrays, strict=True))

            def stage(old: list[Array], own: list[Array]) -> tuple[list[Array], Array]:
                current = dict(zip([*carries, *slices], [*old, *own], strict=True))
                new = evaluate(roots, given | current)
                return new, new[0]

            start, stacks = [given[e] for e in carries], [given[e] for e in slices]
            return lax.scan(stage, start, stacks, self.length, self.reverse)[1]

        outer = [*map(self.starts.__getitem__, carries), *map(self.stacks.__getitem__, slices)]
        make = lambda: self.analysis.graph.apply(scan, *outer, *map(simplified, invariants))[0]
        key = (self.length, self.reverse, carry, frozenset(zip(carries, roots, strict=True)))
        return self.analysis.graph.shared(key, make)
