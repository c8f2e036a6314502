"""From the sections of a training config to its recipe and its data."""

from collections.abc import Set
from dataclasses import replace
from typing import Any

from unfold_irs.channels.mix import DRAWN_FIELDS, ScenarioMix
from unfold_irs.channels.models import GaussianLinks
from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.core.checks import from_mapping
from unfold_irs.dataset import (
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
from unfold_irs.training.module import Recipe


def configured_recipe(section: dict[str, Any], network: UnfoldedAPG, given: Set[str]) -> Recipe:
    """The ``training`` section. A default ``spread`` gives way where trials cannot serve."""
    recipe = from_mapping(Recipe, "training", section)
    if recipe.spread is None or (can_evolve(network) and network.backward_layers is None):
        return recipe
    if "training.spread" in given:
        raise ValueError(
            "training.spread: expected null, since trials need layers with evolves = True and "
            "have no model.backward_layers"
        )
    return replace(recipe, spread=None)


def configured_source(config: dict[str, Any], given: Set[str]) -> Source:
    """The user's file or function, the scenario or the mix, with the config's goal and pilots."""
    require_one_source(config, given)
    source = _true_channels(config, given)
    pilots = configured_pilots(config, lambda count: source.prior(count, config["seed"]))
    return replace(source, pilots=pilots)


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
    mix = from_mapping(ScenarioMix, "mix", config["mix"])
    if mix.goals and (fixed := goal.keys() & {"objective", "min_rate"}):
        raise ValueError(f"{min(fixed)}: has no effect beside mix.goals; set mix.goals=[]")
    if isinstance(goal.get("min_rate"), list) and mix.num_groups[0] != mix.num_groups[1]:
        raise ValueError(
            "min_rate: expected one number, since the mix draws the number of groups; "
            "set mix=null to train on one scenario"
        )
    return Synthetic(scenario, mix, goal, states)
