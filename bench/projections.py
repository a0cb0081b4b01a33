"""Large projections: planted answers, SCS and Clarabel, memory, and optimiser steps."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp

import jaxcfp as cfp
from bench import planted
from bench.harness import race, seconds, table, times, warmed


def _largest_error(found: Any, exact: Any) -> float:
    return max(
        float(np.abs(a - b).max())
        for a, b in zip(*map(jax.tree.leaves, (found, exact)), strict=True)
    )


def planted_rows(cases: dict[str, Callable[[], planted.Planted]]) -> Iterator[list[Any]]:
    for name, make in cases.items():
        problem, point, exact = make()
        taken, solution = seconds(partial(cfp.project, problem, point))
        error = "" if exact is None else f"{_largest_error(solution.x, exact):.0e}"
        yield [name, cfp.Status(int(solution.status)).name, int(solution.steps), taken, error]


def planted_sets() -> None:
    def rows() -> Iterator[list[Any]]:
        yield from planted_rows(
            {
                "a box and 50,000 sparse half-spaces in 100,000 variables": partial(
                    planted.sparse_rows, 100_000
                ),
                "a 500 × 500 transport plan": partial(planted.transport, 500),
                "the same, with sums that differ by 0.1%": partial(planted.transport, 500, 1e-3),
                "a monotone curve of 5,000 points": partial(planted.monotone, 5000),
                "a box on one leaf and a ball, 100,000 parameters": partial(
                    planted.network, 100_000
                ),
                "a 1,000 × 1,000 correlation matrix": partial(planted.correlation, 1000),
            }
        )
        problem, point, exact = planted.transport(500)
        weights = np.random.default_rng(0).normal(size=point.shape)
        loss = lambda point: (weights * cfp.project(problem, point).x).sum()
        taken, gradient = seconds(lambda: jax.grad(loss)(point))
        error = _largest_error(gradient, planted.along_face(exact > 0, weights))
        yield ["the transport plan's gradient", "", "", taken, f"{error:.0e}"]

    header = ["set", "status", "steps", "seconds", "largest error"]
    table("Planted projections, with compilation:", header, rows())


class Conic(NamedTuple):
    """min ½‖x − point‖² with b − Ax in a zero cone of `equal` rows, and then in another."""

    point: np.ndarray
    A: Any
    b: np.ndarray
    equal: int

    def by_clarabel(
        self, weights: Any = None, cones: Any = None, **options: Any
    ) -> tuple[float, np.ndarray]:
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, "max_threads": 1, **options}.items():
            setattr(settings, name, value)
        weights = np.ones(len(self.point)) if weights is None else weights
        cones = cones or [clarabel.NonnegativeConeT(len(self.b) - self.equal)]
        cones = [clarabel.ZeroConeT(self.equal), *cones]
        P, A = sp.diags(weights, format="csc"), sp.csc_matrix(self.A)
        solution = clarabel.DefaultSolver(P, -self.point, A, self.b, cones, settings).solve()
        return solution.solve_time, np.array(solution.x)


def at_equal_accuracy(
    problem: cfp.Problem, point: Any, peer: Callable[[], tuple[float, np.ndarray]]
) -> list[Any]:
    """Ours gets the loosest `tol` at which it is as near the answer as the peer."""
    project = jax.jit(lambda point, tol: cfp.project(problem, point, tol=tol))
    point = jnp.asarray(point)
    exact, (theirs, found) = (
        project(point, 1e-11).x,
        min((peer() for _ in range(3)), key=lambda r: r[0]),
    )
    error = _largest_error(found, exact)
    assert error < 1e-2, "the peer has solved another problem"
    is_near = lambda s: s.status == cfp.Status.FEASIBLE and _largest_error(s.x, exact) <= error
    tol = next(tol for tol in 10.0 ** -np.arange(2, 12) if is_near(project(point, tol)))
    (ours, default), (solution, _) = race(
        partial(project, point, tol), partial(project, point, 1e-6), repeats=5
    )
    errors = f"{_largest_error(solution.x, exact):.0e}", f"{error:.0e}"
    return [1e3 * ours, 1e3 * theirs, times(theirs / ours), *errors, times(theirs / default)]


HEADER = [
    "set",
    "peer",
    "ours, ms",
    "peer, ms",
    "ratio",
    "our error",
    "its error",
    "ratio at the default `tol`",
]


def _by_scs(G: np.ndarray) -> tuple[float, np.ndarray]:
    import scs

    rows, columns = np.triu_indices(len(G))
    scales, size = np.where(rows == columns, 1, 2**0.5), len(rows)
    identity = sp.identity(size, format="csr")
    A = sp.vstack([identity[rows == columns], -identity], format="csc")
    b = np.concatenate([np.ones(len(G)), np.zeros(size)])
    data = {"P": identity.tocsc(), "A": A, "b": b, "c": -scales * G[rows, columns]}
    cones = {"z": len(G), "s": [len(G)]}
    result = scs.SCS(data, cones, eps_abs=1e-6, eps_rel=1e-6, verbose=False).solve()
    X = np.zeros_like(G)
    X[rows, columns] = X[columns, rows] = result["x"] / scales
    return result["info"]["solve_time"] / 1e3, X


def against_conic_solvers() -> None:
    size, generator = 200, np.random.default_rng(0)

    def by_clarabel(point: np.ndarray) -> tuple[float, np.ndarray]:
        ones, identity = np.ones((1, size)), sp.identity(size)
        A = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity), -sp.identity(size**2)])
        b = np.concatenate([np.ones(2 * size), np.zeros(size**2)])
        taken, x = Conic(point.ravel(), A, b, 2 * size).by_clarabel()
        return taken, x.reshape(size, size)

    def rows() -> Iterator[list[Any]]:
        G = np.triu(generator.uniform(-1, 1, (size, size)), 1)
        G += G.T + np.eye(size)
        yield [
            "200 × 200 correlation",
            "SCS",
            *at_equal_accuracy(planted.CORRELATION, G, partial(_by_scs, G)),
        ]
        point, birkhoff = generator.normal(size=(size, size)), planted.with_sums(1.0, 1.0)
        yield [
            "200 × 200 Birkhoff",
            "Clarabel",
            *at_equal_accuracy(birkhoff, point, partial(by_clarabel, point)),
        ]

    table("Against conic solvers, one core:", HEADER, rows())


def memory() -> None:
    def megabytes(call: Callable[..., Any], size: int) -> float:
        point = jax.ShapeDtypeStruct((size, size), np.float64)
        used = jax.jit(call).lower(point).compile().memory_analysis()
        return (
            used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        ) / 1e6

    def rows() -> Iterator[list[Any]]:
        for name, problem in (
            ("Birkhoff", planted.with_sums(1.0, 1.0)),
            ("correlation", planted.CORRELATION),
        ):
            forward = lambda point, problem=problem: cfp.project(problem, point).x
            backward = jax.grad(lambda point, forward=forward: jnp.square(forward(point)).sum())
            for direction, call in (("forward", forward), ("backward", backward)):
                small, large = megabytes(call, 200), megabytes(call, 633)
                yield [name, direction, small, large, times(large / small)]

    table("Compiled memory, MB:", ["set", "pass", "200 × 200", "633 × 633", "growth"], rows())


def optimiser_steps() -> None:
    """Each step's gradient is a steady pull outward plus fresh noise, so the sets stay active."""
    generator, count = np.random.default_rng(0), 200
    shapes = {"w": (200, 245), "b": (1000,)}
    draw = lambda *lead: {
        k: generator.normal(size=(*lead, *s)).astype("f4") for k, s in shapes.items()
    }
    pull, noise = draw(), draw(count)
    gradients = [jax.device_put({k: pull[k] + noise[k][i] for k in shapes}) for i in range(count)]

    def training(*last: Any) -> Callable[[], Any]:
        optimizer = optax.chain(optax.adam(1e-3), *last)

        @jax.jit
        def step(params: Any, state: Any, gradient: Any) -> Any:
            updates, state = optimizer.update(gradient, state, params)
            return optax.apply_updates(params, updates), state

        def run() -> Any:
            params = jax.device_put({k: np.clip(-0.08 * v, -0.1, 0.1) for k, v in pull.items()})
            state = optimizer.init(params)
            for gradient in gradients:
                params, state = step(params, state, gradient)
            return params, state

        return warmed(run)

    box, both = cfp.Problem(cfp.Box(-0.1, 0.1)), cfp.Problem(cfp.Box(-0.1, 0.1), cfp.Ball(0, 14))
    runs = {
        "Adam alone": training(),
        "a box": training(cfp.project_updates(box)),
        "a box and a ball": training(cfp.project_updates(both)),
        "a box and a ball, warm": training(cfp.project_updates(both, warm=True)),
    }
    taken, results = race(*runs.values(), repeats=7)
    assert all(both.envelope(params) <= 1e-4 for params, _ in results[2:])
    assert all(optax.tree_utils.tree_get(state, "status") == 0 for _, state in results[1:])
    rows = [
        [name, 1e6 * t / count, times(t / taken[0])] for name, t in zip(runs, taken, strict=True)
    ]
    table(
        "An Adam step on 50,000 float32 parameters, one core:", ["projection", "µs", "cost"], rows
    )
