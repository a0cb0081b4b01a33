"""The one way in which an analysis of sparsity fails."""

import contextlib
from collections.abc import Iterator

import numpy as np


class TooDense(Exception):
    """A function has no sparse form within the limit, so it must stay matrix-free."""


def check_size(entries: float | np.integer, most_entries: int) -> None:
    if entries > most_entries:
        raise TooDense(f"It takes {entries:,.0f} entries, and the limit is {most_entries:,}.")


@contextlib.contextmanager
def analysing() -> Iterator[None]:
    """Report as `TooDense` what cannot be analysed: JAX's rules fail with errors of many types."""
    try:
        with np.errstate(all="ignore"):
            yield
    except TooDense:
        raise
    except Exception as error:
        raise TooDense(f"It could not be analysed: {error!r}") from error
