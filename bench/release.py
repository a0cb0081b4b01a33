"""The README's headlines beside an earlier commit's, which RELEASE names. It needs a git clone.

WORK is a pattern that picks some by name.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcfp as cfp
from bench import families, layers, planted, small_programs, verdicts
from bench.families import Data
from bench.harness import seconds, table, times, warmed

ROOT = Path(__file__).parents[1]
ROUNDS = 30


def _verdicts(size: str, count: int, slack: float | None, make: Any) -> Callable[[], Any]:
    return warmed(partial(verdicts.decide, families.batch(size, count, slack), make))


def _polyhedra(rows: int, size: int, count: int) -> Callable[[], Any]:
    return layers.training_step(jax.vmap(layers.ours), *layers.halfspaces(rows, size, count))


def _curved(size: str, count: int) -> Callable[[], Any]:
    points = 10 * np.random.default_rng(0).normal(size=(count, families.SIZES[size][0]))
    layer = jax.vmap(lambda point, data: cfp.project(data.built_in(), point).x)
    return layers.training_step(layer, points, families.batch(size, count, planted=1.0))


def _programs(with_gradients: bool) -> Callable[[], Any]:
    layer, inputs = jax.vmap(small_programs.ours), small_programs.programs()
    if with_gradients:
        return layers.training_step(layer, *inputs)
    return warmed(partial(jax.jit(layer), *jax.device_put(inputs)))


def _projection(problem: cfp.Problem, point: np.ndarray) -> Callable[[], Any]:
    return warmed(partial(jax.jit(lambda point: cfp.project(problem, point)), point))


def _correlation() -> Callable[[], Any]:
    G = np.triu(np.random.default_rng(0).uniform(-1, 1, (200, 200)), 1)
    return _projection(planted.CORRELATION, G + G.T + np.eye(200))


def _transport() -> Callable[[], Any]:
    point = np.random.default_rng(0).normal(size=(200, 200))
    return _projection(planted.with_sums(1.0, 1.0), point)


def _l1_ball() -> Callable[[], Any]:
    point = np.random.default_rng(0).normal(size=30_000)
    radius = 0.1 * np.abs(point).sum()
    return _projection(cfp.Problem(lambda x: jnp.abs(x).sum() - radius), point)


def _cyclic_passes() -> Callable[[], Any]:
    A = sp.random_array((20_000, 10_000), density=0.01, rng=np.random.default_rng(0), format="csr")
    b = A @ np.ones(A.shape[1])
    problem = cfp.Problem(cfp.Slabs(A, b - 0.05, b + 0.05))
    return warmed(partial(cfp.solve, problem, None, cfp.Cyclic(), max_steps=4, certify=False))


WORK = {
    **{
        f"verdicts, {size}{', planted' * bool(slack)}{words}": partial(
            _verdicts, size, count, slack, make
        )
        for size, count in (("mid", 1024), ("small", 8192))
        for words, make in (("", Data.built_in), (", as callables", Data.as_callables))
        for slack in (None, 1.0)
    },
    "layer, 100 half-spaces in 50-D": partial(_polyhedra, 100, 50, 256),
    "layer, 20 half-spaces in 10-D": partial(_polyhedra, 20, 10, 1024),
    "layer, curved, n = 10": partial(_curved, "medium", 256),
    "layer, curved, n = 30": partial(_curved, "mid", 32),
    "`minimize`, small programs": partial(_programs, False),
    "`minimize`, with gradients": partial(_programs, True),
    "200 × 200 correlation": _correlation,
    "200 × 200 transport": _transport,
    "ℓ₁ ball, n = 30,000": _l1_ball,
    "4 sparse passes of `Cyclic`": _cyclic_passes,
}


def serve() -> None:
    """Time each piece of work that is named on a line, with the jaxcfp of this folder."""
    jax.config.update("jax_enable_x64", True)
    assert Path(cfp.__file__).is_relative_to(Path.cwd())
    name, call = None, None
    for line in sys.stdin:
        if line != name:
            name, call = line, WORK[line.strip()]()
        print(seconds(call)[0], flush=True)


@contextlib.contextmanager
def _timer(folder: Path) -> Iterator[Callable[[str], float]]:
    command, pipe = [sys.executable, "-m", "bench.release"], subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as worker:

        def timed(name: str) -> float:
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield timed


def side_by_side() -> None:
    commit = os.environ.get("RELEASE", "42b7e2c")
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, commit, "jaxcfp"], cwd=ROOT, check=True)
        subprocess.run(["tar", "-xf", archive], cwd=folder, check=True)
        shutil.copytree(ROOT / "bench", Path(folder) / "bench")

        def rows() -> Iterator[list[Any]]:
            for name in filter(re.compile(os.environ.get("WORK", "")).search, WORK):
                # New processes, since what ran before changes how fast memory is allocated.
                with _timer(Path(folder)) as then, _timer(ROOT) as now:
                    old, new = np.min([(then(name), now(name)) for _ in range(ROUNDS)], axis=0)
                yield [name, 1e3 * float(old), 1e3 * float(new), times(new / old)]

        table("ms per batch, one core:", ["work", commit, "now", "its cost"], rows())


if __name__ == "__main__":
    serve()
