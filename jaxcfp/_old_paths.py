"""Module paths that users' pickles name. An entry may be added, but never removed."""

import importlib
import sys
import types

# Where each name was stored, and where it lives now. Public names are found in `jaxcfp` itself.
_PUBLIC = {
    "_methods.cyclic": ["Cyclic"],
    "_minimax": ["minimax"],
    "_operator": ["Operator"],
    "_problem": ["Problem"],
    "_project": ["project", "project_updates"],
    "_solution": ["Certificate", "Minimax", "Solution", "Status", "Trace"],
    "_solve": ["solve", "trace"],
}
_PRIVATE = {
    ("_project", "_calls.project_updates"): ["_LastProjection", "_WarmProjection"],
    ("_affine", "_linalg.affine"): ["AffineFunction"],
    ("_groups", "_methods.row_action.groups"): ["EqualGroups", "Groups"],
    ("_pytree", "_core.pytree"): ["_ByIdentity"],
    ("_sparse", "_linalg.sparse"): ["Sparse", "_Pieces", "_Table"],
}


def restore() -> None:
    for path, names in _PUBLIC.items():
        for name in names:
            setattr(_module(path), name, getattr(sys.modules["jaxcfp"], name))
    for (path, home), names in _PRIVATE.items():
        for name in names:
            stored = getattr(importlib.import_module(f"jaxcfp.{home}"), name)
            # New pickles name the old path too, so that there is only ever one to keep.
            stored.__module__ = f"jaxcfp.{path}"
            setattr(_module(path), name, stored)


def _module(path: str) -> types.ModuleType:
    return sys.modules.setdefault(f"jaxcfp.{path}", types.ModuleType(f"jaxcfp.{path}"))
