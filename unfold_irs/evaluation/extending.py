"""A folder's record: that of one plan, or of an earlier run grown by more draws, points or rows."""

from pathlib import Path
from typing import Any

from unfold_irs.channels.scenario import Scenario
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.methods import REMARKS
from unfold_irs.evaluation.plan import Plan
from unfold_irs.results.folder import PRESENTATION
from unfold_irs.results.runs import as_recorded, dotted, require_same
from unfold_irs.results.study import point_key

_SECTIONS = ("presets", "custom", "cases")
_MAY_CHANGE = (
    *(*PRESENTATION, "draws", "chunk_size", "methods", "weights", "layer", "sweep"),
    *("blind_row", "profile.training"),
    *("inputs.weights", "inputs.order", "inputs.unswept", "inputs.links"),
)
#: What the configs set when records had format 1. Recorded so, these keys were not the user's.
_FIRST_DEFAULTS = {
    "presets.unfolded_untrained.untrained": {"step_beam": 0.01, "step_irs": 6.0, "tau": 1.0},
    "presets.preconditioned_untrained.untrained": {"layer": "preconditioned"},
    "presets.mm_iteration.backend": None,
    "presets.mm_dense_iteration.backend": None,
    "profile.compile": True,
    "profile.arithmetic": None,
}


def record_of(plan: Plan) -> dict[str, Any]:
    """The config with the presets in use only, a hash of its channels, and the order of rows."""
    names = plan.names
    config = {key: value for key, value in plan.config.items() if key != "recompute"}
    config |= {
        section: {str(k): v for k, v in (config[section] or {}).items()} for section in _SECTIONS
    }
    used = set(names) - config["custom"].keys()
    config["presets"] = {name: entry for name, entry in config["presets"].items() if name in used}
    inputs = {
        "channels": plan.stops[0].channels.fingerprint,
        "weights": {},  # hashes for chunks of format 1; later ones carry their own
        "order": plan.axes | {"method": names},
        "links": {link.key: link.text for link in plan.links},
    }
    return as_recorded(config | {"inputs": inputs})


def grown(path: Path, recorded: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """The record for the results of both ``recorded``, which is in ``path``, and ``plan``.

    Raises:
        ValueError: if the two differ in anything that changes a saved number.
    """
    asked = record_of(plan)
    if "name" not in recorded:  # of several parts, or a merge
        require_same(path, recorded, asked, ())
    before, inputs = sweep.configured_axes(recorded), recorded["inputs"]
    added = [name for name in plan.axes if name not in before]
    if before.keys() - plan.axes.keys() or (added and recorded["cases"]):
        require_same(path, {"sweep": before}, {"sweep": plan.axes}, ())
    old = recorded | {x: asked[x] | (recorded[x] or {}) for x in _SECTIONS}
    new = asked | {x: (recorded[x] or {}) | asked[x] for x in _SECTIONS}
    free = [*_MAY_CHANGE, *(sweep.key_of(name) for name in plan.axes if name != sweep.CASE)]
    # The values of these links are saved with each chunk, and the ledger compares them there.
    links = inputs.get("links", {})
    free += [x.key for x in plan.links if x.is_per_point and links.get(x.key) == x.text]
    free += [f"{x}.{name}.{key}" for x in _SECTIONS[:2] for name in new[x] for key in REMARKS]
    if "order" not in inputs:
        free += [key for key, value in _FIRST_DEFAULTS.items() if _is_at(recorded, key, value)]
    require_same(path, old, new, free)

    unswept = inputs.get("unswept", {}) | {name: _unswept(recorded, name) for name in added}
    earlier = inputs.get("order", before) | {name: [unswept[name]] for name in added}
    order = {
        name: _joined(earlier.get(name, []), x) for name, x in asked["inputs"]["order"].items()
    }
    # An entry that is not asked for now keeps its links.
    links = {key: text for key, text in links.items() if key not in dotted(asked)}
    kept = {"weights": inputs["weights"], "order": order, "links": links | asked["inputs"]["links"]}
    kept |= {"unswept": unswept} if unswept else {}
    return as_recorded(new | {"inputs": asked["inputs"] | kept})


def _is_at(config: dict[str, Any], key: str, value: Any) -> bool:
    flat = dotted(config)
    return all(flat.get(name) == x for name, x in dotted(value, f"{key}.").items())


def _unswept(config: dict[str, Any], name: str) -> Any:
    """The value that ``name`` had before it became an axis; None if it was a file's own."""
    is_synthetic = config["data"]["path"] is None
    if name in sweep.FIELDS:
        value = getattr(Scenario(**config["scenario"]), name) if is_synthetic else None
        return list(value) if isinstance(value, tuple) else value
    if config[name] is None and is_synthetic:
        return {"objective": "sum", "states": 1}.get(name)
    return config[name]


def _joined(earlier: list[Any], asked: list[Any]) -> list[Any]:
    """``asked``, after those of ``earlier`` that it lacks."""
    keys = set(map(point_key, asked))
    return [value for value in earlier if point_key(value) not in keys] + asked
