"""Timing and reporting that the benchmarks share."""

import platform
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(*calls: Callable[[], Any], repeats: int = 3) -> tuple[list[float], list[Any]]:
    """Each call's best time, and its result. They take turns, so that noise falls on all alike."""
    rounds = [[seconds(call) for call in calls] for _ in range(repeats)]
    times = [min(taken for taken, _ in column) for column in zip(*rounds, strict=True)]
    return times, [result for _, result in rounds[-1]]


def warmed(call: Callable[[], Any]) -> Callable[[], Any]:
    jax.block_until_ready(call())
    return call


def peak_gigabytes() -> float:
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    host = f"{len(names)} cores of {names[0]}" if names else platform.processor()
    device = jax.devices()[0].device_kind
    return f"Device: {device}. Host: {host}. JAX {jax.__version__}."


def figure(value: Any) -> str:
    """Three significant digits for a measurement."""
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def times(ratio: float) -> str:
    return f"{figure(float(ratio))}×"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, row by row as the rows are measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(figure, row))} |", flush=True)
