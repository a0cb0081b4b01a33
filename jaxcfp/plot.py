"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcfp._calls.problem import Problem, require_problem
from jaxcfp._conflict.conflict import Conflict
from jaxcfp._problem.results import Solution, Status, Trace

__all__ = ["convergence", "sets", "sweep"]

_GRID = 300
_STATUS_COLORS = {
    Status.FEASIBLE: "tab:green",
    Status.INFEASIBLE: "tab:red",
    Status.STALLED: "tab:orange",
    Status.MAX_STEPS: "tab:purple",
    Status.NONFINITE: "tab:gray",
    Status.NONCONVEX: "tab:brown",
    Status.UNBOUNDED: "tab:blue",
}


def convergence(
    traces: Trace | Mapping[str, Trace], *, level: ArrayLike | None = None, ax: Any = None
) -> Any:
    """f(xᵏ) against k, for a trace or for several by name. `level` marks the least possible f."""
    ax, drawn = _axes(ax), []
    for name, trace in _named(traces).items():
        if not isinstance(trace, Trace) or trace.envelope.ndim != 1:
            raise TypeError("convergence draws single traces. Pass trace(...), or a dict of them.")
        drawn.append(np.asarray(trace.envelope, float))
        ax.plot(drawn[-1], label=name, linewidth=1.2)
    start = max(abs(values[0]) for values in drawn)
    if level is not None and np.isfinite(np.asarray(level)):
        drawn.append(np.asarray(level, float)[None])
        ax.axhline(drawn[-1][0], color="black", linestyle="--", linewidth=1, label="min f")
    values = np.concatenate(drawn)
    values = values[np.isfinite(values)]
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set_xlim(0, max(max(map(len, drawn)) - 1, 1))
    if values.size and values.min() > 0:
        # A run that diverges leaves by the top, so that the others stay readable.
        ax.set_ylim(values.min() / 1.3, 1.3 * min(values.max(), 30 * start))
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(start if start > 0 else 1) - 4))
    ax.set(xlabel="step k", ylabel="$f(x^k)$")
    return _with_legend(ax)


def sets(
    problem: Problem,
    path: Any = None,
    *,
    limits: ArrayLike | None = None,
    conflict: Conflict | None = None,
    ax: Any = None,
) -> Any:
    """Each constraint's set in the plane, their intersection in green, and the way a method took.

    `path` is a trace with its iterates kept, an array of points, or a dict of those by name.
    `limits` is ((left, right), (bottom, top)). By default it holds the bounded sets and paths.
    The members of a `conflict` of this problem are drawn in red.
    """
    require_problem(problem)
    paths = {} if path is None else {name: _points(one) for name, one in _named(path).items()}
    shown = list(paths.values())
    window = _window(problem, shown, conflict) if limits is None else np.asarray(limits, float)
    if window.shape != (2, 2):
        raise ValueError(f"limits has shape {window.shape}. Pass ((left, right), (bottom, top)).")
    ax, (x, y, fields) = _axes(ax), _on_grid(problem, window)

    def shade(field: np.ndarray, color: str, alpha: float) -> None:
        ax.contourf(x, y, field, [-np.inf, 0], colors=[color], alpha=alpha)

    for field in fields:
        if field.min() <= 0:
            shade(field, "tab:gray", min(0.12, 0.6 / len(fields)))
        if field.min() <= 0 < field.max():
            ax.contour(x, y, field, [0], colors=["dimgray"], linewidths=0.8)
    if fields and np.max(fields, axis=0).min() < 0:
        shade(np.max(fields, axis=0), "tab:green", 0.45)
    members = _members_on_grid(problem, conflict, x, y)
    for field in members:
        if field.min() <= 0:
            shade(field, "tab:red", 0.12)
        if field.min() <= _edge(field) < field.max():
            ax.contour(x, y, field, [_edge(field)], colors=["tab:red"], linewidths=2)
    if members:
        ax.plot([], [], color="tab:red", linewidth=2, label="conflict")
    for name, points in paths.items():
        (line,) = ax.plot(*points.T, ".-", label=name, linewidth=1.1, markersize=4)
        ax.plot(*points[-1], "*", color=line.get_color(), markersize=11)
    ax.set(xlim=window[0], ylim=window[1], aspect="equal", xlabel="$x_0$", ylabel="$x_1$")
    return _with_legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def sweep(solutions: Solution | Mapping[Any, Solution], *, ax: Any = None) -> Any:
    """For one sweep, the steps taken. For a dict of sweeps by a number, each status's share."""
    ax = _axes(ax)
    batches = {key: np.ravel(batch.status) for key, batch in _named(solutions).items()}
    present = [s for s in Status if any((status == s).any() for status in batches.values())]
    if isinstance(solutions, Mapping):
        for status in present:
            shares = [np.mean(batch == status) for batch in batches.values()]
            ax.plot(list(batches), shares, "o-", color=_STATUS_COLORS[status], label=status.name)
        ax.set(ylabel="share of problems", ylim=(-0.03, 1.03))
    elif present:
        steps = np.ravel(solutions.steps)
        width = int(steps.max()) // 50 + 1
        ax.hist(
            [steps[batches[None] == status] for status in present],
            np.arange(0, steps.max() + width + 1, width) - 0.5,
            color=[_STATUS_COLORS[status] for status in present],
            label=[status.name for status in present],
            log=True,
        )
        ax.set(xlabel="steps", ylabel="problems")
        ax.xaxis.get_major_locator().set_params(integer=True)
    return _with_legend(ax)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _named(given: Any) -> Mapping[Any, Any]:
    return given if isinstance(given, Mapping) else {None: given}


def _with_legend(ax: Any, **place: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **place)
    return ax


def _points(path: Any) -> np.ndarray:
    if isinstance(path, Trace) and path.iterates is None:
        raise ValueError("This trace kept no iterates. Call trace(..., keep_iterates=True).")
    points = np.atleast_2d(np.asarray(path.iterates if isinstance(path, Trace) else path, float))
    if points.shape[1:] != (2,):
        raise ValueError(f"The path has shape {points.shape}, but sets draws points in the plane.")
    return points


def _on_grid(problem: Problem, window: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """Each constraint's envelope on a grid. Outside a function's domain it is large."""
    for constraint in problem.constraints:
        if constraint._dimension() not in (None, 2):
            raise ValueError(f"sets draws problems in 2 variables, but {constraint._describe()}.")
    x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
    points = np.stack([x.ravel(), y.ravel()], axis=1)
    fields = [
        jax.vmap(Problem(one).envelope)(points).reshape(x.shape) for one in problem.constraints
    ]
    return x, y, list(map(_finite, fields))


def _members_on_grid(
    problem: Problem, conflict: Conflict | None, x: np.ndarray, y: np.ndarray
) -> list[np.ndarray]:
    if conflict is None:
        return []
    count = problem.values(np.zeros(2)).size
    if not isinstance(conflict, Conflict) or conflict.members.shape != (count,):
        raise ValueError("conflict does not belong to this problem. Pass jaxcfp.conflict(problem).")
    members, points = np.flatnonzero(conflict.members), np.stack([x.ravel(), y.ravel()], axis=1)
    values = jax.vmap(lambda point: problem.values(point)[members], out_axes=1)(points)
    return list(_finite(values).reshape(len(members), *x.shape))


def _edge(field: np.ndarray) -> float:
    """The level of a set's edge. An equation has no point on the grid, so it gets a cell's rise."""
    return 0 if field.min() < 0 else float(np.median(np.abs(np.gradient(field)).max(0)))


def _finite(field: Any) -> np.ndarray:
    return np.nan_to_num(field, nan=1e30, posinf=1e30, neginf=-1e30)


def _window(problem: Problem, paths: list[np.ndarray], conflict: Conflict | None) -> np.ndarray:
    points, edges = list(paths), dict[int, np.ndarray]()
    for reach in (4.0, 40.0, 400.0):
        x, y, fields = _on_grid(problem, np.array([[-reach, reach]] * 2))
        inside = [np.stack([x[field <= 0], y[field <= 0]], axis=1) for field in fields]
        points += [region for region in inside if region.size and np.abs(region).max() < reach]
        for i, field in enumerate(_members_on_grid(problem, conflict, x, y)):
            # On the finest grid that has one, the nearest point across its edge.
            is_inside = field <= _edge(field)
            across = np.stack([x, y], axis=-1)[is_inside != is_inside[_GRID // 2, _GRID // 2]]
            if across.size:
                edges.setdefault(i, across[[np.hypot(*across.T).argmin()]])
    points += edges.values()
    seen = np.concatenate(points) if points else np.array([[-2.0, -2.0], [2.0, 2.0]])
    margin = 0.12 * (np.ptp(seen, axis=0).max() or 10)
    return np.stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin], axis=1)
