"""Run the paper's eight cases, and draw f(x^k) against k for each."""

import argparse
import math
from functools import partial
from pathlib import Path

import jax

from jaxcfp import paper, plot
from jaxcfp._calls.minimax import minimax
from jaxcfp._calls.solve import solve
from jaxcfp._calls.trace import trace
from jaxcfp._cli.common import can_draw, print_table, save_figure, whole
from jaxcfp._core.progress import progress_bar
from jaxcfp._problem.results import Status, Trace


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default="out", metavar="DIR", help="for the figures (out)"
    )
    parser.add_argument("--seed", type=whole(0), default=0, help="of the random problems (0)")


def run(args: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)
    rows, figures = [], {}
    with progress_bar(None, len(paper.CASES), "case") as bar:
        for case in paper.CASES:
            problem = case._problem(jax.random.key(args.seed))
            x0, _ = paper.start(problem)
            methods = case._methods().items()
            traces = {name: trace(problem, x0, one, steps=case.steps) for name, one in methods}
            verdict, least = Status(int(solve(problem).status)).name, float(minimax(problem).value)
            settings = [case.number, case.n, case.relaxation, case.steps]
            first = float(traces["Strategic"].envelope[0])
            rows.append([*settings, first, *map(_last_value, traces.values()), least, verdict])
            figures[case] = partial(plot.convergence, traces, level=least)
            bar.update()
    print("The envelope f at the start, after each method's last step, and at its least.")
    print_table(["case", "n", "relaxation", "steps", "start", *traces, "min f", "verdict"], rows)
    if can_draw():
        for case, draw in figures.items():
            title = (
                f"Case {case.number}: n = {case.n}, τ = ±{case.tau[1]:g}, α = {case.relaxation:g}"
            )
            save_figure(args.out / f"case{case.number}.png", draw, title=title)
        print(f"Figures: {args.out / 'case1.png'} to case{len(figures)}.png")


def _last_value(run: Trace) -> float | str:
    last = float(run.envelope[-1])
    return last if math.isfinite(last) else "overflow"
