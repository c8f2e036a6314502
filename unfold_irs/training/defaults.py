"""Defaults that depend on what else the user set, or on the run that a folder already holds."""

from collections.abc import Set
from typing import Any

from unfold_irs.core.checks import nearest_hint

Config = dict[str, Any]

#: Raw steps suit one scenario, and have a recipe of their own.
RAW_STEPS: Config = {
    "model": {"layer": "apg", "step_beam": 1e-2, "step_irs": 6.0, "tau": 1.0, "learn_tau": True},
    "training": {
        "epochs": 7,
        "steps_per_epoch": 150,
        "batch_size": 64,
        "validation_batches": 8,
        "learning_rate": 0.02,
        "gradient_clip": 0.02,
        "all_layers_weight": 0.0,
        "instance_clip": 1.0,
        "spread": None,
    },
}
#: A step of backpropagation costs about ten of compiled trials, and teaches more.
_BACKPROPAGATED_STEPS = 200
_RAW_OPTIONS = ("step_beam", "step_irs")
_SCALED = "scaled"


def settled(config: Config, given: Set[str], recorded: Config | None) -> Config:
    """``config`` as it is trained and recorded. No key in ``given`` (dotted) is changed.

    Args:
        recorded: the config of the run in the output folder, if there is one.
    """
    config = {key: dict(x) if isinstance(x, dict) else x for key, x in config.items()}
    if config["model"].get("network"):
        config["model"] = _whole_model(config["model"], given)
    model, old_layer = config["model"], recorded and recorded["model"].get("layer")
    is_default = model.get("layer") == _SCALED and "model.layer" not in given
    is_first_release = recorded is not None and "objective" not in recorded
    # A mistyped one counts too, so that the error suggests the right spelling.
    options = [key.removeprefix("model.") for key in given if key.startswith("model.")]
    names_raw = any(nearest_hint(option, _RAW_OPTIONS) for option in options)
    asks_for_raw = names_raw or (is_first_release and old_layer == "apg")
    is_raw = model.get("layer") == "apg" or (is_default and asks_for_raw)
    if is_raw:
        for section, values in RAW_STEPS.items():
            config[section] |= {k: v for k, v in values.items() if f"{section}.{k}" not in given}
    elif "training.steps_per_epoch" not in given and "spread" in config["training"]:
        trials = config["training"]["spread"] and model.get("backward_layers") is None
        if not trials or model.get("layer") != _SCALED:
            config["training"]["steps_per_epoch"] = _BACKPROPAGATED_STEPS
    if isinstance(config["mix"], dict) and config["mix"].pop("optional", False):
        asks_for_mix = any(key.split(".")[0] == "mix" for key in given - {"mix.optional"})
        has_channels = any(key.split(".")[0] in ("scenario", "data") for key in given)
        if not asks_for_mix and (is_raw or has_channels):
            config["mix"] = None
    if recorded is not None and is_first_release and old_layer == model.get("layer"):
        return _as_recorded(config, given, recorded)
    return config


def _whole_model(model: Config, given: Set[str]) -> Config:
    """The defaults of ``model`` describe a stack, and are no options of the user's model."""
    if "model.layer" in given:
        raise ValueError("model.layer: has no effect beside model.network; give one of the two")
    typed = {key.split(".")[1] for key in given if key.startswith("model.")}
    return {key: value for key, value in model.items() if key in (*typed, "network")}


def _as_recorded(config: Config, given: Set[str], recorded: Config) -> Config:
    """A run of release 0.1.0 carries on with the defaults that it began with."""
    for section in ("model", "training", "mix"):
        now, old = config[section], recorded[section]
        if isinstance(now, dict) and (isinstance(old, dict) or section not in given):
            chosen = {k: v for k, v in now.items() if f"{section}.{k}" in given}
            config[section] = (old or {}) | chosen or None
    if config["model"]["layer"] == "apg":
        config["training"].setdefault("instance_clip", RAW_STEPS["training"]["instance_clip"])
    return {key: value for key, value in config.items() if key in recorded or value is not None}
