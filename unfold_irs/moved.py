"""Dotted paths that earlier releases named, and where they now lead."""

import importlib
import sys

from unfold_irs.nn import tools

_MODULES = {
    "unfold_irs.core.newton_step": "unfold_irs.preconditioned.newton_step",
    "unfold_irs.nn.preconditioned_layer": "unfold_irs.preconditioned.layer",
}
_TOOLS = {
    "unfold_irs.core.rates": ("user_rates", "group_rates", "sum_rate"),
    "unfold_irs.core.starts": ("initial_point",),
}


def keep_old_paths() -> None:
    """Let each old path be imported, and be reached as an attribute."""
    for old, new in _MODULES.items():
        parent, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[parent], name, sys.modules[old])
    for old, names in _TOOLS.items():
        for name in names:
            setattr(sys.modules[old], name, getattr(tools, name))
