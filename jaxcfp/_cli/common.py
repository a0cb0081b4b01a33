"""What both commands use."""

import argparse
import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            number = float(text)
        except ValueError:
            number = least - 1
        if not (least <= number <= most and number % 1 == 0):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number in [{least}, {most}]")
        return int(number)

    return parse


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in r] for r in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def can_draw() -> bool:
    """Whether Matplotlib is there. If not, say how to get it."""
    if importlib.util.find_spec("matplotlib") is None:
        print("No figures were drawn. To get them: pip install matplotlib")
        return False
    return True


def save_figure(path: Path, draw: Callable[..., Any], **labels: str) -> None:
    # Not pyplot, which would look for a screen.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    draw(ax=figure.subplots()).set(**labels)
    figure.savefig(path, dpi=110)
