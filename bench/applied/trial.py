"""Run the library on cases, and count what the judge or central differences find wrong."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench.applied.family import Case, Data
from bench.applied.judge import Judge

FEASIBLE, INFEASIBLE = cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE
FAULTS = ("wrong", "undecided", "NaN", "off", "blurred")


class Demands(NamedTuple):
    """Errors are relative to the size of x, or of its derivative. `step` is that of differences."""

    tol: float
    point: float
    gradient: float
    step: float


# float32 cannot see a kink that lies within its rounding, so its differences must reach farther.
DEMANDS = {np.float64: Demands(1e-6, 1e-4, 1e-4, 1e-6), np.float32: Demands(1e-4, 2e-3, 1e-2, 1e-4)}


class Trial:
    """Findings are counted by name, and `faults` lists the last run's bad ones by case."""

    def __init__(self, family: Any, make: Callable[[Data], cfp.Problem]) -> None:
        self.family, self.faults = family, list[tuple[str, int]]()
        self.solve = jax.jit(lambda data: cfp.solve(make(data), data["point"]))
        self.minimax = jax.jit(lambda data: cfp.minimax(make(data), data["point"]))

        objective = family.objective

        def project(data: Data, tol: Any, size: Any) -> tuple[Any, Any]:
            solution = cfp.project(make(data), data["point"], tol=tol)
            return solution.x.ravel(), solution

        def minimize(data: Data, tol: Any, size: Any) -> tuple[Any, Any]:
            cost = lambda x: objective.for_jax(x, data["point"])
            best = cfp.minimize(cost, make(data), jnp.zeros_like(data["point"]), tol=tol)
            length = best.value[None] / size ** (objective.power - 1)
            return (jnp.append(best.x, length) if objective.has_one_minimiser else length), best

        self.project, self.minimize = _with_gradient(project), _with_gradient(minimize)

    def run(self, cases: list[Case], dtype: Any, calls: tuple[str, ...]) -> Counter[str]:
        counts, self.faults = Counter[str](), []
        for index, case in enumerate(cases):
            judge = _judge(self.family, case)
            data = jax.tree.map(lambda a: a.astype(dtype), case.data)
            for call in calls:
                findings = getattr(self, f"_check_{call}")(case, data, judge, DEMANDS[dtype])
                counts.update(findings)
                self.faults += [(f"{call}: {f}", index) for f in findings if f in FAULTS]
        return counts

    def _check_solve(self, case: Case, data: Data, judge: Judge, demands: Demands) -> list[str]:
        return _verdict(self.solve(data), judge, demands)

    def _check_minimax(self, case: Case, data: Data, judge: Judge, demands: Demands) -> list[str]:
        result = self.minimax(data)
        findings, x = _verdict(result, judge, demands), np.asarray(result.x)
        slack = demands.tol + 50 * judge.rounding(x)
        off = result.lower_bound > judge.least_envelope + 1e-9 + judge.rounding(x)
        off |= "decided" in findings and judge.envelope(x) > judge.least_envelope + slack
        return findings + ["wrong"] * bool(off and "wrong" not in findings)

    def _check_project(self, case: Case, data: Data, judge: Judge, demands: Demands) -> list[str]:
        truth = judge.nearest, judge.refutes_nearest
        return _check_layer(self.project, *truth, case, data, judge, demands)

    def _check_minimize(self, case: Case, data: Data, judge: Judge, demands: Demands) -> list[str]:
        truth = judge.cheapest, judge.refutes_optimum
        return _check_layer(self.minimize, *truth, case, data, judge, demands)


def _weights(outputs: Any) -> np.ndarray:
    return np.random.default_rng(0).normal(size=outputs.shape).astype(np.float32)


def _with_gradient(layer: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
    """`layer` gives outputs and a result. This adds the gradient of a weighted sum of the first."""

    def loss(data: Data, *settings: Any) -> Any:
        outputs, result = layer(data, *settings)
        return _weights(outputs) @ outputs, (outputs, result)

    return jax.jit(jax.grad(loss, has_aux=True))


def _check_layer(
    layer: Any, x: Any, refutes: Any, case: Case, data: Data, judge: Judge, demands: Demands
) -> list[str]:
    """`x` is the judge's solution. Only if its rows round by more than `tol` is that raised."""
    number = data["point"].dtype.type
    tol = max(demands.tol, judge.least_tol(x, number))
    raised, demands = ["raised"] * int(tol > demands.tol), demands._replace(tol=tol)
    gradient, (outputs, result) = layer(data, number(demands.tol), number(judge.size))
    findings = _verdict(result, judge, demands) + raised
    if result.status != FEASIBLE:
        return findings
    if refutes(np.asarray(result.x), demands.point):
        return [*findings, "wrong"]
    slope = _differences(layer, case, demands.step, judge.size)
    if slope is None:
        return findings
    ours, weights = _along(gradient, case), _weights(outputs).astype(float)
    size = max(np.linalg.norm(slope), 0.1 * np.linalg.norm(case.change["point"]))
    error = abs(ours - weights @ slope)
    if not error > demands.gradient * size:
        return [*findings, "gradient", *["NaN"] * int(np.isnan(ours))]
    # Long differences can step over a kink on either side, and still agree with each other.
    finer = _differences(layer, case, DEMANDS[np.float64].step, judge.size)
    if finer is not None and abs(ours - weights @ finer) <= demands.gradient * size:
        return [*findings, "gradient"]
    blurred = number == np.float32 and _blur(layer, case, judge.size) > error / 2
    return [*findings, "gradient", "blurred" if blurred else "off"]


def _along(gradient: Data, case: Case) -> float:
    return sum(np.vdot(gradient[name], case.change[name]) for name in gradient)


def _blur(layer: Any, case: Case, size: float) -> float:
    """How far the float64 derivative moves when the data does, by ten float32 roundings."""
    generator, slopes = np.random.default_rng(0), []
    for share in [0] + [10 * np.finfo(np.float32).eps] * 8:
        moved = {k: a + share * a * generator.normal(size=a.shape) for k, a in case.data.items()}
        gradient, (_, result) = layer(moved, np.float64(1e-8), np.float64(size))
        if result.status == FEASIBLE:
            slopes.append(_along(gradient, case))
    return np.ptp(slopes) if slopes else 0.0


def _differences(layer: Any, case: Case, step: float, size: float) -> np.ndarray | None:
    """In float64, the outputs' derivative along the case's change, if both sides agree on one."""
    moved = lambda t: jax.tree.map(lambda a, d: a + t * d, *case)
    settings = np.float64(1e-10 * max(size, 1)), np.float64(size)
    outputs, results = zip(*(layer(moved(t), *settings)[1] for t in (-step, 0, step)), strict=True)
    if any(result.status != FEASIBLE for result in results):
        return None
    before, after = np.diff(outputs, axis=0) / step
    size = max(np.linalg.norm(after), 0.1 * np.linalg.norm(case.change["point"]))
    return (before + after) / 2 if np.linalg.norm(after - before) < 50 * step * size else None


def _verdict(result: Any, judge: Judge, demands: Demands) -> list[str]:
    if result.status == FEASIBLE:
        return ["decided"] + ["wrong"] * int(judge.refutes_point(np.asarray(result.x), demands.tol))
    if result.status == INFEASIBLE:
        return ["decided", "empty"] + ["wrong"] * int(judge.refutes_proof())
    if result.status == cfp.Status.UNBOUNDED:  # No family has such a problem.
        return ["decided", "wrong"]
    return ["undecided"]


_judges: dict[int, tuple[Case, Judge]] = {}


def _judge(family: Any, case: Case) -> Judge:
    """One for both precisions, since its answers take longer than ours."""
    if id(case) not in _judges:
        _judges[id(case)] = case, Judge(family, case.data)
    return _judges[id(case)][1]
