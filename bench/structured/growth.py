"""How the time, the memory and the compilation of control grow with its horizon."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from bench.contest import is_chosen
from bench.harness import race, seconds, table, times
from bench.structured.derivatives import failure, with_gradient
from bench.structured.families import FAMILIES
from bench.structured.family import Family
from bench.structured.peers import contest

HORIZONS = 100, 1000, 10_000


def megabytes(compiled: Any) -> float:
    """XLA's analysis leaves out constants, which hold the patterns and the known data."""
    usage = compiled.memory_analysis()
    total = usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes
    for bits, shape in re.findall(r"= [a-z]+(\d*)\[([\d,]*)\]\S* constant\(", compiled.as_text()):
        total += int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
    return total / 1e6


def built(program: Callable[[Any], Any], theta: Any) -> tuple[Callable[[], Any], list[float]]:
    """The call, its megabytes, and the seconds to trace it and to compile it."""
    jax.clear_caches()
    tracing, lowered = seconds(lambda: jax.jit(program).lower(theta))
    compiling, compiled = seconds(lowered.compile)
    return partial(compiled, theta), [megabytes(compiled), tracing, compiling]


def _rows(name: str) -> Iterator[list[Any]]:
    families = {stages: FAMILIES[name](stages) for stages in HORIZONS}
    programs = {
        (stages, work): built(program, jax.device_put(family.theta))
        for stages, family in families.items()
        for work, program in _programs(family).items()
    }
    # Each is called twice in its turn, since the longer ones empty the cache.
    taken, results = race(*(call for call, _ in programs.values() for _ in range(2)), repeats=5)
    judges, shorter = {stages: contest(each).judge for stages, each in families.items()}, {}
    for turn, ((stages, work), (_, costs)) in enumerate(programs.items()):
        found, gradient = results[2 * turn]
        figures = np.array([1e3 * min(taken[2 * turn : 2 * turn + 2]), *costs])
        failed = failure(judges[stages](found), gradient)
        before, shorter[work] = shorter.get(work), None if failed else figures
        growth = "" if before is None else " / ".join(map(times, figures / before))
        yield [name, stages, work, int(found.steps), *figures, failed or growth]


def _programs(family: Family) -> dict[str, Callable[[Any], Any]]:
    return {"solve": lambda theta: (family.minimize(theta), 0.0), "gradient": with_gradient(family)}


def horizon() -> None:
    rows = (row for name in filter(is_chosen, ("control", "rollout")) for row in _rows(name))
    header = ["spelling", "stages", "work", "steps", "ms", "MB", "tracing, s", "compiling, s"]
    table("Linear control, by horizon:", [*header, "growth of those four per tenfold"], rows)
