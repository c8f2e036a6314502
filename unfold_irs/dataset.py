"""The keys of both commands that say where channels come from, and what is known of them."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from unfold_irs.channels.models import ChannelModel, GaussianLinks, OwnModel, keys_of
from unfold_irs.channels.pilots import Pilots, subframes_of
from unfold_irs.channels.scenario import Scenario, changed_fields, require_decibels
from unfold_irs.core.checks import from_mapping, require_count, require_keys, require_positive
from unfold_irs.core.limits import MAX_DRAW_ENTRIES, require_total
from unfold_irs.core.problem import Problem
from unfold_irs.core.units import dbm_to_watts
from unfold_irs.files.load import PowerNeeded, load_problem
from unfold_irs.files.settings import OwnCodeNeeded
from unfold_irs.files.suggestions import for_command_line
from unfold_irs.files.user_code import import_named

#: The keys of both commands that say what is asked of the channels, at their defaults.
GOAL_DEFAULTS: dict[str, Any] = {"objective": None, "min_rate": None, "feasible_set": None}
PILOT_KEYS = ("length", "power_dbm", "prior_draws")
PRIOR_DRAWS = 4000
_LOADER_KEYS = tuple(
    x for x in inspect.signature(load_problem).parameters if x not in (*GOAL_DEFAULTS, "states")
)


def require_one_source(config: dict[str, Any], given: Collection[str]) -> None:
    """Refuse the keys that a file, or a user's channel model, would leave without effect.

    Args:
        given: the dotted keys that the user set.
    """
    changed = changed_fields(from_mapping(Scenario, "scenario", config["scenario"]))
    unused = [f"scenario.{name}" for name in changed]
    unused += ["link_gains"] * (config.get("link_gains") is not None)
    section = _channels_section(config)
    if (config["data"] or {}).get("path"):
        if section or unused:
            raise ValueError(
                f"{'channels' if section else unused[0]}: has no effect on the file in data.path; "
                "its power, groups and weights are set under data"
            )
        return
    # The scenario's defaults need not be the function's, so one that is typed counts too.
    unused += sorted(key for key in given if key.startswith("scenario."))
    if section and unused:
        raise ValueError(
            f"{unused[0]}: has no effect with channels={section['_target_']}; "
            f"a key of that function is set as channels.{unused[0].removeprefix('scenario.')}"
        )


def configured_problem(config: dict[str, Any]) -> Problem | None:
    """The problem that ``config["data"]`` describes, or None if it names no file.

    It has ``config["states"]`` if that is set, and the file's own goal, to which the caller
    applies `configured_goal`.
    """
    for key in (*GOAL_DEFAULTS, "states", "outage"):
        if key in (config["data"] or {}):
            raise ValueError(f"data.{key}: is a top-level key; write {key} outside data")
    data = require_keys("data", config["data"], (*_LOADER_KEYS, "held_out", "split"))
    options = {key: data[key] for key in _LOADER_KEYS if data.get(key) not in (None, {}, [])}
    if "path" in options:
        with for_command_line():
            return _load(options | {"states": config.get("states")}, config)
    if options:
        raise ValueError(
            f"data.{next(iter(options))}: describes a file, but data.path is not set; "
            "synthetic channels take their settings from scenario.*"
        )
    return None


def _load(options: dict[str, Any], config: dict[str, Any]) -> Problem:
    try:
        return load_problem(**options)
    except OwnCodeNeeded:  # only then, since a sweep may supply the rest of the goal
        return load_problem(**options, **configured_goal(config))
    except PowerNeeded:
        if not (swept := (config.get("sweep") or {}).get("power_dbm")):
            raise
        first = swept[0] if isinstance(swept, list) else swept
        return _load(options | {"power_dbm": first}, config)


def configured_model(config: dict[str, Any], swept: dict[str, Any]) -> ChannelModel:
    """The user's function, Gaussian links, or the scenario.

    Args:
        swept: what a point of a sweep sets: fields of the scenario, and ``channels.KEY``.
    """
    if section := _channels_section(config):
        return _own_model(section, swept)
    if own_keys := [name for name in swept if name.startswith("channels.")]:
        raise ValueError(f"sweep.{own_keys[0]}: is a key of your channel model; set channels too")
    if "surface_shape" in swept:
        swept = {"num_tiles": None} | swept
    scenario = replace(from_mapping(Scenario, "scenario", config["scenario"]), **swept)
    if (gains := config.get("link_gains")) is None:
        return scenario
    if not isinstance(gains, list) or len(gains) != 3:
        raise ValueError(f"link_gains: expected [direct, tx_irs, irs_user], got {gains!r}")
    checked = tuple(require_positive("link_gains", gain, allow_zero=True) for gain in gains)
    return GaussianLinks(scenario, checked)


def _channels_section(config: dict[str, Any]) -> dict[str, Any]:
    """The key ``channels`` as a mapping with ``_target_``; empty if it is not set."""
    section = config.get("channels")
    section = section if isinstance(section, dict) else {"_target_": section}
    if section.get("_target_") is not None:
        return section
    if keys := section.keys() - {"_target_"}:
        raise ValueError(f"channels.{min(keys)}: is a key of your channel model; set channels too")
    return {}


def _own_model(section: dict[str, Any], swept: dict[str, Any]) -> OwnModel:
    keys = section | {k.removeprefix("channels."): x for k, x in swept.items() if "." in k}
    name = str(keys.pop("_target_"))
    function = import_named("channels", name)
    for axis in (axis for axis in swept if "." not in axis):
        if axis in keys_of(function):
            keys[axis] = swept[axis]
        elif axis != "power_dbm":  # which can be set on any draws
            raise ValueError(
                f"sweep.{axis}: is a key of the scenario, and no parameter of {name}; "
                "its own keys are swept as sweep.channels.KEY"
            )
    return OwnModel(name, function, keys)


def configured_states(states: object, model: ChannelModel) -> int:
    """The key ``states`` as the number of states in each draw of ``model``."""
    if isinstance(model, OwnModel):
        if states not in (None, model.example.states):
            raise ValueError(
                f"states: has no effect on {model.name}, whose draws have {model.example.states}; "
                "let it return Problem(..., states=S)"
            )
        return model.example.states
    if isinstance(states, str) and states.upper() == "F":
        raise ValueError(
            "states: F is the subcarrier axis of a file, but data.path is not set; "
            "for synthetic channels give a number, as in states=16 scenario.taps=4"
        )
    return 1 if states is None else require_count("states", states)


def pilots_section(config: dict[str, Any]) -> dict[str, Any]:
    """Those of `PILOT_KEYS` that ``config`` sets."""
    if not isinstance(section := config.get("pilots") or {}, dict):
        raise ValueError(f"pilots: expected keys and values. Did you mean pilots.length={section}?")
    return {k: v for k, v in require_keys("pilots", section, PILOT_KEYS).items() if v is not None}


def configured_pilots(
    settings: dict[str, Any], training_draws: Callable[[int], Problem]
) -> Pilots | None:
    """The pilots that ``settings`` ask for. ``training_draws(count)`` gives their prior."""
    if not (section := pilots_section(settings)):
        return None
    if "length" not in section:
        raise ValueError(f"pilots.{min(section)}: has no effect without pilots.length")
    for key in ("outage", "estimation_error"):
        if settings.get(key):
            raise ValueError(f"{key}: is not supported with pilots, whose noise sets the error")
    power = None
    if "power_dbm" in section:
        power = dbm_to_watts(require_decibels("pilots.power_dbm", section["power_dbm"]))
    count = require_count("pilots.prior_draws", section.get("prior_draws", PRIOR_DRAWS), minimum=2)
    one = training_draws(1)
    subframes_of(section["length"], one)  # refuses a size before the prior is drawn
    entries = count * one.states * one.entries
    require_total("pilots.prior_draws", entries, "channel entries", MAX_DRAW_ENTRIES)
    return Pilots(section["length"], power, prior=training_draws(count))


def configured_goal(settings: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `Problem.replace` from those keys of `GOAL_DEFAULTS` that ``settings`` sets.

    A dotted name is imported, and a class is instantiated.
    """
    goal = {key: settings[key] for key in GOAL_DEFAULTS if settings.get(key) is not None}
    for key in goal.keys() & {"objective", "feasible_set"}:
        if {".", ":"} & set(str(goal[key])):
            found = import_named(key, str(goal[key]))
            try:
                goal[key] = found() if isinstance(found, type) else found
            except TypeError as error:
                raise ValueError(
                    f"{key}: cannot build {goal[key]} without arguments ({error}); "
                    "name an instance of it"
                ) from error
    return goal
