"""Verdicts on the paper's problems, against Clarabel."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench import families, truth
from bench.families import Data
from bench.harness import race, seconds, table, times, warmed

KINDS = (None, 1.0, 1e-3, -1e-2)
TOLERANCES = {np.float64: 1e-6, np.float32: 1e-4}


def decide(data: Data, make: Any = Data.built_in) -> cfp.Solution:
    return cfp.sweep(make, data, progress=False)


def wrong_verdicts(data: Data, solutions: cfp.Solution, reached: np.ndarray) -> int:
    """`reached` is the envelope at Clarabel's best point for each member."""
    tol, wrong = TOLERANCES[data.U.dtype.type], 0
    status, x, proof = jax.device_get((solutions.status, solutions.x, solutions.certificate))
    for i, least in enumerate(reached):
        member = data.member(i)
        if status[i] == cfp.Status.FEASIBLE:
            # The promise is about the envelope in the working precision, which rounds this much.
            size = Data(*map(np.abs, member))._replace(b=-np.abs(member.b)).values(np.abs(x[i]))
            rounding = 2 * np.finfo(x.dtype).eps * np.abs(size)
            wrong += (member.values(x[i].astype(np.float64)) > tol + rounding).any()
        elif status[i] == cfp.Status.INFEASIBLE:
            excluded = truth.excludes_box(proof.normal[i], proof.offset[i], *member[:2])
            wrong += least <= 0 or not excluded
    return int(wrong)


def is_decided(status: Any) -> np.ndarray:
    return np.isin(status, [cfp.Status.FEASIBLE, cfp.Status.INFEASIBLE])


def mixed_batch(size: str, count: int) -> Data:
    """Equal shares of each kind, in numbers that both precisions hold exactly."""
    batches = [families.batch(size, count // 4, kind, seed) for seed, kind in enumerate(KINDS)]
    data = Data(*map(np.concatenate, zip(*batches, strict=True)))
    return data.astype(np.float32).astype(np.float64)


def accuracy() -> None:
    def rows() -> Iterator[list[Any]]:
        for size, count in (("small", 10_000), ("mid", 300)):
            data = mixed_batch(size, count)
            bound, reached = np.transpose(
                [truth.least_envelope(data.member(i)) for i in range(count)]
            )
            least = jax.vmap(lambda member: cfp.minimax(member.built_in()))(data)
            assert is_decided(least.status).all() and (least.lower_bound <= reached + 1e-9).all()
            error = float(np.maximum(least.value - bound, bound - least.value).max())
            for dtype in TOLERANCES:
                solutions = decide(data.astype(dtype))
                decided = f"{100 * is_decided(solutions.status).mean():.2f}%"
                wrong = wrong_verdicts(data.astype(dtype), solutions, reached)
                off = f"{error:.1e}" if dtype == np.float64 else ""
                yield [f"{count:,} {size}", dtype.__name__, decided, wrong, off]

    header = ["instances", "precision", "decided", "wrong", "largest `minimax` error"]
    table("Verdicts checked against Clarabel:", header, rows())


def clarabel_verdicts(programs: list[truth.Cones]) -> list[str]:
    n = programs[0].A.shape[1]
    P, q = sp.csc_matrix((n, n)), np.zeros(n)
    return [str(cones.solve(P, q, cones.A).status) for cones in programs]


def against_clarabel() -> None:
    def rows() -> Iterator[list[Any]]:
        for size, count, sample in (("mid", 1024, 16), ("small", 8192, 512)):
            for planted in (None, 1.0):
                data = families.batch(size, count, planted)
                programs = [truth.Cones.of(data.member(i)) for i in range(sample)]
                calls = [partial(clarabel_verdicts, programs), warmed(partial(decide, data))]
                calls.append(warmed(partial(decide, data, Data.as_callables)))
                (theirs, mine, called), (verdicts, *results) = race(*calls)
                for solutions in results:
                    assert is_decided(solutions.status).all()
                    feasible = solutions.status[:sample] == cfp.Status.FEASIBLE
                    np.testing.assert_array_equal(feasible, ["Solved" in v for v in verdicts])
                theirs, mine, called = (
                    1e6 * theirs / sample,
                    1e6 * mine / count,
                    1e6 * called / count,
                )
                name = f"{size}, {'planted' if planted else 'unplanted'}"
                yield [name, mine, theirs, times(theirs / mine), called, times(called / mine)]

    header = ["family", "`sweep`", "Clarabel", "ratio", "as callables", "their cost"]
    table("µs per verdict, one core:", header, rows())


def stragglers() -> None:
    jax.config.update("jax_enable_x64", False)
    solutions = cfp.sweep(families.sparse_corner, np.arange(4096), progress=False)
    steps, undecided = np.asarray(solutions.steps), int((~is_decided(solutions.status)).sum())
    table(
        "4,096 problems with 50 half-spaces and an ℓ₁ callable in 30-D, in float32:",
        ["undecided", "median steps", "over 100 steps", "most steps"],
        [[undecided, int(np.median(steps)), int((steps > 100).sum()), int(steps.max())]],
    )


def first_solve() -> None:
    """Run in a new process, with data from NumPy, so that nothing is compiled beforehand."""
    draw = partial(np.random.default_rng(0).uniform, -10, 10)
    roots, sides = draw((5, 3, 3)), np.sort(draw((2, 3)), axis=0)
    data = Data(
        *sides, roots @ roots.swapaxes(1, 2) / 30, draw((5, 3)), draw(5), draw((5, 3)), draw(5)
    )
    call = lambda: cfp.solve(data.built_in())
    (first, solution), (second, _) = seconds(call), seconds(call)
    assert is_decided(solution.status)
    table("`solve` on a small problem, seconds:", ["first call", "second call"], [[first, second]])
