"""The first `jit(grad(...))` of a small layer in a new process, against qpax's."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcfp as cfp
from bench import layers, small_programs
from bench.harness import table, times

ROWS, SIZE = 14, 6
ASSETS, SCENARIOS, WORST = 20, 40, 4
ROUNDS = 2

Layer = tuple[Callable[..., jax.Array], list[np.ndarray]]


def _polyhedron() -> list[np.ndarray]:
    return [each[0] for each in layers.halfspaces(ROWS, SIZE, 1)]


def _by_qpax() -> Layer:
    import qpax  # noqa: F401  Importing is not timed.

    return layers.by_qpax, _polyhedron()


def _quadratic() -> Layer:
    point, A, b = _polyhedron()
    return small_programs.ours, [np.eye(SIZE) + 0.1, -point, A, b]


def _cvar() -> Layer:
    def layer(point: Any, returns: Any, limit: Any) -> jax.Array:
        tail = lambda x: jax.lax.top_k(-returns @ x, WORST)[0].mean() - limit
        invested = cfp.Equal(lambda x: x.sum() - 1)
        return cfp.project(cfp.Problem(cfp.Box(0, jnp.inf), invested, tail), point).x

    returns = 0.1 * np.random.default_rng(0).normal(size=(SCENARIOS, ASSETS))
    return layer, [np.eye(ASSETS)[0], returns, np.array(0.06)]


LAYERS: dict[str, Callable[[], Layer]] = {
    f"qpax, {ROWS} rows in {SIZE} variables": _by_qpax,
    "`project` onto those rows": lambda: (layers.ours, _polyhedron()),
    "`minimize` of a quadratic on them": _quadratic,
    f"`project` onto a CVaR limit, {ASSETS} assets": _cvar,
}


def _processor_seconds(name: str) -> float:
    layer, inputs = LAYERS[name]()
    jax.block_until_ready(jax.device_put(inputs))
    start = time.process_time()
    step = layers.training_step(layer, *inputs)
    taken = time.process_time() - start
    gradients, _ = step()
    assert all(np.isfinite(each).all() for each in gradients) and any(map(np.any, gradients))
    return taken


def against_qpax() -> None:
    command = [sys.executable, "-m", "bench.first_calls"]
    once = lambda name: float(subprocess.check_output([*command, name]))
    best = np.min([list(map(once, LAYERS)) for _ in range(ROUNDS)], axis=0).tolist()
    rows = [[name, taken, times(taken / best[0])] for name, taken in zip(LAYERS, best, strict=True)]
    title = "The first gradient in a new process, in float32:"
    table(title, ["layer", "processor seconds", "against qpax"], rows)


if __name__ == "__main__":
    print(_processor_seconds(sys.argv[1]))
