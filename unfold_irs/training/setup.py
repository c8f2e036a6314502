"""From a training config to its Lightning module, with all checks that need no folder."""

import warnings
from collections.abc import Set
from dataclasses import replace
from typing import Any

from unfold_irs.channels.mix import DRAWN_FIELDS, ScenarioMix
from unfold_irs.channels.models import GaussianLinks
from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.channels.seeding import seed_globals
from unfold_irs.core import limits
from unfold_irs.core.checks import from_mapping, require_count, require_keys, require_positive
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import (
    GOAL_DEFAULTS,
    configured_goal,
    configured_model,
    configured_pilots,
    configured_problem,
    configured_states,
    pilots_section,
    require_one_source,
)
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.data import Source, Stored, Synthetic
from unfold_irs.training.evolution import can_evolve
from unfold_irs.training.module import Recipe, UnfoldingModule
from unfold_irs.training.network import configured_network, require_any_size, whole_model_record

_KEYS = (
    *("model", "training", "trainer", "seed", "threads", "started_with", "scenario", "mix"),
    *("data", "channels", "pilots", "estimation_error", "outage", "states", *GOAL_DEFAULTS),
)
#: So many batches of the mix show whether a user's model takes any size.
_TRIED_SIZES = 4


def configured_module(config: dict[str, Any], given: Set[str]) -> UnfoldingModule:
    """The network, its data and its recipe. ``given`` has the dotted keys that the user set."""
    require_keys("config", config, _KEYS)
    seed = require_count("seed", config["seed"], minimum=0)
    seed_globals(seed % 2**64)  # a layer's first weights, alike on every rank
    network, source = configured_network(config["model"]), _source(config, given)
    recipe = _recipe(config["training"], network, given)
    _require_room(network, source, recipe)

    def draw(count: int, number: int = 0) -> tuple[Problem, Problem]:
        return source.seen_and_scored(source.batch("train", number, count, seed), seed)

    sample, _ = draw(1)  # refuses a goal that does not fit
    for layer in dict.fromkeys(network.layers):
        if calibrate := getattr(layer, "calibrate", None):
            calibrate(draw)
    if config["mix"]:
        require_any_size(network, (draw(recipe.batch_size, n)[0] for n in range(_TRIED_SIZES)))
    facts = {key: config.get(key) for key in ("estimation_error", *GOAL_DEFAULTS)}
    facts |= {"outage": sample.outage, "states": sample.states if sample.states > 1 else None}
    network.trained_on = (
        source.describe()
        | {key: value for key, value in facts.items() if value is not None}
        | whole_model_record(network, config["model"], "model.num_layers" in given, sample)
    )
    drawn_goals = set(network.trained_on.get("mix", {}).get("goals", ()))
    metric = "rate" if sample.is_plain_sum and drawn_goals <= {"sum"} else "score"
    return UnfoldingModule(network, source, recipe, seed, metric)


def _recipe(section: dict[str, Any], network: UnfoldedAPG, given: Set[str]) -> Recipe:
    recipe = from_mapping(Recipe, "training", section)
    if recipe.spread is None or (can_evolve(network) and network.backward_layers is None):
        return recipe
    reason = "the evolution strategy needs layers with evolves = True, and no model.backward_layers"
    if "training.spread" in given:
        raise ValueError(f"training.spread: expected null, since {reason}")
    warnings.warn(f"training.spread: has no effect, since {reason}", stacklevel=2)
    return replace(recipe, spread=None)


def _require_room(network: UnfoldedAPG, source: Source, recipe: Recipe) -> None:
    """Refuse a batch, or a backward pass through it, that no memory could hold."""
    entries, what = source.entries(recipe.batch_size), "channel entries in memory at once"
    limits.require_total("training.batch_size", entries, what, limits.MAX_BATCH_ENTRIES)
    if not (recipe.spread or network.checkpoint):
        depth = min(network.num_layers, network.backward_layers or network.num_layers)
        names = "training.batch_size times model.num_layers, without model.checkpoint"
        limits.require_total(names, entries * depth, what, 10 * limits.MAX_BATCH_ENTRIES)


def _source(config: dict[str, Any], given: Set[str]) -> Source:
    """The user's file or function, the scenario or the mix, and what the layers see of it."""
    require_one_source(config, given)
    error = require_positive("estimation_error", config["estimation_error"], allow_zero=True)
    source = _true_channels(config, given)
    pilots = configured_pilots(config, lambda count: source.prior(count, config["seed"]))
    return replace(source, estimation_error=error, outage=config.get("outage"), pilots=pilots)


def _true_channels(config: dict[str, Any], given: Set[str]) -> Source:
    problem, goal = configured_problem(config), configured_goal(config)
    if problem is not None:
        if ranges := [key for key in given if key.startswith("mix.")]:
            raise ValueError(f"{min(ranges)}: has no effect on the file in data.path")
        return Stored(problem.replace(**goal), config["data"]["held_out"])
    scenario = configured_model(config, {})
    assert not isinstance(scenario, GaussianLinks)  # link_gains is no key of training
    states = configured_states(config.get("states"), scenario)
    if not config["mix"]:
        return Synthetic(scenario, None, goal, states)
    if not isinstance(scenario, Scenario) or "length" in pilots_section(config):
        raise ValueError("mix: cannot go with channels or pilots, which fix the sizes")
    if drawn := [name for name in changed_fields(scenario) if name in DRAWN_FIELDS]:
        raise ValueError(
            f"scenario.{drawn[0]}: has no effect, since the mix draws it anew for each batch; "
            "set a range under mix, or mix=null to train on this one scenario"
        )
    section = require_keys("mix", config["mix"], ["optional", *vars(ScenarioMix())])
    section.pop("optional", None)  # cli/recipes.py has acted on it
    mix = ScenarioMix(**section)
    if mix.goals and (fixed := goal.keys() & {"objective", "min_rate"}):
        raise ValueError(f"{min(fixed)}: has no effect beside mix.goals; set mix.goals=[]")
    if isinstance(goal.get("min_rate"), list) and mix.num_groups[0] != mix.num_groups[1]:
        raise ValueError(
            "min_rate: expected one number, since the mix draws the number of groups; "
            "set mix=null to train on one scenario"
        )
    return Synthetic(scenario, mix, goal, states)
