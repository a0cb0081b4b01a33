"""`minimize` on public quadratic and semidefinite programs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxcfp as cfp
from bench.contest import COLUMNS, PEERS, Contest, is_chosen, ratios
from bench.harness import seconds, table, times
from bench.public import negative_part, read_sdpa, rows_of
from bench.quadratic_program import Program


def contests_in(folder: Path) -> Iterator[tuple[str, Contest]]:
    for entry in rows_of(folder / "index.csv"):
        if is_chosen(name := entry["name"]):
            yield name, Program.read(folder / f"{name}.npz").contest(float(entry["optimum"]))


def quadratic(folder: Path) -> None:
    outcomes = []

    def rows() -> Iterator[list[Any]]:
        for name, contest in contests_in(folder):
            outcomes.append(contest.run())
            shape = f"{len(contest.theta['row_lower'])} × {len(contest.theta['q'])}"
            yield [name, shape, *outcomes[-1].cells()]

    def summary(eagerly: bool) -> list[Any]:
        judged = [each.of_eager if eagerly else each.of_jitted for each in outcomes]
        counts = sum(each.is_right for each in judged), sum(each.is_wrong for each in judged)
        spread = lambda r: f"{' / '.join(map(times, np.quantile(r, [0, 0.5, 1])))} of {len(r)}"
        spreads = [spread(r) if (r := ratios(outcomes, peer, eagerly)) else "" for peer in PEERS]
        return ["eager" if eagerly else "jitted", len(outcomes), *counts, *spreads]

    title = "Quadratic programs, one by one, with each peer's time over our jitted one:"
    table(title, ["problem", "rows × columns", *COLUMNS], rows())
    table(
        "A peer's time over ours, where both found the optimum: least / median / most.",
        ["call", "problems", "at their optimum", "wrong", *PEERS],
        map(summary, (False, True)),
    )


def semidefinite(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for entry in rows_of(folder / "optimal_values.csv"):
            costs, blocks = read_sdpa(next(folder.glob(f"{entry['name']}.*")))
            problem = cfp.Problem(*(cfp.Function(negative_part, stack) for stack in blocks))
            objective = lambda x, costs=costs: costs @ x
            taken, found = seconds(partial(cfp.minimize, objective, problem, 0 * costs))
            best = entry["published_optimal_value"]
            error = f"{abs(found.value / float(best) - 1):.0e}" if best else ""
            status = cfp.Status(int(found.status)).name
            yield [entry["name"], status, int(found.steps), error, taken]

    header = ["problem", "status", "steps", "relative error", "seconds with compilation"]
    table("SDPLIB by `minimize`:", header, rows())
