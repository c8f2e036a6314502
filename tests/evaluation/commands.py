"""A tiny evaluation, and its results."""

import copy
import functools
from pathlib import Path

import hydra
import numpy as np
import pytest
import yaml
from hydra.core.config_store import ConfigStore

from tests.helpers import ROOT, TINY_EVALUATION, read_csv
from unfold_irs import Scenario
from unfold_irs.cli import app, studies
from unfold_irs.reporting.terminal import print_study

OWN = "tests.evaluation.own_methods"
PROBLEM = Scenario(num_tiles=9).sample(4)


@functools.cache
def _defaults():
    # Forget the config= of an earlier command in this process.
    ConfigStore.instance().store("file", {}, group="user", package="_global_")
    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = app.resolved(hydra.compose("evaluate", list(TINY_EVALUATION)))
    return {key: value for key, value in config.items() if key not in ("parts", "redraw")}


def evaluate(*arguments, folder="out"):
    """As the command would with methods=[apg] first, but without the cost of starting Hydra."""
    config, arguments = copy.deepcopy(_defaults()), ("methods=[apg]", *arguments)
    for key, _, text in (argument.partition("=") for argument in arguments):
        *sections, name = key.split(".")
        section = config
        for part in sections:
            section[part] = section.get(part) or {}
            section = section[part]
        section[name] = yaml.safe_load(text)
    for study in studies.evaluate(config, Path(folder), given=["methods"]):
        print_study(study)
    return read_csv(f"{folder}/summary.csv")


def refusal(*arguments):
    """The error of an evaluation that has to fail."""
    with pytest.raises(ValueError) as error:
        evaluate(*arguments)
    return str(error.value)


def rates(method, folder="out", column="sum_rate"):
    rows = read_csv(f"{folder}/instances.csv")
    return np.array([float(row[column]) for row in rows if row["method"] == method])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
