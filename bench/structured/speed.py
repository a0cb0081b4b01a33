"""The families, and the large public programs, against Clarabel, PIQP and Moreau."""

from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from bench.contest import COLUMNS, PEERS, Contest, Outcome, is_chosen, ratios
from bench.harness import table, times
from bench.programs import contests_in
from bench.structured.families import FAMILIES
from bench.structured.peers import contest


def against_clarabel(folder: Path | None = None) -> None:
    outcomes, semidefinite = dict[str, Outcome](), set()

    def contests() -> Iterator[tuple[str, Contest]]:
        for name in filter(is_chosen, FAMILIES):
            family = FAMILIES[name]()
            if family.kind == "semidefinite":
                semidefinite.add(name)
            yield name, contest(family)
        if folder:
            yield from contests_in(folder)

    def rows() -> Iterator[list[Any]]:
        for name, each in contests():
            outcomes[name] = each.run()
            yield [name, *outcomes[name].cells()]

    def summary(label: str, group: list[Outcome]) -> list[Any]:
        spread = lambda r: f"{times(geometric_mean(r))} / {times(min(r))} of {len(r)}" if r else ""
        failed = sum(not (each.of_jitted.is_right and each.of_eager.is_right) for each in group)
        return [label, len(group), failed, *(spread(ratios(group, peer)) for peer in PEERS)]

    title = "Structured problems, with each peer's time over our jitted one:"
    table(title, ["problem", *COLUMNS], rows())
    others = [each for name, each in outcomes.items() if name not in semidefinite]
    table(
        "A peer's time over ours, where both found the optimum: geometric mean / least.",
        ["problems", "count", "jaxcfp failed", *PEERS],
        [summary("all", list(outcomes.values())), summary("not semidefinite", others)],
    )
