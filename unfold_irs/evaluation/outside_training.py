"""Whether a network's weights were trained for the channels of an evaluation."""

import math
from dataclasses import asdict
from typing import Any

from unfold_irs.channels.mix import DRAWN_FIELDS
from unfold_irs.channels.models import GaussianLinks, OwnModel
from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Problem
from unfold_irs.evaluation.draws import ModelDraws, span
from unfold_irs.evaluation.sweep_point import SweepPoint
from unfold_irs.nn.checks import sizes_outside_training

#: The fields of a scenario that are compared as sizes, or that matter only with states.
_COMPARED_APART = ("num_antennas", "num_tiles", "power_dbm", "group_sizes", "taps")


def outside_training(point: SweepPoint, sample: Problem, trained_on: dict[str, Any]) -> list[str]:
    """How ``point``, of which a network sees ``sample``, lies outside its ``trained_on``."""
    if not trained_on:
        return []
    mix = trained_on.get("mix", {})
    found = sizes_outside_training(trained_on, point.channels.overview)
    if sample.num_users > mix.get("max_users", math.inf):
        found.append(f"{sample.num_users} users, trained on at most {mix['max_users']}")
    goals = {*mix.get("goals", ()), trained_on.get("objective", "sum")}
    if not sample.is_plain_sum and goals == {"sum"} and "min_rate" not in trained_on:
        found.append("another goal, trained on the plain sum rate")
    if sample.states > 1 and "states" not in trained_on:
        found.append(f"{sample.states} states, trained on one")
    if sample.outage is not None and "outage" not in trained_on:
        found.append("an outage, trained on exact channels")
    if point.pilots and "pilots" in trained_on:
        here, trained = point.pilots.power_dbm, trained_on["pilots"]["power_dbm"]
        found += [f"pilots.power_dbm {here:g}, trained on {trained:g}"] * (here != trained)
    return found + _other_model(point, trained_on)


def _other_model(point: SweepPoint, trained_on: dict[str, Any]) -> list[str]:
    if not isinstance(point.channels, ModelDraws):
        is_known = trained_on.get("file", {}).get("fingerprint") == point.channels.fingerprint
        return [] if is_known else ["a file whose channel model may differ"]
    model, own = point.channels.model, trained_on.get("channels", {})
    trained = own.get("_target_", "the geometric model" if "scenario" in trained_on else "a file")
    if isinstance(model, OwnModel):
        if model.name != trained:
            return [f"channels of {model.name}, trained on {trained}"]
        here = model.describe()
        return [
            f"channels.{key} {here.get(key)}, trained on {own.get(key)}"
            for key in here | own
            if here.get(key) != own.get(key)
        ]
    if isinstance(model, GaussianLinks):
        return [f"Gaussian links, trained on {trained}"]
    if "scenario" not in trained_on:
        return [f"synthetic channels, trained on {trained}"]
    return _other_fields(model, trained_on["scenario"], trained_on.get("mix", {}))


def _other_fields(scenario: Scenario, trained: dict[str, Any], mix: dict[str, Any]) -> list[str]:
    found = []
    for name, value in asdict(scenario).items():
        value = list(value) if isinstance(value, tuple) else value
        if name in _COMPARED_APART or (mix and name in DRAWN_FIELDS):
            continue
        if ends := mix.get("rician_factor" if name.startswith("rician_") else name):
            if not ends[0] <= value <= ends[1] and value != trained.get(name):
                found.append(f"{name} {value:g}, trained on {span(ends)}")
        elif value != trained.get(name):
            found.append(f"{name} {value}, trained on {trained.get(name)}")
    return found
