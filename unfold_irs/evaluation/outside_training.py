"""Whether a network's weights were trained for the channels of an evaluation."""

import math
from dataclasses import asdict
from typing import Any

from unfold_irs.channels.mix import DRAWN_FIELDS
from unfold_irs.core.problem import Problem
from unfold_irs.evaluation.draws import Draws, dbm_range, span


def departures(channels: Draws, sample: Problem, trained_on: dict[str, Any]) -> list[str]:
    """How ``channels``, of which ``sample`` is a draw, lie outside a network's ``trained_on``."""
    if not trained_on:
        return []
    states, has_outage = sample.states, sample.outage is not None
    sample, mix = channels.stored or sample, trained_on.get("mix", {})
    scenario = trained_on.get("scenario", {})
    here: dict[str, Any] = {
        "num_antennas": [sample.num_antennas],
        "num_tiles": [sample.num_tiles],
        "power_dbm": dbm_range(sample),
        "num_groups": [sample.num_groups],
        "group_size": sample.group_sizes,
    }
    if channels.stored is None:
        here |= {
            name: [getattr(channels.scenario, name)] for name in mix.keys() & {"direct_loss_db"}
        }
    ranges = mix or {name: [scenario[name]] * 2 for name in here.keys() & scenario.keys()}
    found = [
        f"{name} {span(here[name])}, trained on {span(ranges[name])}"
        for name in here
        if name in ranges
        and not ranges[name][0] - 1e-3
        <= min(here[name])
        <= max(here[name])
        <= ranges[name][1] + 1e-3
    ]
    if sample.num_users > mix.get("max_users", math.inf):
        found.append(f"{sample.num_users} users, trained on at most {mix['max_users']}")
    goals = {*mix.get("goals", ()), trained_on.get("objective", "sum")}
    if not sample.is_plain_sum and goals == {"sum"} and "min_rate" not in trained_on:
        found.append("another goal, trained on the plain sum rate")
    if states > 1 and "states" not in trained_on:
        found.append(f"{states} states, trained on one")
    if has_outage and "outage" not in trained_on:
        found.append("an outage, trained on exact channels")
    if (
        not mix
        and scenario
        and sorted(sample.group_sizes) != sorted(scenario.get("group_sizes", ()))
    ):
        found.append(
            f"group_sizes {list(sample.group_sizes)}, trained on {scenario['group_sizes']}"
        )
    if channels.stored is not None:
        known = trained_on.get("file", {}).get("fingerprint") == channels.fingerprint
        return found if known else [*found, "a file whose channel model may differ"]
    if not scenario:
        return [*found, "synthetic channels, trained on a file"]
    if channels.link_gains:
        return [*found, "Gaussian links, trained on the geometric model"]
    skipped = {*here, "group_sizes", "taps", *(DRAWN_FIELDS if mix else ())}
    for name, value in asdict(channels.scenario).items():
        value, trained = list(value) if isinstance(value, tuple) else value, scenario.get(name)
        if mix and name.startswith("rician_"):
            trained = value if value <= mix["rician_factor"][1] else span(mix["rician_factor"])
        if name not in skipped and value != trained:
            found.append(f"{name} {value}, trained on {trained}")
    return found
