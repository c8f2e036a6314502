"""The config that an output folder records, and how a later command may extend it.

A folder can gain draws, points and methods. A change of anything else that a saved number depends
on is refused. Beside the user's keys, the recorded config has ``inputs``:

    channels    a hash of the file's channels, or None
    order       the values of each axis, and the methods, in the order in which they are shown
    unswept     for an axis that was added later, the value that the earlier results have
    links       the keys that were written with ``${...}``, with their text
    weights     hashes of the networks, for chunks of format 1; later chunks carry their own
"""

from pathlib import Path
from typing import Any

from unfold_irs.channels.scenario import Scenario
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.methods import REMARKS
from unfold_irs.evaluation.plan import Plan
from unfold_irs.results.runs import as_recorded, dotted, require_same
from unfold_irs.results.settings import PRESENTATION
from unfold_irs.results.study import point_key

Config = dict[str, Any]
#: The sections of named entries. A later command may add entries, or leave some out.
_SECTIONS = ("presets", "custom", "cases")
_MAY_CHANGE = (
    *(*PRESENTATION, "draws", "chunk_size", "methods", "weights", "layer", "sweep"),
    *("blind_row", "profile.training"),
    *("inputs.weights", "inputs.order", "inputs.unswept", "inputs.links"),
)
#: What these presets had in an earlier release, and so was not the user's choice.
_EARLIER_PRESETS = {
    "unfolded_untrained": ("untrained", {"step_beam": 0.01, "step_irs": 6.0, "tau": 1.0}),
    "preconditioned_untrained": ("untrained", {"layer": "preconditioned"}),
    "unfolded_deep": ("repeat", 5),
    "mm_iteration": ("backend", None),
    "mm_dense_iteration": ("backend", None),
}
_EARLIER_HISTORY = 20


def config_to_record(plan: Plan) -> Config:
    """The plan's config with its ``inputs``, and without the presets that it does not use."""
    config = {key: value for key, value in plan.config.items() if key != "recompute"}
    for section in _SECTIONS:
        config[section] = {str(name): entry for name, entry in (config[section] or {}).items()}
    used = set(plan.names) - config["custom"].keys()
    config["presets"] = {name: entry for name, entry in config["presets"].items() if name in used}
    config["inputs"] = {
        "channels": plan.points[0].channels.fingerprint,
        "weights": {},
        "order": plan.axes | {"method": plan.names},
        "links": {each.key: each.text for each in plan.interpolations},
    }
    return as_recorded(config)


def extended_config(path: Path, recorded: Config, plan: Plan) -> Config:
    """The config for the results of both ``recorded``, which is in ``path``, and ``plan``.

    Raises:
        ValueError: if the two differ in anything that changes a saved number.
    """
    old, new = dict(recorded), config_to_record(plan)
    if "name" not in old:  # the folder of several parts, or of a merge
        require_same(path, old, new)
    old_axes = sweep.configured_axes(old)
    loses_an_axis = not old_axes.keys() <= plan.axes.keys()
    gains_an_axis = not plan.axes.keys() <= old_axes.keys()
    # Each case may have had its own value of a new axis.
    if loses_an_axis or (gains_an_axis and old["cases"]):
        require_same(path, {"sweep": old_axes}, {"sweep": plan.axes})

    inputs = _extended_inputs(old, new)
    for section in _SECTIONS:  # only the entries that both have are compared
        old_entries, new_entries = old[section] or {}, new[section]
        old[section], new[section] = new_entries | old_entries, old_entries | new_entries
    require_same(path, old, new, _keys_that_may_change(recorded, plan))
    return as_recorded(new | {"inputs": inputs})


def redefined_presets(recorded: Config, plan: Plan) -> list[str]:
    """The plan's methods that an earlier release ran under the same name, with other options."""
    presets, redefined = config_to_record(plan)["presets"], []
    for name in _EARLIER_PRESETS.keys() & presets.keys() & recorded["presets"].keys():
        key, earlier = _EARLIER_PRESETS[name]
        if recorded["presets"][name].get(key) == earlier != presets[name].get(key):
            redefined.append(name)
    return redefined


def _keys_that_may_change(recorded: Config, plan: Plan) -> list[str]:
    keys = [*_MAY_CHANGE, *(sweep.key_of(axis) for axis in plan.axes if axis != sweep.CASE)]
    for section in ("presets", "custom"):
        keys += [f"{section}.{name}.{key}" for name in plan.names for key in REMARKS]
    # The values of such keys are saved with each chunk, and compared there.
    texts = recorded["inputs"].get("links", {})
    keys += [x.key for x in plan.interpolations if x.is_per_point and texts.get(x.key) == x.text]
    # The rest are defaults that have changed since an earlier release.
    keys += [f"presets.{name}." for name in redefined_presets(recorded, plan)]
    if recorded["history"] == _EARLIER_HISTORY and plan.config["history"] is None:
        keys.append("history")
    if "order" not in recorded["inputs"]:  # format 1
        keys += ["profile.compile", "profile.arithmetic"]
    return keys


def _extended_inputs(old: Config, new: Config) -> Config:
    old_axes, inputs = sweep.configured_axes(old), old["inputs"]
    added = [name for name in new["inputs"]["order"] if name not in (*old_axes, "method")]
    unswept = {axis: _value_before_the_sweep(old, axis) for axis in added}
    old_order = inputs.get("order", old_axes) | {axis: [x] for axis, x in unswept.items()}
    order = {}
    for name, values in new["inputs"]["order"].items():
        asked = set(map(point_key, values))
        order[name] = [x for x in old_order.get(name, []) if point_key(x) not in asked] + values
    # An entry that is not asked for now keeps its interpolations.
    links = {key: text for key, text in inputs.get("links", {}).items() if key not in dotted(new)}
    return new["inputs"] | {
        "weights": inputs["weights"],
        "order": order,
        "links": links | new["inputs"]["links"],
        **({"unswept": x} if (x := inputs.get("unswept", {}) | unswept) else {}),
    }


def _value_before_the_sweep(config: Config, axis: str) -> Any:
    """None if a file or the user's channel model chose it."""
    is_scenario = config["data"]["path"] is None and not config.get("channels")
    if axis in sweep.FIELDS:
        value = getattr(Scenario(**config["scenario"]), axis) if is_scenario else None
        return list(value) if isinstance(value, tuple) else value
    value = dotted(config).get(axis)
    return {"objective": "sum", "states": 1}.get(axis) if value is None and is_scenario else value
