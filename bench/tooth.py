"""A measured scan of a tooth, against SupPy."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench.harness import race, seconds, table, times, warmed

FIGURES, SIZE = Path("out"), 256


def parallel_beam(size: int, degrees: np.ndarray, cells: int, axis: float, pixel: float) -> Any:
    """Joseph's projector: a ray takes two neighbours from each line of pixels that it crosses."""
    centred, views = np.arange(size) - (size - 1) / 2, []
    for angle in np.radians(degrees):
        steep = abs(np.cos(angle)) >= abs(np.sin(angle))
        lead, lean = (np.cos(angle), np.sin(angle)) if steep else (np.sin(angle), np.cos(angle))
        across = ((np.arange(cells)[:, None] - axis) / pixel - lean * centred) / lead + (
            size - 1
        ) / 2
        near = np.floor(across).astype(int)[..., None] + [0, 1]
        weights = (1 - np.abs(across[..., None] - near)) / abs(lead)
        rays, lines, _ = np.indices(near.shape)
        pixels, inside = (
            (lines * size + near if steep else near * size + lines),
            (near >= 0) & (near < size),
        )
        views.append(
            sp.csr_array((weights[inside], (rays[inside], pixels[inside])), (cells, size**2))
        )
    return sp.vstack(views, format="csr")


def scanned(folder: Path) -> tuple[Any, np.ndarray, np.ndarray]:
    """The rays that cross the image, their measurements, and the view that each belongs to."""
    scan = np.load(folder / "tooth_slice0.npz")
    # Pairs of detector cells are averaged, to match pixels that are 1.75 cells wide.
    b = scan["sinogram"].astype(float).reshape(181, 320, 2).mean(axis=2).ravel()
    A = parallel_beam(SIZE, scan["theta_degrees"].astype(float), 320, (296.2 - 0.5) / 2, 1.75 / 2)
    crossing = np.flatnonzero(np.diff(A.indptr))
    return A[crossing], b[crossing], crossing // 320


def verdict(folder: Path) -> None:
    from suppy.feasibility import ExtrapolatedLandweberHyperslab as Landweber

    size, delta, budget = SIZE, 0.05, 30
    A, b, _ = scanned(folder)
    worst = lambda x: max((np.abs(A @ np.asarray(x) - b) - delta).max(), -np.min(x), 0.0)
    within = lambda delta: cfp.Problem(cfp.Slabs(A, b - delta, b + delta), cfp.Box(0, np.inf))

    problem, ours = within(delta), []
    cfp.solve(problem, max_steps=1)
    for steps in (1, 10, 30, 100, 2000):
        taken, solution = seconds(partial(cfp.solve, problem, max_steps=steps))
        ours.append((taken, worst(solution.x)))
        if solution.status == cfp.Status.FEASIBLE:
            break
    curves, images = {"jaxcfp": ours}, {"jaxcfp": np.asarray(solution.x)}
    for relaxation in (1.0, 1.7):
        peer = Landweber(A, b - delta, b + delta, relaxation=relaxation)
        x, spent, name = np.zeros(size**2), 0.0, f"SupPy, relaxation {relaxation}"
        while spent < min(ours[-1][0], budget):
            start = time.perf_counter()
            for _ in range(5):
                x = np.maximum(peer.step(x), 0)
            spent += time.perf_counter() - start
            curves.setdefault(name, []).append((spent, worst(x)))
        images[name] = x
    best_by = lambda name, limit: min(
        [v for t, v in curves[name] if t <= limit] or curves[name][0][1:]
    )
    table(
        f"Violation on a tooth, with {A.shape[0]:,} rays and {A.nnz:,} nonzeros:",
        ["seconds", *curves],
        [[limit, *(f"{best_by(name, limit):.1e}" for name in curves)] for limit, _ in ours[1:]],
    )
    strict = cfp.solve(within(1e-4), max_steps=100)
    assert strict.status != cfp.Status.FEASIBLE
    print(f"\nδ = {delta}: {cfp.Status(int(solution.status)).name} in {solution.steps} steps.")
    print(f"δ = 1e-4: {cfp.Status(int(strict.status)).name} in {strict.steps} steps.")
    draw_tooth(curves, images, size)


def draw_tooth(curves: dict[str, list[Any]], images: dict[str, np.ndarray], size: int) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    *panels, chart = figure.subplots(1, 3)
    for panel, name in zip(panels, images, strict=False):
        panel.imshow(images[name].reshape(size, size), cmap="gray", vmin=0, vmax=0.018)
        panel.set(title=name, xticks=[], yticks=[])
    for name, curve in curves.items():
        chart.loglog(*np.maximum(np.transpose(curve), 1e-7), label=name)
    chart.set(xlabel="seconds", ylabel="violation")
    chart.legend()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "tooth.png", dpi=90)


def passes(folder: Path) -> None:
    """Both sides test every iterate. Their set-up is not part of a pass."""
    import suppy.feasibility as peers

    (A, b, views), count = scanned(folder), 4
    data = A, b - 0.05, b + 0.05
    problem = cfp.Problem(cfp.Slabs(*data))
    groups = [np.flatnonzero(views % 10 == i) for i in range(10)]
    shares = [(views % 10 == i) / len(rows) for i, rows in enumerate(groups)]
    pairs = {
        "`Cyclic`": (cfp.Cyclic(), partial(peers.SequentialAMSHyperslab, *data)),
        "`Strings`": (
            cfp.Strings(groups),
            partial(peers.StringAveragedAMSHyperslab, *data, groups),
        ),
        "`ART3`": (cfp.ART3(), partial(peers.SequentialART3plus, *data)),
        "`Blocks`": (cfp.Blocks(groups), partial(peers.BlockIterativeAMSHyperslab, *data, shares)),
    }

    def rows() -> Iterator[list[Any]]:
        for name, (method, make_peer) in pairs.items():
            ours = lambda steps, m=method: cfp.solve(
                problem, None, m, max_steps=steps, certify=False
            )
            (whole, set_up), (solution, _) = race(warmed(partial(ours, count)), partial(ours, 0))
            mine = whole - set_up
            peer, settings = make_peer(), {"del_prox_tol": -np.inf, "max_iter": count}
            settings["proximity_measures"] = ["max_norm"]
            theirs, x = seconds(partial(peer.solve, np.zeros(SIZE**2), **settings))
            assert solution.steps == count == len(peer.proximities) - 1
            np.testing.assert_allclose(solution.x, x, rtol=0, atol=1e-10)
            yield [
                name,
                1e3 * mine / count,
                1e3 * theirs / count,
                times(theirs / mine),
                1e3 * set_up,
            ]

    header = ["method", "ms per pass", "SupPy", "ratio", "our set-up, ms"]
    table(f"{count} passes over the tooth's rays, in 10 strings or blocks:", header, rows())
