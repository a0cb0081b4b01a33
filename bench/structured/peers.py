"""A family's CVXPY model, given to each peer. Only the peer's own time counts."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bench.contest import PEER_SECONDS, Answer, Contest
from bench.quadratic_program import moreau_seconds
from bench.structured.family import Family

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def answer(model: tuple[Any, Any], solver: str, **settings: Any) -> Answer:
    """A cold solve. CVXPY keeps its modelling between calls, and the solver keeps nothing."""
    (problem, x), kept = model, {}
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    solution = chain.solver.solve_via_data(data, False, False, settings, kept)
    with warnings.catch_warnings(action="ignore"):
        problem.unpack_results(solution, chain, inverse)
    stats = problem.solver_stats
    if not problem.status.startswith("optimal"):
        return Answer(np.inf, 0, None)
    # CVXPY's figure for Moreau leaves out the ordering.
    taken = moreau_seconds(kept[solver]["solver"].info) if solver == "MOREAU" else stats.solve_time
    return Answer(taken, int(stats.num_iters), jax.tree.map(lambda e: np.array(e.value), x))


def peers(family: Family, model: tuple[Any, Any]) -> dict[str, list[Callable[[], Answer]]]:
    import piqp

    calls = {
        "Clarabel": [partial(answer, model, "CLARABEL", max_threads=1)],
        "Moreau": [partial(answer, model, "MOREAU", device="cpu", time_limit=PEER_SECONDS)],
    }
    if family.kind == "semidefinite":
        # Moreau 0.4.1 ends a D-optimal design at a false optimum if it decomposes the cone.
        whole = {"chordal_decomposition_enable": False}
        calls["Moreau"].append(partial(calls["Moreau"][0], ipm_settings=whole))
        calls["Clarabel"].append(partial(calls["Clarabel"][0], **whole))
    if family.kind in ("staged", "quadratic"):
        by_piqp = partial(answer, model, "PIQP", compute_timings=True)
        calls["PIQP"] = [by_piqp, partial(by_piqp, kkt_solver=piqp.KKTSolver.sparse_ldlt_ineq_cond)]
        if family.kind == "staged":
            calls["PIQP"].append(partial(by_piqp, kkt_solver=piqp.KKTSolver.sparse_multistage))
    return calls


def contest(family: Family, with_peers: bool = True) -> Contest:
    """The optimum is Clarabel's, at tighter tolerances than those at which it is timed."""
    import cvxpy

    model = family.model(cvxpy)
    if answer(model, "CLARABEL", max_threads=1, **TIGHT).x is None:
        raise RuntimeError(f"Clarabel found no reference: {model[0].status}.")
    value, optimum = family.make(family.theta)[0], float(model[0].value)
    calls = peers(family, model) if with_peers else {}
    return Contest(family.theta, family.make, value, family.violation, optimum, calls)
