"""Convex feasibility in JAX: a point, or a proof that there is none."""

from jaxcfp import _old_paths, kinks, paper, plot
from jaxcfp._calls.minimax import minimax
from jaxcfp._calls.minimize import minimize
from jaxcfp._calls.problem import Problem
from jaxcfp._calls.project import project
from jaxcfp._calls.project_updates import project_updates
from jaxcfp._calls.solve import solve
from jaxcfp._calls.trace import trace
from jaxcfp._conflict.conflict import Conflict, conflict
from jaxcfp._constraints.ball import Ball
from jaxcfp._constraints.equal import Equal
from jaxcfp._constraints.function import FromProjection, Function
from jaxcfp._constraints.linear import Box, Halfspaces, Hyperplanes, Slabs
from jaxcfp._constraints.preimage import Preimage
from jaxcfp._constraints.quadratic import Quadratics
from jaxcfp._linalg.operator import Operator
from jaxcfp._methods.base import Method, Step
from jaxcfp._methods.cutting_plane import CuttingPlane
from jaxcfp._methods.extrapolated import Extrapolated
from jaxcfp._methods.interior_point import InteriorPoint
from jaxcfp._methods.row_action.art3 import ART3
from jaxcfp._methods.row_action.blocks import Blocks
from jaxcfp._methods.row_action.cyclic import Cyclic
from jaxcfp._methods.row_action.strings import Strings
from jaxcfp._methods.simultaneous import Simultaneous
from jaxcfp._methods.splitting.method import Splitting
from jaxcfp._methods.steered import Steered
from jaxcfp._methods.strategic import Strategic
from jaxcfp._methods.superiorized import Superiorized
from jaxcfp._problem.results import Certificate, Minimax, Optimum, Solution, Status, Trace
from jaxcfp._sweep.sweep import sweep

__all__ = [
    "ART3",
    "Ball",
    "Blocks",
    "Box",
    "Certificate",
    "Conflict",
    "CuttingPlane",
    "Cyclic",
    "Equal",
    "Extrapolated",
    "FromProjection",
    "Function",
    "Halfspaces",
    "Hyperplanes",
    "InteriorPoint",
    "Method",
    "Minimax",
    "Operator",
    "Optimum",
    "Preimage",
    "Problem",
    "Quadratics",
    "Simultaneous",
    "Slabs",
    "Solution",
    "Splitting",
    "Status",
    "Steered",
    "Step",
    "Strategic",
    "Strings",
    "Superiorized",
    "Trace",
    "conflict",
    "kinks",
    "minimax",
    "minimize",
    "paper",
    "plot",
    "project",
    "project_updates",
    "solve",
    "sweep",
    "trace",
]

# Pickles then name no private module, and so outlast any move.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
_old_paths.restore()
