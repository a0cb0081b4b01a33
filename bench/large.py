"""Sparse systems against SupPy, and sweeps of up to a million instances."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench import families
from bench.harness import peak_gigabytes, race, seconds, table, times, warmed

STOPPING = {"prox_tol": 1e-6, "del_prox_tol": -np.inf, "proximity_measures": ["max_norm"]}


def sparse_system(scale: int = 1, per_row: int = 20) -> tuple[Any, np.ndarray]:
    rows, columns, generator = 200_000 * scale, 50_000 * scale, np.random.default_rng(0)
    where = generator.integers(columns, size=per_row * rows, dtype=np.int32)
    starts = per_row * np.arange(rows + 1, dtype=np.int32)
    A = sp.csr_array((generator.normal(size=per_row * rows), where, starts), (rows, columns))
    A.sum_duplicates()
    return A, A @ generator.normal(size=columns) + generator.uniform(0, 0.1, rows)


def sparse() -> None:
    from suppy.feasibility import ExtrapolatedLandweberHalfspace as Landweber

    A, b = sparse_system()
    origin = np.zeros(A.shape[1])
    by_suppy = lambda peer: peer.solve(origin.copy(), max_iter=400, **STOPPING)
    peers = {r: Landweber(A, b, relaxation=r) for r in (1.0, 1.5, 1.6, 1.7, 1.8, 1.9)}
    for peer in peers.values():
        by_suppy(peer)
    best = min(peers, key=lambda relaxation: len(peers[relaxation].proximities))
    build = lambda: cfp.Problem(cfp.Halfspaces(A, b))
    calls = [warmed(partial(cfp.solve, build())), partial(by_suppy, peers[best]), build]
    (mine, theirs, *set_up), (solution, x, *_) = race(*calls, partial(Landweber, A, b), repeats=5)
    worst = lambda x: f"{max((A @ np.asarray(x) - b).max(), 0):.1e}"
    steps, ratio = len(peers[best].proximities) - 1, times(theirs / mine)
    table(
        "200,000 × 50,000 with 20 entries a row, to violation 1e-6:",
        ["solver", "set-up, s", "steps", "solve, s", "against `solve`", "violation"],
        [
            ["`solve`", set_up[0], int(solution.steps), mine, times(1), worst(solution.x)],
            [f"SupPy, relaxation {best}", set_up[1], steps, theirs, ratio, worst(x)],
        ],
    )


def growth() -> None:
    from suppy.feasibility import ExtrapolatedLandweberHalfspace as Landweber

    systems = {
        "the system above": sparse_system(),
        "ten times the entries a row": sparse_system(per_row=200),
        "ten times the rows and columns": sparse_system(scale=10),
    }
    calls, megabytes = [], []
    solve = jax.jit(lambda problem, steps: cfp.solve(problem, max_steps=steps, tol=0))
    for A, b in systems.values():
        problem, peer = cfp.Problem(cfp.Halfspaces(A, b)), Landweber(A, b)
        compiled = solve.lower(problem, 1).compile()
        usage = compiled.memory_analysis()
        megabytes.append((usage.argument_size_in_bytes + usage.temp_size_in_bytes) / 1e6)
        assert compiled(problem, 12).steps == 12
        peer_step = partial(lambda peer, size: peer.step(np.zeros(size)), peer, A.shape[1])
        calls += [partial(compiled, problem, 2), partial(compiled, problem, 12), peer_step]
    few, many, theirs = np.reshape(race(*calls)[0], (-1, 3)).T
    columns = 100 * (many - few), megabytes, 1000 * theirs
    table(
        "From 4 to 40 million nonzeros:",
        ["system", "ms per step", "growth", "memory, MB", "growth", "SupPy, ms per step", "growth"],
        [
            [name, *(cell for c in columns for cell in (c[i], times(c[i] / c[0])))]
            for i, name in enumerate(systems)
        ],
    )


def million() -> None:
    make = families.generator("small")

    def rows() -> Iterator[list[Any]]:
        # In full, since only a rare instance has the fallback compiled.
        cfp.sweep(make, families.keys(1_000_000), progress=False)
        for count in (10_000, 100_000, 1_000_000):
            taken, solutions = seconds(
                partial(cfp.sweep, make, families.keys(count), progress=False)
            )
            undecided = int((solutions.status > cfp.Status.INFEASIBLE).sum())
            yield [count, taken, 1e6 * taken / count, undecided, peak_gigabytes()]

    header = ["instances", "seconds", "µs each", "undecided", "peak memory, GB"]
    table("One `sweep` that generates and decides small instances:", header, rows())
