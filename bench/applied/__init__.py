"""Seeded problems like those that users bring, and a judge for them. Tests use them too."""

from bench.applied.control import Control
from bench.applied.correlation import Correlation
from bench.applied.flux import Flux
from bench.applied.matrices import Lyapunov, NormBalls
from bench.applied.portfolio import Portfolio
from bench.applied.recovery import Recovery
from bench.applied.safety import Safety
from bench.applied.trading import Trading
from bench.applied.transport import Transport

FAMILIES = {
    "flux balance": Flux(),
    "control": Control(),
    "safety filter": Safety(),
    "portfolio": Portfolio(),
    "transport": Transport(),
    "correlation": Correlation(),
    "portfolio with turnover and CVaR": Trading(),
    "Lyapunov, continuous": Lyapunov(discrete=False),
    "Lyapunov, discrete": Lyapunov(discrete=True),
    "norm balls": NormBalls(),
    "recovery, ℓ₁": Recovery("l1", noise=False),
    "recovery, groups, noisy": Recovery("group", noise=True),
    "recovery, total variation": Recovery("variation", noise=False),
}
