"""The claims of the paper's Section 6, each over 100 random problems a case."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcfp as cfp
from bench import families
from bench.harness import table

SEEDS, TRACED_STEPS, EARLY = 100, 1000, 10
SIMULTANEOUS, STEERED, STRATEGIC = range(3)


class Runs(NamedTuple):
    """Envelopes by method, seed and step; at a tenth of the steps and at the end; and min f."""

    envelopes: np.ndarray
    tenth: np.ndarray
    end: np.ndarray
    least: np.ndarray

    def lowest(self, method: int, step: int | None = None) -> np.ndarray:
        return (self.end if step is None else self.envelopes[..., step]).argmin(axis=0) == method

    def reaches(self, method: int) -> np.ndarray:
        return (self.envelopes[method] <= 0.1).any(axis=1)

    def oscillates(self, method: int) -> np.ndarray:
        """Whether f rises by more than 1% in at least a tenth of the steps."""
        values = self.envelopes[method]
        return (values[:, 1:] > 1.01 * values[:, :-1]).mean(axis=1) >= 0.1

    def falls(self, method: int) -> np.ndarray:
        """Whether f falls by more than 1% over the last nine tenths of the steps."""
        return self.end[method] < 0.99 * self.tenth[method]


def run_case(case: Any) -> Runs:
    data = families.Data.of(jax.lax.map(case._problem, families.keys(SEEDS)))
    methods = case._methods().values()

    def traced(method: cfp.Method) -> Any:
        one = lambda d: (
            cfp.trace(*families.from_paper_start(d), method, steps=TRACED_STEPS).envelope
        )
        return np.nan_to_num(jax.vmap(one)(data), nan=np.inf, posinf=np.inf)

    def after(steps: int) -> np.ndarray:
        if steps <= TRACED_STEPS:
            return envelopes[..., steps]
        options = {"max_steps": steps, "certify": False, "progress": False}
        return np.array(
            [cfp.sweep(families.from_paper_start, data, m, **options).violation for m in methods]
        )

    envelopes = np.array([traced(method) for method in methods])
    least = jax.vmap(lambda d: cfp.minimax(d.built_in()).value)(data)
    return Runs(envelopes, after(case.steps // 10), after(case.steps), np.asarray(least))


def section_six() -> None:
    runs = {case.number: run_case(case) for case in cfp.paper.CASES}
    table(
        f"Medians over {SEEDS} seeds of f after the last step:",
        ["case", "`Simultaneous`", "`Steered`", "`Strategic`", "min f", "feasible problems"],
        [
            [k, *np.median([*r.end, r.least], axis=1), int((r.least <= 0).sum())]
            for k, r in runs.items()
        ],
    )
    everyone, others = range(3), (SIMULTANEOUS, STEERED)
    none = lambda flags: ~np.any(list(flags), axis=0)
    claims = [
        ("`Simultaneous` is lowest at step 10", [1], lambda r: r.lowest(SIMULTANEOUS, EARLY)),
        ("`Steered` is lowest at step 10", [2], lambda r: r.lowest(STEERED, EARLY)),
        ("`Steered` does not oscillate", [2], lambda r: ~r.oscillates(STEERED)),
        ("`Simultaneous` oscillates", [2, 3], lambda r: r.oscillates(SIMULTANEOUS)),
        ("`Strategic` does not oscillate", [2, 3, 5], lambda r: ~r.oscillates(STRATEGIC)),
        (
            "`Strategic` is highest at step 10",
            [1, 2],
            lambda r: r.envelopes[..., EARLY].argmax(0) == STRATEGIC,
        ),
        ("`Strategic` is lowest at step 10", [4, 6, 8], lambda r: r.lowest(STRATEGIC, EARLY)),
        (
            "`Strategic` is lowest at step 1,000",
            [3, 5],
            lambda r: r.lowest(STRATEGIC, TRACED_STEPS),
        ),
        ("`Strategic` ends lowest", [4, 5, 6, 7, 8], lambda r: r.lowest(STRATEGIC)),
        ("No method reaches f ≤ 0.1", [1, 2, 3], lambda r: none(map(r.reaches, everyone))),
        ("`Strategic` reaches f ≤ 0.1", [4, 6, 7, 8], lambda r: r.reaches(STRATEGIC)),
        ("The other two do not", [4], lambda r: none(map(r.reaches, others))),
        ("The start has f ≤ 0.1 already", [4, 6, 8], lambda r: r.envelopes[0, :, 0] <= 0.1),
        ("`Strategic` is still falling", [3, 4, 5], lambda r: r.falls(STRATEGIC)),
        ("The other two are not", [3, 4, 5], lambda r: none(map(r.falls, others))),
        (
            "All three end between 25 and 100",
            [1, 2, 3],
            lambda r: (abs(r.end - 62.5) <= 37.5).all(0),
        ),
    ]
    counted = lambda cases, test: ", ".join(str(test(runs[case]).sum()) for case in cases)
    table(
        f"Seeds of {SEEDS} in which each statement is true:",
        ["statement", "cases", "seeds"],
        [
            [words, ", ".join(map(str, cases)), counted(cases, test)]
            for words, cases, test in claims
        ],
    )
