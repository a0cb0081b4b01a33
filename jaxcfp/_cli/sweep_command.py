"""Solve many of the paper's random problems, and print a summary."""

import argparse
import csv
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcfp import paper, plot
from jaxcfp._cli.common import can_draw, print_table, save_figure, whole
from jaxcfp._methods.cutting_plane import CuttingPlane
from jaxcfp._methods.extrapolated import Extrapolated
from jaxcfp._methods.interior_point import InteriorPoint
from jaxcfp._methods.row_action.cyclic import Cyclic
from jaxcfp._methods.simultaneous import Simultaneous
from jaxcfp._methods.steered import Steered
from jaxcfp._methods.strategic import Strategic
from jaxcfp._problem.results import Solution, Status
from jaxcfp._sweep.sweep import sweep

_SIZES = {"small": (3, 5, 5), "mid": (30, 50, 50)}
_METHODS: dict[str, Any] = {
    "default": lambda: None,
    "cyclic": Cyclic,
    "simultaneous": Simultaneous,
    "steered": Steered,
    "strategic": Strategic,
    "extrapolated": Extrapolated,
    "interior-point": InteriorPoint,
    "cutting-plane": CuttingPlane,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    sizes = "small (3,5,5), mid (30,50,50), or variables,quadratics,half-spaces (small)"
    add("--size", type=_size, default="small", help=sizes)
    add("--count", type=whole(1), default=10_000, help="how many problems (10000)")
    add("--seed", type=whole(0), default=0, help="of the random problems (0)")
    add("--method", type=str.lower, choices=_METHODS, default="default")
    add("--precision", choices=["float32", "float64"], default="float64", help="(float64)")
    add("--planted", type=float, metavar="S", help="plant a point with slack up to S")
    add("--max-steps", type=whole(0), metavar="N", help="per problem (the method's own limit)")
    add("--csv", type=Path, metavar="FILE", help="write one row per problem")
    add("--out", type=Path, metavar="DIR", help="draw the steps taken, as DIR/sweep.png")
    add("--checkpoint", type=Path, metavar="DIR", help="keep finished chunks, and resume from them")


def run(args: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", args.precision == "float64")
    # Found out now, and not after a long run.
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    if args.csv:
        args.csv.parent.mkdir(parents=True, exist_ok=True)
        args.csv.open("a").close()
    n, quadratics, linears = args.size
    make = lambda key: paper.random_problem(key, n, quadratics, linears, (-10, 10), args.planted)
    keys, method = jax.random.split(jax.random.key(args.seed), args.count), _METHODS[args.method]()
    start = time.perf_counter()
    solutions = sweep(make, keys, method, checkpoint=args.checkpoint, max_steps=args.max_steps)
    print(
        f"{args.count:,} problems with n = {n}, {quadratics} quadratics and {linears} half-spaces, "
        f"in {args.precision}: {time.perf_counter() - start:.1f} s, compilation included."
    )
    _summarise(jax.device_get(solutions))
    if args.csv:
        _write_rows(args.csv, jax.device_get(solutions))
        print(f"Rows: {args.csv}")
    if args.out and can_draw():
        save_figure(args.out / "sweep.png", partial(plot.sweep, solutions))
        print(f"Figure: {args.out / 'sweep.png'}")


def _size(text: str) -> tuple[int, ...]:
    if text.lower() in _SIZES:
        return _SIZES[text.lower()]
    parts = text.split(",")
    if len(parts) != 3:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not small, mid, or three counts like 10,5,20"
        )
    return whole(1)(parts[0]), *map(whole(0), parts[1:])


def _summarise(solutions: Solution) -> None:
    rows = []
    for status in Status:
        steps = solutions.steps[solutions.status == status]
        if steps.size:
            share = f"{steps.size / solutions.steps.size:.2%}"
            rows.append([status.name, steps.size, share, f"{np.median(steps):g}", steps.max()])
    print_table(["status", "problems", "share", "median steps", "most steps"], rows)


def _write_rows(path: Path, solutions: Solution) -> None:
    names = [Status(code).name for code in solutions.status.tolist()]
    columns = range(len(names)), names, solutions.steps.tolist(), solutions.violation.tolist()
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["index", "status", "steps", "violation"])
        writer.writerows(zip(*columns, strict=True))
