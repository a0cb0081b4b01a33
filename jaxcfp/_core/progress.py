"""Progress bars."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array, lax

_QUIET_SECONDS = 2.0
_STEPS_PER_REPORT = 10
_open_bars: dict[int, Any] = {}
_handles = itertools.count()


def progress_bar(wanted: bool | None, total: int, unit: str) -> Any:
    """A bar that is shown, hidden, or with None shown once the run has proved long."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm warns, and then draws a text bar that does as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    hidden = wanted is not None and not wanted
    return tqdm(total=total, unit=unit, disable=hidden, delay=0 if wanted else _QUIET_SECONDS)


@contextmanager
def step_bar(max_steps: int) -> Iterator[np.ndarray]:
    """Open a bar for one solve. Compiled code knows it by number, so no new bar recompiles."""
    handle = next(_handles)
    with progress_bar(True, max_steps, "step") as bar:
        _open_bars[handle] = bar
        try:
            yield np.asarray(handle, np.int32)
        finally:
            jax.effects_barrier()
            del _open_bars[handle]


def report_step(handle: Array, steps: Array, is_due: Array | bool, **figures: Array) -> None:
    """Show the figures every few steps, and whenever that `is_due`."""
    due = is_due | (steps % _STEPS_PER_REPORT == 0)
    lax.cond(due, lambda: jax.debug.callback(_show, handle, steps, figures), lambda: None)


def _show(handle: Any, steps: Any, figures: dict[str, Any]) -> None:
    bar = _open_bars[int(handle)]
    shown = (f"{name}={max(float(value), 0):.2g}" for name, value in figures.items())
    bar.set_postfix_str(", ".join(shown), refresh=False)
    bar.update(int(steps) - bar.n)
