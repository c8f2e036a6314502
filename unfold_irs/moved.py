"""Dotted paths that earlier releases named, and the modules that now answer to them."""

import importlib
import sys

MOVED = {
    "unfold_irs.core.newton_step": "unfold_irs.preconditioned.newton_step",
    "unfold_irs.nn.preconditioned_layer": "unfold_irs.preconditioned.layer",
}


def keep_old_paths() -> None:
    """Let each old path be imported, and be reached as an attribute."""
    for old, new in MOVED.items():
        parent, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[parent], name, sys.modules[old])
