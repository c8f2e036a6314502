"""The ``data`` section of both commands' configs: a user's file in place of synthetic draws."""

import inspect
from typing import Any

from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.core.checks import from_mapping, require_count, require_keys
from unfold_irs.core.problem import Problem
from unfold_irs.files.goal import OwnCodeNeeded
from unfold_irs.files.load import PowerNeeded, load_problem
from unfold_irs.files.suggestions import for_command_line
from unfold_irs.files.user_code import import_named

#: The keys of both commands that say what is asked of the channels, at their defaults.
GOAL_DEFAULTS: dict[str, Any] = {"objective": None, "min_rate": None, "feasible_set": None}
_LOADER_KEYS = tuple(
    x for x in inspect.signature(load_problem).parameters if x not in (*GOAL_DEFAULTS, "states")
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
        if changed := changed_fields(from_mapping(Scenario, "scenario", config["scenario"])):
            raise ValueError(
                f"scenario.{changed[0]}: has no effect on the file in data.path; "
                "its power, groups and weights are set under data"
            )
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


def synthetic_states(states: object) -> int:
    """The key ``states`` as the number of states in each synthetic draw."""
    if isinstance(states, str) and states.upper() == "F":
        raise ValueError(
            "states: F is the subcarrier axis of a file, but data.path is not set; "
            "for synthetic channels give a number, as in states=16 scenario.taps=4"
        )
    return 1 if states is None else require_count("states", states)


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
