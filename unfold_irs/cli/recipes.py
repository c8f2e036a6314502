"""The overrides that a training command implies: its recipe, and whether the mix gives way.

They are composed beneath the user's own, so they change nothing that the user set, and
``--cfg job`` shows their effect.
"""

from collections.abc import Callable, Mapping, Set
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from unfold_irs import __version__
from unfold_irs.cli.keys import shipped_configs
from unfold_irs.core.checks import nearest_hint
from unfold_irs.files.suggestions import in_hydra
from unfold_irs.files.user_code import import_named
from unfold_irs.results.runs import dotted, read_record
from unfold_irs.training import RECORD

_RAW_STEPS = ("step_beam", "step_irs")
_NOT_THE_SCENARIO = ("data.path", "channels", "pilots.length")
_FIRST_RELEASE = "0.1.0"


def changed_keys(config: DictConfig) -> set[str]:
    """The dotted keys whose values come from none of the shipped files, such as a user's own."""
    shipped = [dotted(x) for x in shipped_configs("common", "train", "model/*", "recipe/*")]
    return {
        key
        for key, value in dotted(OmegaConf.to_container(config)).items()
        if not any(key in values and values[key] == value for values in shipped)
    }


def implied_overrides(
    config: DictConfig,
    given: Set[str],
    choices: Mapping[str, str],
    folder: Path | None,
    compose: Callable[[list[str]], DictConfig],
) -> list[str]:
    """The overrides that complete ``config``.

    Args:
        given: the dotted keys that the user set.
        choices: the member of each config group that ``config`` was composed of.
        folder: where the run goes, which may hold one to carry on.
        compose: gives ``config`` with further overrides.
    """
    if not all(isinstance(config.get(x), DictConfig) for x in ("model", "training")):
        return []  # training says what is wrong
    overrides = [] if "recipe" in given else _recipe(config, given, choices.get("recipe"))
    is_raw = choices.get("recipe") == "raw_steps" or "recipe=raw_steps" in overrides
    if _mix_gives_way(config, given, is_raw):
        overrides.append("mix=null")
    if folder is None or not (folder / RECORD).is_file():
        return overrides
    record = read_record(folder / RECORD)
    model = choices.get("model", "unfolded")
    if _release_of(record) != __version__ and (model == "unfolded" or model in record["command"]):
        overrides += _as_started(compose(overrides), given, record)
    return overrides


def _recipe(config: DictConfig, given: Set[str], recipe: str | None) -> list[str]:
    """The recipe that suits the model, where the present one does not."""
    model, spread = config.model, config.training.get("spread")
    if model.get("network") and recipe in ("evolution", "preconditioned"):
        return ["recipe=whole_model"]
    if recipe != "evolution":
        return []
    layer = model.get("layer")
    # A mistyped step counts too, so that the error suggests the right spelling.
    if layer == "apg" or (layer == "scaled" and any(nearest_hint(x, _RAW_STEPS) for x in model)):
        return ["recipe=raw_steps"]
    may_evolve = spread is not None and model.get("backward_layers") is None
    if may_evolve and layer == "scaled":
        return []
    if may_evolve and "training.spread" not in given and _evolves(layer):
        return ["recipe=backpropagation", f"training.spread={spread}"]
    return ["recipe=backpropagation"]


def _evolves(layer: Any) -> bool:
    """Whether the user's class asks for the evolution strategy."""
    found = import_named("model.layer", layer) if "." in str(layer) else None
    return isinstance(found, type) and vars(found).get("evolves", False)


def _mix_gives_way(config: DictConfig, given: Set[str], is_raw: bool) -> bool:
    sections = {key.partition(".")[0] for key in given if "." in key and key != "mix.optional"}
    if not isinstance(config.get("mix"), DictConfig) or "mix" in sections:
        return False
    if any(OmegaConf.select(config, key) for key in _NOT_THE_SCENARIO):
        return True
    return bool(config.mix.get("optional")) and (is_raw or "scenario" in sections)


def _release_of(record: dict[str, Any]) -> str:
    """The release that started the run."""
    old = record["config"]
    if "objective" not in old:
        return _FIRST_RELEASE
    return old.get("started_with") or record["versions"]["unfold_irs"]


def _as_started(config: DictConfig, given: Set[str], record: dict[str, Any]) -> list[str]:
    """Overrides that give a run of another release the defaults that it started with."""
    release = _release_of(record)
    old, now = dotted(record["config"]), dotted(OmegaConf.to_container(config))
    layers = old.get("model.layer"), now.get("model.layer")
    if release == _FIRST_RELEASE and layers[0] == "apg":  # its default layer
        old.setdefault("training.instance_clip", 1.0)  # which it had no key for
    elif layers[0] != layers[1]:
        return []  # another run, which is refused
    overrides = [f"++started_with={in_hydra(release)}"]
    for key in now | old:
        if key in given or key.partition(".")[0] not in ("model", "training", "mix"):
            continue
        if key in old:
            overrides.append(f"++{key}={in_hydra(old[key])}")
        elif now[key] is not None:
            overrides.append(f"~{key}")
    return overrides
