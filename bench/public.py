"""Public test sets: Netlib's linear programs and SDPLIB's semidefinite ones."""

import csv
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench.contest import Timed, fastest, is_chosen, jitted_and_eager
from bench.harness import seconds, table, times, warmed


def rows_of(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


def loaded_highs(path: Path) -> Any:
    """A fresh HiGHS, with the problem but not its objective."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    count = highs.getNumCol()
    highs.changeColsCost(count, np.arange(count), np.zeros(count))
    return highs


def by_highs(path: Path) -> tuple[float, bool]:
    """Its time, and whether it decided."""
    highs = loaded_highs(path)
    taken, _ = seconds(highs.run)
    return taken, highs.getModelStatus().name.endswith(("Optimal", "Infeasible"))


class Polyhedron(NamedTuple):
    A: np.ndarray
    # The lower and upper bounds of x, and then those of Ax.
    bounds: tuple[np.ndarray, ...]

    @classmethod
    def read(cls, path: Path) -> "Polyhedron":
        lp = loaded_highs(path).getLp()
        columns, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
        A = sp.csc_matrix((columns.value_, columns.index_, columns.start_), shape).toarray()
        sides = lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
        return cls(A, tuple(map(np.array, sides)))

    def make(self, bounds: Any) -> tuple[cfp.Problem]:
        return (cfp.Problem(cfp.Box(*bounds[:2]), cfp.Slabs(self.A, *bounds[2:])),)

    def violation(self, x: np.ndarray) -> float:
        (lower, upper, row_lower, row_upper), rows = self.bounds, self.A @ x
        return np.concatenate([lower - x, x - upper, row_lower - rows, rows - row_upper]).max()


class Verdict(NamedTuple):
    status: str
    is_decided: bool
    is_wrong: bool
    ms: float
    # HiGHS's time over ours, if both decided and we are right.
    ratio: float | None


def netlib(folder: Path) -> None:
    verdicts, highs_ms = {"jitted": [], "eager": []}, []

    def judged(call: Timed, polyhedron: Polyhedron, published: str, peer: float | None) -> Verdict:
        status = cfp.Status(int(call.result.status))
        # One infeasible problem has points within the tolerance: both verdicts are true.
        wrong = {
            cfp.Status.FEASIBLE: not polyhedron.violation(np.asarray(call.result.x)) <= 1.001e-6,
            cfp.Status.INFEASIBLE: published != "infeasible",
        }.get(status)
        ratio = peer / call.seconds if peer and wrong is False else None
        return Verdict(status.name, wrong is not None, bool(wrong), 1e3 * call.seconds, ratio)

    def rows() -> Iterator[list[Any]]:
        for entry in rows_of(folder / "index.csv"):
            if not is_chosen(entry["name"]):
                continue
            path = next(folder.rglob(f"{entry['name']}.*"))
            polyhedron, (theirs, decided) = Polyhedron.read(path), fastest(partial(by_highs, path))
            jitted, eager = (
                judged(call, polyhedron, entry["class"], theirs if decided else None)
                for call in jitted_and_eager(cfp.solve, polyhedron.make, polyhedron.bounds)
            )
            verdicts["jitted"].append(jitted)
            verdicts["eager"].append(eager)
            highs_ms.append(1e3 * theirs)
            failed = "jaxcfp failed" if decided else "HiGHS failed"
            shape = " × ".join(map(str, polyhedron.A.shape))
            status = " / ".join(dict.fromkeys([jitted.status, eager.status]))
            speed = (
                jitted.ms,
                eager.ms,
                highs_ms[-1],
                times(jitted.ratio) if jitted.ratio else failed,
            )
            yield [entry["name"], shape, entry["class"], status, *speed]

    def summary(call: str) -> list[Any]:
        _, decided, wrong, ms, ratios = zip(*verdicts[call], strict=True)
        median = times(np.median(list(filter(None, ratios)))) if any(ratios) else ""
        return [call, len(ms), sum(decided), sum(wrong), np.median(ms), np.median(highs_ms), median]

    header = ["problem", "rows × columns", "published", "status", "jitted, ms", "eager, ms"]
    table("Netlib, one by one:", [*header, "HiGHS, ms", "HiGHS over jitted"], rows())
    header = ["call", "problems", "decided", "wrong", "median ms", "HiGHS, median ms"]
    table(
        "Netlib, default settings. The ratio is HiGHS's time over ours, where both decided.",
        [*header, "median ratio"],
        map(summary, verdicts) if highs_ms else [],
    )


def read_sdpa(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """The costs c, and for each block the stack of matrices F₀, F₁, …"""
    lines = [line for line in path.read_text().splitlines() if line.strip()[:1] not in '"*']
    fields = [re.sub(r"[,(){}]", " ", line).split() for line in lines]
    costs, sizes = np.array(fields[3], float), fields[2][: int(fields[1][0])]
    blocks = [np.zeros((len(costs) + 1, abs(int(size)), abs(int(size)))) for size in sizes]
    for *position, value in fields[4:]:
        matrix, block, i, j = map(int, position)
        blocks[block - 1][matrix, [i - 1, j - 1], [j - 1, i - 1]] = float(value)
    return costs, blocks


def negative_part(x: Any, stack: Any) -> Any:
    return cfp.kinks.max_eigenvalue(stack[0] - jnp.tensordot(x, stack[1:], 1))


def sdplib(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for entry in rows_of(folder / "optimal_values.csv"):
            name, published = entry["name"], entry["published_optimal_value"]
            costs, blocks = read_sdpa(next(folder.glob(f"{name}.*")))
            cones = [cfp.Function(negative_part, stack) for stack in blocks]
            cases = [("none", np.inf, "INFEASIBLE")]
            if published:
                best, tenth = float(published), abs(float(published)) / 10
                cases = [
                    ("10% above", best + tenth, "FEASIBLE"),
                    ("10% below", best - tenth, "INFEASIBLE"),
                ]
            for label, bound, expected in cases:
                call = partial(cfp.solve, cfp.Problem(*cones, cfp.Halfspaces(costs, bound)))
                taken, solution = seconds(warmed(call))
                status = cfp.Status(int(solution.status)).name
                yield [name, len(costs), label, expected, status, int(solution.steps), 1e3 * taken]

    header = ["problem", "variables", "bound on c·x", "expected", "status", "steps", "ms"]
    table("SDPLIB, as largest-eigenvalue callables:", header, rows())
