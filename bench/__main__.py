"""Run the benchmarks, each in a process of its own, and print their tables as Markdown."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple


class Benchmark(NamedTuple):
    one_core: bool = False
    data: str | None = None
    runs_without_data: bool = False


BENCHMARKS = {
    "steps.against_plain_jax": Benchmark(),
    "steps.against_suppy": Benchmark(one_core=True),
    "steps.compilation": Benchmark(),
    "steps.memory": Benchmark(),
    "steps.generation": Benchmark(one_core=True),
    "verdicts.accuracy": Benchmark(),
    "verdicts.against_clarabel": Benchmark(one_core=True),
    "verdicts.stragglers": Benchmark(),
    "verdicts.first_solve": Benchmark(),
    "applications.built_in": Benchmark(),
    "applications.as_callables": Benchmark(),
    "applications.with_objectives": Benchmark(),
    "applications.verdicts": Benchmark(),
    "layers.polyhedra": Benchmark(),
    "layers.curved": Benchmark(),
    "layers.shared_matrix": Benchmark(),
    "first_calls.against_qpax": Benchmark(one_core=True),
    "release.side_by_side": Benchmark(one_core=True),
    "projections.planted_sets": Benchmark(),
    "projections.against_conic_solvers": Benchmark(one_core=True),
    "projections.memory": Benchmark(),
    "projections.optimiser_steps": Benchmark(one_core=True),
    "callables.planted_kinds": Benchmark(),
    "callables.against_clarabel": Benchmark(one_core=True),
    "cones.against_clarabel": Benchmark(one_core=True),
    "cones.fourier_image": Benchmark(),
    "small_programs.batch": Benchmark(one_core=True),
    "small_programs.control_loop": Benchmark(one_core=True),
    "batches.dc3": Benchmark(one_core=True, data="dc3"),
    "batches.controllers": Benchmark(one_core=True),
    "batches.smoothed": Benchmark(one_core=True),
    "structured.against_clarabel": Benchmark(
        one_core=True, data="sparse-qp", runs_without_data=True
    ),
    "structured.horizon": Benchmark(one_core=True),
    "structured.gradients": Benchmark(one_core=True),
    "public.netlib": Benchmark(one_core=True, data="netlib"),
    "public.sdplib": Benchmark(one_core=True, data="sdplib"),
    "conflicts.netlib": Benchmark(one_core=True, data="netlib"),
    "conflicts.among_many": Benchmark(one_core=True),
    "programs.quadratic": Benchmark(one_core=True, data="qp"),
    "programs.semidefinite": Benchmark(data="sdplib"),
    "large.sparse": Benchmark(),
    "large.growth": Benchmark(),
    "large.million": Benchmark(),
    "tooth.verdict": Benchmark(data="ct"),
    "tooth.passes": Benchmark(one_core=True, data="ct"),
    "claims.section_six": Benchmark(),
}

# What the README's table rests on. A few of the structured problems stand for the rest.
HEADLINES = (
    "verdicts.against_clarabel",
    "layers.polyhedra",
    "projections.against_conic_solvers",
    "callables.against_clarabel",
    "small_programs.batch",
    "tooth.passes",
    "structured.against_clarabel",
)
FEW_STRUCTURED = "control,flow,inpainting32"


def run(name: str, data: Path | None) -> None:
    benchmark = BENCHMARKS[name]
    if benchmark.one_core:
        if not hasattr(os, "sched_setaffinity"):
            sys.exit(f"{name} must be held to one core, which needs Linux.")
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # Imported only now, since thread pools take their size from the affinity.
    import jax

    jax.config.update("jax_enable_x64", True)
    module, function = name.split(".")
    measure = getattr(importlib.import_module(f"bench.{module}"), function)
    measure(data / benchmark.data) if data and benchmark.data else measure()


def main() -> int:
    only = "BENCH_ONLY=a,b restricts the structured, quadratic and Netlib problems to those named."
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__, epilog=only)
    parser.add_argument("names", nargs="*", help=f"prefixes of: {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--data", type=Path, help="the folder of public problems: see docs/benchmarks.md"
    )
    parser.add_argument("--quick", action="store_true", help="only the README's headline ratios")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        run(args.names[0], args.data)
        return 0
    if args.quick:
        args.names += HEADLINES
        os.environ.setdefault("BENCH_ONLY", FEW_STRUCTURED)
    chosen = [name for name in BENCHMARKS if name.startswith(tuple(args.names) or "")]
    if not chosen:
        parser.error(f"no benchmark starts with {args.names}")
    # In a child, so that this process holds no GPU memory.
    describe = "from bench.harness import machine; print(machine())"
    subprocess.run([sys.executable, "-c", describe], check=True)
    failed = []
    for name in chosen:
        if BENCHMARKS[name].data and not (args.data or BENCHMARKS[name].runs_without_data):
            print(f"\nSkipped {name}, which needs --data. See docs/benchmarks.md.", flush=True)
            continue
        data = ["--data", str(args.data)] if args.data else []
        if subprocess.run([sys.executable, "-m", "bench", "--here", name, *data]).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main())
