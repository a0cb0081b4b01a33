"""Every structured family by name. Each constructor takes a size, and has a default."""

from collections.abc import Callable

from bench.structured import allocations, networks, regressions, signals, trajectories
from bench.structured.family import Family

FAMILIES: dict[str, Callable[..., Family]] = {
    "control": trajectories.control,
    "rollout": trajectories.rollout,
    "landing": trajectories.landing,
    "trend": signals.trend_filter,
    "flow": networks.grid_flow,
    "inpainting32": signals.inpainting,
    "inpainting101": lambda side=101: signals.inpainting(side),
    "mixing": networks.mixing_chain,
    "design": allocations.optimal_design,
    "portfolio": allocations.portfolio,
    "logistic": regressions.logistic,
    "huber": regressions.huber,
    "entropy": allocations.maximum_entropy,
}
