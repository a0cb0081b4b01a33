"""What users may have stored. `python -m tests.promises.stored FOLDER` saves it for a release."""

import dataclasses
import functools
import inspect
import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp

import jaxcfp as cfp

A = np.array([[1.0, 0, 2], [0, -1, 0.5]])
POINT = np.array([3.0, -2, 1])
PARAMS = {"w": np.array([0.5, 0.25])}
GENERATED = {"small": (3, 2, 2, (-10, 10)), "planted": (6, 2, 3, (-0.1, 0.1), 1.0)}


def every_kind():
    return cfp.Problem(
        cfp.Box(-1, [1, 2, 3]),
        cfp.Halfspaces(A, [1, 2]),
        cfp.Slabs(sp.csr_array(A), -2, 2),
        cfp.Hyperplanes(A[0], 0.5),
        cfp.Halfspaces(cfp.Operator(operator.neg, (3, 3)), 4),
        cfp.Quadratics(np.eye(3), [1, 0, 0], -9),
        cfp.Ball([0, 0, 1], 3),
        cfp.Function(operator.matmul, -POINT),
        cfp.FromProjection(optax.projections.projection_l2_ball, 2.5),
    )


def optimizer():
    return optax.chain(optax.sgd(0.5), cfp.project_updates(cfp.Problem(cfp.Box(0, 1))))


def settings():
    return {
        "problem": every_kind(),
        "regularized": every_kind().regularized(0.01),
        "methods": [
            cfp.Cyclic(1.5, [1, 0]),
            cfp.Simultaneous(0.5, [1, 3]),
            cfp.Steered(1.5),
            cfp.Strategic(1.5, "adaptive", weights="first"),
            cfp.Extrapolated(),
            cfp.InteriorPoint(),
            cfp.CuttingPlane(),
        ],
        "names": [cfp.Status.STALLED, cfp.paper.CASES[0], cfp.Method, cfp.Step],
        "calls": [cfp.solve, cfp.trace, cfp.project, cfp.minimax, cfp.sweep, cfp.project_updates],
    }


def results():
    apart = cfp.Problem(cfp.Ball([0, 0], 1), cfp.Ball([3, 0], 1))
    gradient = {"w": jnp.array([2.0, -0.5])}
    return {
        "solution": cfp.solve(apart, [0, 1]),
        "trace": cfp.trace(apart, [0, 1], cfp.Simultaneous(), steps=3, keep_iterates=True),
        "minimax": cfp.minimax(apart),
        "state": optimizer().update(gradient, optimizer().init(PARAMS), PARAMS)[1],
    }


def named_leaves(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def generated():
    draw = functools.partial(cfp.paper.random_problem, jax.random.key(7))
    return named_leaves({name: draw(*shape) for name, shape in GENERATED.items()})


def parameters(fn):
    found = inspect.signature(fn).parameters.values()
    default = lambda p: None if p.default is p.empty else repr(p.default)
    return [[p.name, p.kind.name, default(p)] for p in found]


def interface(results):
    """The parameters of every public callable, and the fields of every public class."""
    named = {name: getattr(cfp, name) for name in cfp.__all__}
    for module in ("kinks", "paper", "plot"):
        inner = named.pop(module)
        named |= {f"{module}.{name}": getattr(inner, name) for name in inner.__all__}
    for owner in ("Problem", "Method"):
        members = vars(named[owner]).items()
        named |= {f"{owner}.{name}": fn for name, fn in members if not name.startswith("_")}
    classes = [value for value in named.values() if dataclasses.is_dataclass(value)]
    classes += [type(results["minimax"]), type(results["solution"].certificate)]
    return {
        "parameters": {
            name: parameters(value)
            for name, value in named.items()
            if callable(value) and value is not cfp.Status
        },
        "fields": {kind.__name__: [f.name for f in dataclasses.fields(kind)] for kind in classes},
        "statuses": {status.name: int(status) for status in cfp.Status},
        "cases": {str(case.number): case._asdict() for case in cfp.paper.CASES},
    }


def save_interface(folder, found):
    lines = lambda part: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
    sections = [f'"{name}": {{\n{lines(part)}\n}}' for name, part in interface(found).items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, found = Path(sys.argv[1]), results()
    (folder / "settings.pickle").write_bytes(pickle.dumps(settings()))
    (folder / "results.pickle").write_bytes(pickle.dumps(found))
    np.savez(folder / "leaves.npz", **named_leaves(found))
    np.savez(folder / "generated.npz", **generated())
    save_interface(folder, found)
