"""One problem, timed for jaxcfp and for its peers by one rule, and judged by neither."""

import os
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcfp as cfp
from bench.harness import seconds, times

PEERS = "Clarabel", "PIQP", "Moreau"
MOST_RUNS, ENOUGH_SECONDS = 10, 3.0
MOST_ERROR, MOST_VIOLATION = 1e-5, 2e-6
# Peers stop on relative residuals. They get more room in the value, and no test of violation.
MOST_PEER_ERROR = 1e-4
PEER_SECONDS = 60.0


def is_chosen(name: str) -> bool:
    """BENCH_ONLY=control,LASER restricts a run to those problems."""
    return name in (os.environ.get("BENCH_ONLY") or name).split(",")


def fastest(run: Callable[[], Any]) -> Any:
    """The best of a few results, each of which starts with its time. Long runs are fewer."""
    results, end = [], time.perf_counter() + ENOUGH_SECONDS
    while len(results) < 2 or (len(results) < MOST_RUNS and time.perf_counter() < end):
        results.append(run())
    return min(results, key=itemgetter(0))


class Timed(NamedTuple):
    seconds: float
    result: Any
    first_seconds: float


def timed(call: Callable[..., Any], *arguments: Any) -> Timed:
    call = partial(call, *arguments)
    first, _ = seconds(call)
    return Timed(*fastest(partial(seconds, call)), first)


def jitted_and_eager(
    solver: Callable[..., Any], make: Callable[[Any], tuple[Any, ...]], theta: Any
) -> tuple[Timed, Timed]:
    """`solver(*make(theta))` as a program of theta, and as a plain call on what `make` built."""
    jitted = timed(jax.jit(lambda theta: solver(*make(theta))), jax.device_put(theta))
    eager = timed(solver, *make(theta))
    jax.clear_caches()
    return jitted, eager


class Answer(NamedTuple):
    """A peer's own time, with its set-up and ordering. x is None if it gave up."""

    seconds: float
    iterations: int
    x: Any


class Judgement(NamedTuple):
    status: cfp.Status
    error: float
    violation: float

    @property
    def is_right(self) -> bool:
        is_accurate = self.error <= MOST_ERROR and self.violation <= MOST_VIOLATION
        return self.status == cfp.Status.FEASIBLE and is_accurate

    @property
    def is_wrong(self) -> bool:
        return not self.is_right and self.status.name not in ("STALLED", "MAX_STEPS")

    @property
    def label(self) -> str:
        is_off = self.status == cfp.Status.FEASIBLE and not self.is_right
        return "inaccurate" if is_off else self.status.name


class Contest(NamedTuple):
    theta: Any
    make: Callable[[Any], tuple[Any, ...]]
    value: Callable[[Any], Any]
    violation: Callable[[Any], float]
    optimum: float
    # For each peer that takes the problem, its settings as calls. The best one counts.
    peers: dict[str, list[Callable[[], Answer]]]

    def error(self, x: Any) -> float:
        return abs(float(self.value(x)) - self.optimum) / max(1, abs(self.optimum))

    def judge(self, found: cfp.Optimum) -> Judgement:
        x = jax.tree.map(np.asarray, found.x)
        return Judgement(cfp.Status(int(found.status)), self.error(x), float(self.violation(x)))

    def best_answer(self, peer: str) -> Answer | None:
        answers = []
        for call in self.peers[peer]:
            try:
                answer = fastest(call)
            except Exception as error:
                print(f"{peer} raised {error!r}", file=sys.stderr)
                continue
            if answer.x is not None and self.error(answer.x) <= MOST_PEER_ERROR:
                answers.append(answer)
        return min(answers, key=itemgetter(0), default=None)

    def run(self) -> "Outcome":
        jitted, eager = jitted_and_eager(cfp.minimize, self.make, self.theta)
        answers = {peer: self.best_answer(peer) for peer in self.peers}
        return Outcome(jitted, eager, self.judge(jitted.result), self.judge(eager.result), answers)


class Outcome(NamedTuple):
    jitted: Timed
    eager: Timed
    of_jitted: Judgement
    of_eager: Judgement
    answers: dict[str, Answer | None]

    def ratio(self, peer: str, eagerly: bool = False) -> float | None:
        """The peer's time over ours, if both found the optimum."""
        ours, judged = (self.eager, self.of_eager) if eagerly else (self.jitted, self.of_jitted)
        answer = self.answers.get(peer)
        return answer.seconds / ours.seconds if answer and judged.is_right else None

    def against(self, peer: str) -> str:
        if peer not in self.answers:
            return ""
        if self.answers[peer] is None:
            return f"{peer} failed"
        return times(ratio) if (ratio := self.ratio(peer)) else "jaxcfp failed"

    def cells(self) -> list[Any]:
        """Under `COLUMNS`."""
        judged, clarabel = self.of_jitted, self.answers["Clarabel"]
        return [
            judged.label,
            int(self.jitted.result.steps),
            f"{judged.error:.0e}",
            f"{max(judged.violation, 0):.0e}",
            self.jitted.first_seconds,
            1e3 * self.jitted.seconds,
            1e3 * self.eager.seconds if self.of_eager.is_right else self.of_eager.label,
            *([1e3 * clarabel.seconds, clarabel.iterations] if clarabel else ["", ""]),
            *map(self.against, PEERS),
        ]


COLUMNS = ["status", "steps", "error", "violation", "first call, s", "jitted, ms", "eager, ms"]
COLUMNS += ["Clarabel, ms", "its steps", *PEERS]


def ratios(outcomes: Iterable[Outcome], peer: str, eagerly: bool = False) -> list[float]:
    return [ratio for outcome in outcomes if (ratio := outcome.ratio(peer, eagerly))]
