"""`conflict` on Chinneck's infeasible linear programs, beside HiGHS, and on a huge sparse one."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench.contest import is_chosen
from bench.harness import seconds, table, times, warmed
from bench.public import Polyhedron, loaded_highs, rows_of

# The elastic filter and then the deletion filter, which give an irreducible set.
IIS_STRATEGY = 6
MOST_SECONDS = 60.0


def is_feasible(path: Path, polyhedron: Polyhedron, kept: np.ndarray) -> bool | None:
    """By HiGHS, for a mask of the bounds and then the rows. None if it does not decide."""
    highs, (height, width) = loaded_highs(path), polyhedron.A.shape
    masks = np.split(kept, [width])
    lower, upper, row_lower, row_upper = (
        np.where(masks[i // 2], side, np.inf if i % 2 else -np.inf)
        for i, side in enumerate(polyhedron.bounds)
    )
    highs.changeColsBounds(width, np.arange(width), lower, upper)
    highs.changeRowsBounds(height, np.arange(height), row_lower, row_upper)
    highs.run()
    return {"kOptimal": True, "kInfeasible": False}.get(highs.getModelStatus().name)


def is_confirmed(path: Path, polyhedron: Polyhedron, members: np.ndarray) -> bool:
    decide, places = partial(is_feasible, path, polyhedron), np.arange(members.size)
    return decide(members) is False and all(
        decide(members & (places != i)) for i in places[members]
    )


def by_highs(path: Path) -> tuple[float, int | None]:
    """Its time, and how many rows and bounds its conflict has."""
    import highspy

    highs = loaded_highs(path)
    highs.setOptionValue("iis_strategy", IIS_STRATEGY)
    highs.setOptionValue("iis_time_limit", MOST_SECONDS)
    taken, (status, found) = seconds(highs.getIis)
    free = (highspy.IisBoundStatus.kIisBoundStatusFree, highspy.IisBoundStatus.kIisBoundStatusNull)
    bounds = sum(int(each) not in map(int, free) for each in found.col_bound_)
    size = len(found.row_index_) + bounds
    return taken, size if size and status == highspy.HighsStatus.kOk else None


def netlib(folder: Path) -> None:
    sizes = []

    def rows() -> Iterator[list[Any]]:
        for entry in rows_of(folder / "index.csv"):
            if entry["class"] != "infeasible" or not is_chosen(entry["name"]):
                continue
            path = next(folder.rglob(f"{entry['name']}.*"))
            polyhedron, (theirs, their_size) = Polyhedron.read(path), by_highs(path)
            call = partial(cfp.conflict, *polyhedron.make(polyhedron.bounds))
            (first, found), (ours, _) = seconds(call), seconds(call)
            members, status = np.asarray(found.members), cfp.Status(int(found.status)).name
            confirmed = members.any() and is_confirmed(path, polyhedron, members)
            size = int(members.sum()) or status
            sizes.extend([(size, their_size)] * bool(their_size and members.any()))
            checks = ["yes" if each else "no" for each in (found.irreducible, confirmed)]
            yield [entry["name"], size, their_size or "failed", *checks, first, ours, theirs]
        if sizes:
            yield ["median, where both found one", *np.median(sizes, 0), *[""] * 5]

    header = ["problem", "members", "HiGHS's", "irreducible", "confirmed by HiGHS"]
    table("Conflicts:", [*header, "first call, s", "second, s", "HiGHS, s"], rows())


def planted(count: int, banded: bool, seed: int = 0) -> tuple[cfp.Problem, np.ndarray]:
    """Rows of four entries that hold at a point, and three among them that sum to 0 ≤ −1."""
    generator, size = np.random.default_rng(seed), count // 2
    columns = generator.integers(0, 8 if banded else size, (count, 4))
    columns = (columns + banded * (np.arange(count) // 2)[:, None]) % size
    entries = generator.normal(size=4 * count), (np.arange(4 * count) // 4, columns.ravel())
    A = sp.lil_array(sp.coo_array(entries, (count, size)))
    members = generator.integers(count - 3) + np.arange(3)
    A[members[2:]] = -A[members[:1]] - A[members[1:2]]
    A, slacks = sp.csr_array(A), generator.uniform(1, 2, count)
    slacks[members] = -1 / 3
    return cfp.Problem(cfp.Halfspaces(A, A @ generator.normal(size=size) + slacks)), members


def among_many() -> None:
    def rows() -> Iterator[list[Any]]:
        for words, banded in (("scattered", False), ("banded", True)):
            problem, members = planted(100_000, banded)
            (once, _), (taken, found) = (
                seconds(warmed(partial(call, problem))) for call in (cfp.solve, cfp.conflict)
            )
            is_right = np.array_equal(np.flatnonzero(found.members), members) and found.irreducible
            yield [words, "yes" if is_right else "no", once, taken, times(taken / once)]

    header = ["entries", "found", "`solve`, s", "`conflict`, s", "its cost"]
    table("Three clashing rows among 100,000 sparse ones:", header, rows())
