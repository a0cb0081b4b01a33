"""Batches whose members share their matrices, and smoothed gradients."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench import small_programs, truth
from bench.harness import race, table, times, warmed
from bench.layers import CHECKED, error, training_step
from bench.structured.trajectories import (
    EFFORT,
    INPUT_LIMIT,
    INPUTS,
    STATE_LIMIT,
    STATES,
    Tracking,
    control,
    starts,
)

CONTROLLERS, STAGES = 64, 40
SMOOTHING = 1e-2


class Shared(NamedTuple):
    """½xᵀPx + q·x with Ax = d and Gx ≤ h, for peers. Only d varies."""

    P: Any
    q: np.ndarray
    A: Any
    G: Any
    h: np.ndarray

    def sides(self, ds: Any) -> jax.Array:
        return jnp.hstack([ds, jnp.tile(self.h, (len(ds), 1))])

    def by_clarabel(self, ds: np.ndarray, **options: Any) -> Callable[[], np.ndarray]:
        """One solver is updated, so it too orders and scales only once."""
        import clarabel

        settings, sides = clarabel.DefaultSettings(), np.asarray(self.sides(ds))
        own = {"verbose": False, "presolve_enable": False, "max_threads": 1}
        for name, value in (own | options).items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(ds.shape[1]), clarabel.NonnegativeConeT(self.h.size)]
        rows, P = sp.csc_matrix(sp.vstack([self.A, self.G])), sp.triu(self.P, format="csc")
        solver = clarabel.DefaultSolver(P, self.q, rows, sides[0], cones, settings)

        def solved(b: np.ndarray) -> Any:
            solver.update(b=b)
            return solver.solve().x

        return lambda: np.array([solved(b) for b in sides])

    def by_moreau(self, count: int) -> Callable[[jax.Array], jax.Array]:
        import moreau
        import moreau.jax

        P, rows = sp.csr_matrix(self.P), sp.csr_matrix(sp.vstack([self.A, self.G]))
        cones = moreau.Cones(num_zero_cones=self.A.shape[0], num_nonneg_cones=self.h.size)
        structure = *rows.shape[::-1], P.indptr, P.indices, rows.indptr, rows.indices
        solver = moreau.jax.Solver(*structure, cones, moreau.Settings(batch_size=count))
        # In Moreau 0.4.1, a batch that shares its matrices by `setup` cannot be differentiated.
        same = [jnp.tile(each, (count, 1)) for each in (P.data, rows.data, self.q)]
        return lambda ds: solver.solve(*same, self.sides(ds)).x


HEADER = ["task", "solver", "µs per instance", "against `minimize`", "error"]


def _compared(
    task: str, calls: dict[str, Any], count: int, error_of: Callable[[Any], float]
) -> Iterator[list[Any]]:
    taken, results = race(*calls.values(), repeats=5)
    for name, seconds, result in zip(calls, taken, results, strict=True):
        speed = 1e6 * seconds / count, times(seconds / taken[0])
        yield [task, name, *speed, f"{error_of(result):.0e}"]


def dc3_task(folder: Path) -> tuple[Callable[[Any], jax.Array], Shared, np.ndarray]:
    Q, p, A, G, h, ds = map(np.load(folder / "valid.npz").get, "QpAGhX")

    def ours(d: Any) -> jax.Array:
        problem = cfp.Problem(cfp.Hyperplanes(A, d), cfp.Halfspaces(G, h))
        return cfp.minimize(lambda y: 0.5 * y @ Q @ y + p @ y, problem).x

    return jax.vmap(ours), Shared(sp.csr_matrix(Q), p, *map(sp.csr_matrix, (A, G)), h), ds


def dc3(folder: Path) -> None:
    ours, shared, ds = dc3_task(folder)
    exact = shared.by_clarabel(ds[:CHECKED], **truth.TIGHT)()
    layers = {"`minimize`": ours, "Moreau": shared.by_moreau(len(ds))}
    steps = {name: training_step(layer, ds) for name, layer in layers.items()}
    rows = _compared("with gradients", steps, len(ds), lambda result: error(result[1], exact))
    table(f"The {len(ds):,} programs of DC3:", HEADER, rows)


def controllers() -> None:
    task, family, firsts = Tracking.of(STAGES), control(STAGES), starts(CONTROLLERS)
    tiled = lambda *values: np.tile(np.repeat(values, [INPUTS, STATES]), STAGES)
    identity = sp.identity(STAGES * (INPUTS + STATES))
    shared = Shared(
        sp.diags(2 * tiled(EFFORT, 1.0)),
        -2 * np.pad(task.targets, ((0, 0), (INPUTS, 0))).ravel(),
        task.dynamics(),
        sp.vstack([identity, -identity]),
        np.tile(tiled(INPUT_LIMIT, STATE_LIMIT), 2),
    )
    drifts = lambda firsts: jnp.pad(firsts @ task.A.T, ((0, 0), (0, STATES * (STAGES - 1))))

    @jax.vmap
    def ours(first: Any) -> jax.Array:
        x = family.minimize(first).x
        return jnp.hstack([x["inputs"], x["states"][1:]]).ravel()

    def to_our_tol(exact: np.ndarray) -> dict[str, float]:
        """The loosest tolerances that do, or else the tightest that are tried."""
        for tol in np.geomspace(1e-8, 1e-12, 5):
            options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], float(tol))
            if error(shared.by_clarabel(drifts(firsts[:CHECKED]), **options)(), exact) <= 1e-6:
                break
        return options

    def rows() -> Iterator[list[Any]]:
        exact = shared.by_clarabel(drifts(firsts[:CHECKED]), **truth.TIGHT)()
        solvers = {
            "`minimize`": warmed(partial(jax.jit(ours), jax.device_put(firsts))),
            "Clarabel, to 1e-6 in x": shared.by_clarabel(drifts(firsts), **to_our_tol(exact)),
            "Clarabel, by default": shared.by_clarabel(drifts(firsts)),
        }
        yield from _compared("solve", solvers, CONTROLLERS, lambda x: error(x, exact))
        by_moreau = shared.by_moreau(CONTROLLERS)
        layers = {"`minimize`": ours, "Moreau": lambda firsts: by_moreau(drifts(firsts))}
        steps = {name: training_step(layer, firsts) for name, layer in layers.items()}
        yield from _compared("with gradients", steps, CONTROLLERS, lambda r: error(r[1], exact))

    table(f"{CONTROLLERS} controllers of {STAGES} stages, from different starts:", HEADER, rows())


def smoothed() -> None:
    import qpax

    inputs = small_programs.programs()
    exact = [small_programs.by_clarabel(*(each[i] for each in inputs)) for i in range(CHECKED)]
    none = jnp.zeros((0, small_programs.SIZE)), jnp.zeros(0)
    layers = {
        "`minimize`": partial(small_programs.ours, smoothing=SMOOTHING),
        "qpax": lambda P, q, A, b: qpax.solve_qp_primal(P, q, *none, A, b, target_kappa=SMOOTHING),
    }
    steps = {name: training_step(jax.vmap(layer), *inputs) for name, layer in layers.items()}
    ours, theirs = (step()[0][1] for step in steps.values())
    assert np.median(np.abs(ours - theirs).max(1) / np.abs(theirs).max(1)) < 1e-2
    rows = _compared("smoothed gradients", steps, len(ours), lambda r: error(r[1], exact))
    table(f"{len(ours)} dense programs, with μ = {SMOOTHING:g}:", HEADER, rows)
