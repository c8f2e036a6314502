"""Values that can mean only one thing, put in the form that the commands take."""

import re
import shlex
from pathlib import Path
from typing import Any

from unfold_irs.cli.keys import Keys, spelled_as
from unfold_irs.core.objectives import OBJECTIVES
from unfold_irs.files.cascade import DIRECT_ROWS
from unfold_irs.solvers.backend import BACKENDS
from unfold_irs.training import WEIGHTS

#: Counts whose default does not show that they are.
_COUNT = re.compile(
    r"num_\w+|max_(iterations|steps|epochs|users)|(batch|chunk|group)_sizes?|draws|threads"
    r"|backward_layers|phase_bits|states|taps|surface_shape|accumulate_grad_batches"
    r"|length|prior_draws"
)
_CHOICES = {
    "objective": tuple(OBJECTIVES),
    "start": ("informed", "random"),
    "backend": tuple(BACKENDS),
    "direct_row": tuple(DIRECT_ROWS),
    "save_solutions": ("mat", "npz"),
}
#: The user's own arguments and words.
_USERS_OWN = re.compile(r"(custom|axis_labels|(sweep\.)?channels)\b")
_RUNS = Path("outputs/train")


def normalised(settings: dict[str, Any], keys: Keys) -> dict[str, Any]:
    """``settings`` with 1e2 as a count, APG as apg, and a run's folder as its weights."""
    sections = (settings.get(key) for key in ("presets", "custom"))
    methods = [name for section in sections if isinstance(section, dict) for name in section]
    choices = _CHOICES | dict.fromkeys(
        ("methods", "baseline", "figure_methods", "score"), tuple(methods)
    )

    def convert(key: str, value: Any) -> Any:
        leaf = key.rpartition(".")[2]
        if _USERS_OWN.match(key):
            return value
        if isinstance(value, dict):
            return {name: convert(f"{key}.{name}".lstrip("."), x) for name, x in value.items()}
        if isinstance(value, list):
            return [convert(key, item) for item in value]
        if isinstance(value, float) and value.is_integer():
            is_count = _COUNT.fullmatch(leaf) or type(keys.defaults.get(key)) is int
            return int(value) if is_count else value
        if not isinstance(value, str):
            return value
        if key == "weights":
            return _weights_file(value)
        return spelled_as(value, choices.get(leaf, ())) or value

    if isinstance(settings.get("figures"), str):
        settings = settings | {"figures": [settings["figures"]]}
    return dict(convert("", settings))


def _weights_file(name: str) -> str | None:
    path = Path(name).expanduser()
    if name.lower() == "none" and not path.exists():
        return None
    if name != "latest" and (path / WEIGHTS).is_file():
        return str(path / WEIGHTS)
    if path.suffix != ".ckpt":
        return name
    checkpoints = [path.absolute()] if path.is_file() else _RUNS.glob(f"**/checkpoints/{path.name}")
    weights = (checkpoint.parent.parent / WEIGHTS for checkpoint in checkpoints)
    found = max(filter(Path.is_file, weights), key=lambda x: x.stat().st_mtime, default=None)
    remedy = (
        f"Its run's best weights are {shlex.quote(f'weights={found}')}"
        if found
        else f"Give the {WEIGHTS} that training writes at its end, beside the folder checkpoints"
    )
    raise ValueError(f"weights: {name} is a checkpoint, which only resumes training. {remedy}")
